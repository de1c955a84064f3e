"""Results of the non-separable model."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NoReturn, Self

import numpy as np
import pandas as pd

from factoriv.design.arrays import Design
from factoriv.design.table import Table
from factoriv.errors import FactorIVError, choose, count, listing, suggest, warn
from factoriv.estimation.three_stage import Stages, Variables, choose_stages
from factoriv.inference.covariance import Covariance
from factoriv.inference.diagnostics import ROWS
from factoriv.inference.fitting import FitOptions
from factoriv.inference.hypothesis import HypothesisTest
from factoriv.inference.resampling import Scheme, choose_scheme
from factoriv.inference.structural import StructuralFunction, bands, resample_structure
from factoriv.methods.proxy import Proxy
from factoriv.numerics.arrays import Floats, Mask
from factoriv.options import significance, whole_number
from factoriv.report import plots
from factoriv.results.base import BaseResults, level
from factoriv.results.proxy_record import proxy_record
from factoriv.results.record import Inputs
from factoriv.results.summary import diagnostics_frame, first_stage_frame

_NOT_LINEAR = "proxy() is not a linear moment model"


@dataclass(frozen=True)
class Counterfactual:
    """The effect of a change in the regressors on the average outcome.

    Attributes
    ----------
    estimate, std_error, lower, upper : float
        The change in the average outcome, with its bootstrap error and interval.
    baseline, level : float
        The average outcome before and after.
    """

    estimate: float
    std_error: float
    lower: float
    upper: float
    baseline: float
    level: float

    def __repr__(self) -> str:
        return (
            f"Change in the average outcome: {self.estimate:.4g} (std err {self.std_error:.3g}, "
            f"interval [{self.lower:.4g}, {self.upper:.4g}]), "
            f"from {self.baseline:.4g} to {self.level:.4g}"
        )


class ProxyResults(BaseResults):
    """A fitted non-separable model, from ``proxy(...)``. `params` are average marginal effects."""

    _kind: ClassVar[str] = "proxy"

    @classmethod
    def _estimate(
        cls,
        design: Design,
        given: dict[str, Any],
        options: FitOptions,
        formula: str,
        sample: dict[str, str],
        index: pd.Index,
    ) -> Self:
        method, scheme = Proxy(**given), _units(design, options)
        variables = Variables(design, scheme.units)
        stages = choose_stages(variables, method)
        coefficients, penalty, _ = stages.estimate(variables.weights)
        fitted = StructuralFunction(stages.structure, coefficients, variables.weights, scheme.units)
        record = proxy_record(design, method, variables, stages, fitted, penalty, formula, sample)
        residuals = variables.y - stages.structure.at({}) @ coefficients
        inputs = Inputs(
            (design,), (("proxy", given),), options, (record.tuning,), (residuals,), index
        )
        results = cls(record, inputs, known={"function": fitted})
        results._live["stages"] = stages
        return results._resampled(method.reps, method.seed, None) if method.reps else results

    def _resampled(self, reps: int, seed: int, n_jobs: int | None) -> Self:
        inputs = self._data()
        scheme = _units(inputs.designs[0], inputs.options)
        if "stages" not in self._live:
            variables = Variables(inputs.designs[0], scheme.units)
            method = Proxy(**inputs.method_options[0][1])
            self._live["stages"] = Stages(variables, method, self._record.tuning["degree"])
        fitted, draws = resample_structure(
            self._function, self._live["stages"], scheme, reps, seed, n_jobs
        )
        results = self._with_draws(draws)
        results._known["function"] = fitted
        return results

    def bootstrap(
        self, reps: int = 999, scheme: str = "auto", seed: int = 0, n_jobs: int | None = None
    ) -> Self:
        """Resample entities again, typically more often than the fit did.

        Parameters
        ----------
        reps, seed, n_jobs
            As in `Results.bootstrap`.
        scheme : str
            Only whole entities or clusters can be drawn; rows, in a cross-section.

        Returns
        -------
        ProxyResults
        """
        inputs = self._data()
        choose(
            "For proxy(), scheme", scheme, ("auto", _units(inputs.designs[0], inputs.options).name)
        )
        return self._resampled(whole_number("reps", reps, 2), seed, n_jobs)

    @property
    def _function(self) -> StructuralFunction:
        self._data()
        return self._known["function"]

    def remove_data(self) -> None:
        """Drop the data. The marginal effects remain; `asf` and its kin need the data, and go."""
        super().remove_data()
        self._known.pop("function", None)

    def j_test(self) -> HypothesisTest:
        """There is none for this model; the result says so."""
        return HypothesisTest("Hansen J", "", reason=_NOT_LINEAR)

    def anderson_rubin(self, value: Any = 0.0) -> HypothesisTest:
        """There is none for this model; the result says so."""
        return HypothesisTest("Anderson-Rubin", "", reason=_NOT_LINEAR)

    def diagnostics(self) -> pd.DataFrame:
        """None applies to this model; each row says so."""
        return diagnostics_frame(dict.fromkeys(ROWS, self.j_test()))

    def first_stage(self) -> pd.DataFrame:
        """There is none for this model; each row says so."""
        names = self._record.names
        return first_stage_frame([(np.nan, np.nan, np.nan, _NOT_LINEAR)] * len(names), names)

    def confidence_set(self, alpha: float = 0.05) -> NoReturn:
        """There is none for this model; the error says so."""
        raise FactorIVError(f"There is no Anderson-Rubin set, because {_NOT_LINEAR}.")

    def predict(self, new: Any = None) -> pd.Series:
        """The fitted function at the sample's rows. For other values, see `asf` and `csf`."""
        if new is not None:
            raise FactorIVError(
                "proxy() identifies averages, not a new row's outcome. Use asf(), csf() or "
                "counterfactual()."
            )
        self._data()
        return self.fittedvalues

    def _position(self, name: str) -> int:
        names = self._record.names
        if name not in names:
            known = f"The bracket holds {listing(names)}.{suggest(name, names)}"
            raise FactorIVError(f"'{name}' cannot be set. {known}")
        return names.index(name)

    def _check_range(self, position: int, values: Floats) -> None:
        seen = self._function.structure.values[:, position]
        if not np.isfinite(values).all():
            raise FactorIVError(f"The values of {self._record.names[position]} must be finite.")
        if outside := np.count_nonzero((values < seen.min()) | (values > seen.max())):
            warn(
                f"{outside:,} of {count(len(values), 'value')} of {self._record.names[position]} "
                f"lie outside its observed range, {seen.min():.4g} to {seen.max():.4g}; there "
                "the estimate extrapolates."
            )

    def _subpopulation(self, where: Any) -> Mask | None:
        if where is None:
            return None
        inputs, rows = self._data(), self._data().designs[0].rows
        if isinstance(where, str) or callable(where):
            if isinstance(table := self._live.get("table"), Table):
                levels = {n: table.column(n).array for n in table.index.names if n in table}
                frame = table.frame.reset_index(drop=True).assign(**levels).iloc[rows]
            else:  # saved results keep the model's own variables only
                structure = self._function.structure
                frame = pd.DataFrame(structure.values, columns=list(structure.names))
            try:
                chosen = pd.Series(frame.eval(where) if isinstance(where, str) else where(frame))
            except Exception as error:
                raise FactorIVError(f"Cannot evaluate where={where!r}: {error}") from error
        else:
            chosen = pd.Series(where)
            if isinstance(where, pd.Series) and not where.index.equals(inputs.index):
                chosen = where.reindex(inputs.index)
            whole = len(chosen) == len(inputs.index)
            if not whole and len(chosen) != len(rows):
                raise FactorIVError("where needs one value for each row of the data or the sample.")
            chosen = chosen.iloc[rows if whole else np.argsort(np.argsort(rows))]
        if pd.api.types.infer_dtype(chosen) != "boolean" or not chosen.any():
            raise FactorIVError(
                "where must be True or False by row, and True for some of the sample."
            )
        return chosen.to_numpy(dtype=bool, na_value=False)

    def asf(self, at: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """The average structural function: the mean outcome if everyone had these regressors.

        Parameters
        ----------
        at : array, mapping or data frame, optional
            The values to set. With several regressors, map names to values; the others stay as
            observed. By default, a grid over the middle 90% of the first regressor.
        alpha : float
            Bands have level ``1 - alpha``.

        Returns
        -------
        pandas.DataFrame
            Indexed by `at`, with ``estimate``, ``std_error``, the pointwise ``lower`` and
            ``upper``, and ``uniform_lower`` and ``uniform_upper`` over all the points.
        """
        return self.csf(at, alpha=alpha)

    def csf(self, at: Any = None, where: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """The conditional structural function: `asf` within a subpopulation.

        Parameters
        ----------
        at, alpha
            As in `asf`.
        where : str, callable or boolean array
            A query on the data such as ``"price > 6"``, a function of the data, or a mask.

        Returns
        -------
        pandas.DataFrame
            As in `asf`.
        """
        fitted, names, chosen = self._function, self._record.names, self._subpopulation(where)
        if at is None:
            at = {names[0]: self._grid(0)}
        elif not isinstance(at, Mapping | pd.DataFrame):
            if len(names) > 1:
                raise FactorIVError(f"Say which of {listing(names)} to set: {{name: values}}.")
            at = {names[0]: at}
        try:
            values = np.broadcast_arrays(*(np.ravel(at[name]).astype(float) for name in at))
        except ValueError as error:
            raise FactorIVError(
                f"at must hold equally many numbers for each name: {error}"
            ) from None
        positions = [self._position(name) for name in at]
        for position, column in zip(positions, values, strict=True):
            self._check_range(position, column)
        points = [dict(zip(positions, point, strict=True)) for point in zip(*values, strict=True)]
        found = [fitted.average(fitted.structure.at(point), chosen) for point in points]
        if not found:
            raise FactorIVError("at is empty.")
        estimates, draws = np.array([f[0] for f in found]), np.array([f[1] for f in found]).T
        index = pd.DataFrame(dict(zip(at, values, strict=True))).set_index(list(at)).index
        return pd.DataFrame(bands(estimates, draws, significance(alpha)), index)

    def counterfactual(
        self,
        changes: Mapping[str, Callable[[pd.Series], Any] | float],
        where: Any = None,
        *,
        alpha: float = 0.05,
    ) -> Counterfactual:
        """The change in the average outcome when each row's regressors change.

        Parameters
        ----------
        changes : mapping
            For each regressor, a function of its observed values, such as ``lambda p: 1.2 * p``,
            or a number.
        where, alpha
            As in `csf`.

        Returns
        -------
        Counterfactual
        """
        fitted, chosen, changed = self._function, self._subpopulation(where), {}
        if not isinstance(changes, Mapping):
            raise FactorIVError('changes must be a mapping, such as {"price": lambda p: 1.2 * p}.')
        for name, change in changes.items():
            seen = fitted.structure.values[:, self._position(name)]
            try:
                with np.errstate(all="ignore"):
                    new = (
                        change(pd.Series(seen, name=name, copy=True))
                        if callable(change)
                        else change
                    )
                new = np.asarray(new, dtype=float)
            except (TypeError, ValueError) as error:
                message = f"The change of {name} must work on a whole column of numbers: {error}"
                raise FactorIVError(message) from error
            if new.shape not in ((), seen.shape):
                raise FactorIVError(f"The change of {name} must give one value for each row.")
            changed[self._position(name)] = new = np.broadcast_to(new, seen.shape)
            self._check_range(self._position(name), new if chosen is None else new[chosen])
        before = fitted.structure.at({})
        estimate, draws = fitted.average(fitted.structure.at(changed) - before, chosen)
        found = bands(np.array([estimate]), draws[:, None], significance(alpha))
        figures = (float(found[key][0]) for key in ("estimate", "std_error", "lower", "upper"))
        baseline = fitted.average(before, chosen)[0]
        return Counterfactual(*figures, baseline=baseline, level=baseline + estimate)  # type: ignore[misc]

    def _grid(self, position: int) -> Floats:
        seen = self._function.structure.values[:, position]
        distinct, (low, high) = np.unique(seen), np.quantile(seen, [0.05, 0.95])
        return distinct if len(distinct) <= 10 else np.linspace(low, high, 25)

    def _plots(self) -> dict[str, Any]:
        return super()._plots() | {"asf": self._plot_asf}

    def _plot_asf(self, ax: Any, term: str | None, alpha: float) -> Any:
        name = self._term(term)
        grid = self._grid(self._position(name))
        curve = self.asf({name: grid}, alpha=alpha)
        return plots.band(plots.axes(ax), grid, curve, level(alpha), name, self._record.outcome)


def _units(design: Design, options: FitOptions) -> Scheme:
    grouped = design.clusters or design.timeline.entity is not None
    covariance = Covariance(options.cov, design.nobs, tuple(design.clusters.values()))
    return choose_scheme("cluster" if grouped else "pairs", None, design, covariance, False)
