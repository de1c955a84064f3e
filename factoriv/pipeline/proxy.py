"""Run the proxy estimator, and its bootstrap."""

from dataclasses import replace

from factoriv.estimation.proxy_variables import Variables, variables_for_auto_degree
from factoriv.estimation.three_stage import Stages, choose_stages
from factoriv.inference.resampling import Scheme, choose_scheme
from factoriv.inference.structural import StructuralFunction, resample_structure
from factoriv.methods.proxy import Proxy
from factoriv.pipeline.proxy_record import proxy_record
from factoriv.pipeline.record import Fitted, Inputs


def units_of(inputs: Inputs) -> Scheme:
    """What folds and replicates keep whole: clusters or entities, or else rows."""
    design = inputs.designs[0]
    grouped = design.clusters or design.timeline.entity is not None
    covariance = inputs.options.covariance().on(design)
    return choose_scheme("cluster" if grouped else "pairs", None, design, covariance)


def _method_of(inputs: Inputs) -> Proxy:
    (method,) = inputs.methods
    assert isinstance(method, Proxy)
    return method


def fit_proxy(inputs: Inputs, formulas: dict[str, str], sample: dict[str, str]) -> Fitted:
    """The three stages, and then the short bootstrap that gives their errors."""
    method = _method_of(inputs)
    design = inputs.designs[0]
    units = units_of(inputs).units
    if method.degree == "auto":
        variables = variables_for_auto_degree(design, units)
    else:
        variables = Variables(design, units)
    stages = choose_stages(variables, method)
    coefficients, penalty, _ = stages.estimate(variables.weights)
    function = StructuralFunction(stages.structure, coefficients, variables.weights, units)

    record = proxy_record(design, variables, stages, function, penalty, formulas, sample)
    residuals = variables.y - stages.structure.at({}) @ coefficients
    inputs.workspace.stages = stages
    inputs = replace(inputs, tuning=(record.tuning,), residuals=(residuals,))
    fitted = Fitted("proxy", record, inputs, known={"function": function})
    if not method.reps:
        return fitted
    return bootstrap_proxy(fitted, inputs, method.reps, method.seed, n_jobs=None)


def bootstrap_proxy(
    fitted: Fitted, inputs: Inputs, reps: int, seed: int, n_jobs: int | None
) -> Fitted:
    """The same estimates, with new replicates behind their errors and bands."""
    scheme = units_of(inputs)
    if inputs.workspace.stages is None:
        tuning = fitted.record.tuning
        additive = tuning.get("controls") == "additive"
        variables = Variables(inputs.designs[0], scheme.units, additive)
        is_shrunk = tuning.get("shrink") == "proxies"
        inputs.workspace.stages = Stages(variables, _method_of(inputs), tuning["degree"], is_shrunk)
    function, draws = resample_structure(
        fitted.known["function"], inputs.workspace.stages, scheme, reps, seed, n_jobs
    )
    return replace(fitted, record=fitted.record.with_draws(draws), known={"function": function})
