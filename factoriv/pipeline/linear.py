"""Run a linear fit: for the first time, again from saved inputs, or as an auxiliary regression."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from factoriv.design.arrays import Columns, Terms
from factoriv.errors import FactorIVError, listing
from factoriv.estimators.base import LinearEstimator
from factoriv.inference.fitting import Fit, Procedure
from factoriv.inference.reduced_form import ReducedForm
from factoriv.notes import Kind, Note
from factoriv.numerics.absorb import Effects
from factoriv.numerics.arrays import Floats, side_by_side
from factoriv.pipeline.linear_record import linear_record
from factoriv.pipeline.record import SINGLE, Fitted, Inputs, Record


def fit_of(inputs: Inputs) -> Fit:
    """The fit of these inputs. After loading it is run again, with the tuning that was saved."""
    if inputs.workspace.fit is None:
        methods = inputs.methods
        estimator = inputs.options.estimator_for(methods[0])
        assert isinstance(estimator, LinearEstimator)
        covariance = inputs.options.covariance().on(inputs.designs[0])
        procedure = Procedure(methods, estimator, inputs.tuning, inputs.options.revision)
        inputs.workspace.fit = procedure.fit(inputs.designs, covariance)
    return inputs.workspace.fit


def fit_linear(inputs: Inputs, formulas: dict[str, str], sample: dict[str, str]) -> Fitted:
    """Estimate the equations and describe them. `sample` has the summary's lines on the rows."""
    fit = fit_of(inputs)
    pairs = zip(fit.problems, fit.estimate.residuals, strict=True)
    inputs = replace(
        inputs,
        tuning=tuple(equation.instrument.choices.tuning for equation in fit.equations),
        residuals=tuple(problem.unweight(residuals) for problem, residuals in pairs),
    )
    kind = "equation" if SINGLE in formulas else "system"
    return Fitted(kind, linear_record(fit, inputs.options, formulas, sample), inputs)


def absorbed_effects(
    inputs: Inputs, equation: int, coefficients: Mapping[str, float]
) -> dict[str, Floats]:
    """The value of each level of an equation's effects: what ``y - X b`` leaves beside `resid`."""
    design = inputs.designs[equation]
    if not design.effects:
        return {}
    total = design.outcome.values[:, 0] - inputs.residuals[equation]
    for columns in (design.endogenous, design.controls):
        total -= columns.values @ np.array([coefficients.get(name, 0.0) for name in columns.names])
    values = Effects(list(design.effects.values())).values(total)
    return dict(zip(design.effects, values, strict=True))


def control_function(inputs: Inputs, record: Record) -> Fitted:
    """OLS of y on the regressors and the first-stage residuals, on the fit's own rows."""
    fit = fit_of(inputs)
    try:
        reduced = ReducedForm(fit)
    except FactorIVError as error:
        raise FactorIVError(f"There is no control function, because {error}.") from None
    problem = reduced.problem
    x = problem.design.endogenous
    controls = problem.design.controls.pick(problem.controls.kept)
    residuals = problem.unweight(reduced.span.residual(problem.x))
    added = tuple(f"residual({name})" for name in x.names)
    regressors = Columns(
        side_by_side([controls.values, x.values, residuals]),
        controls.names + x.names + added,
        controls.dummies,
    )

    sample = {"Observations": record.facts["Observations"], "Added": listing(added)}
    fitted = fit_linear(_least_squares(inputs, regressors), record.formulas, sample)
    note = Note(Kind.ERRORS, "These errors hold only if the added coefficients are zero.")
    return replace(fitted, record=fitted.record.with_notes([note]))


def _least_squares(inputs: Inputs, regressors: Columns) -> Inputs:
    """The inputs of OLS on other regressors, with the same rows, effects and covariance."""
    nothing = Columns(inputs.designs[0].endogenous.values[:, :0], ())
    design = replace(
        inputs.designs[0], controls=regressors, endogenous=nothing, instruments=Terms(nothing)
    )
    options = inputs.options
    cov_type = "nonrobust" if options.covariance().needs_bekker_meat else options.cov_type
    return Inputs(
        designs=(design,),
        method_options=(("ols", {}),),
        options=replace(options, estimator="ols", estimator_options={}, cov_type=cov_type),
        index=inputs.index,
    )
