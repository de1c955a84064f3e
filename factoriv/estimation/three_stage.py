"""Deaner's three stages, from Gram matrices so that folds and replicates are cheap."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from factoriv.design.arrays import Columns, Design
from factoriv.errors import DataError, IdentificationError, count
from factoriv.methods.proxy import Proxy
from factoriv.numerics.arrays import Floats, Ints, Mask, assign_folds, check_size, dense, scale_rows
from factoriv.numerics.basis import orthonormalize
from factoriv.numerics.sieve import MAX_FUNCTIONS, Sieve, highest_powers, make_sieve, sieve_size

_CV_FOLDS = 5
_AUTO_DEGREES = (2, 3)  # degree 1 is separable; choosing it by mistake ruins the bands
_AUTO_FUNCTIONS = 300
_JITTER = 1e-10  # keeps a fold or replicate solvable when it misses a rare cell
_PENALTIES = {
    "ridge": np.logspace(1, -7, 25),
    "lasso": np.logspace(0, -4, 13),
    None: np.zeros(1),
}


@dataclass(frozen=True)
class Structure:
    """The fitted function is ``sieve(values) @ coefficients``; the regressors come first."""

    sieve: Sieve
    values: Floats
    names: tuple[str, ...]
    regressors: int

    def at(self, changed: Mapping[int, Floats | float]) -> Floats:
        values = self.values.copy()
        for position, value in changed.items():
            values[:, position] = value
        return self.sieve(values)

    def slopes(self, position: int) -> Floats:
        """Each function's derivative; for a two-valued regressor, its change per unit."""
        column = self.values[:, position]
        low, high = column.min(), column.max()
        if not np.isin(column, (low, high)).all():
            step = 1e-4 * self.sieve.scale[position]
            low, high = column - step, column + step
        return (self.at({position: high}) - self.at({position: low})) / np.mean(high - low)


class Stages:
    """Stages 1 and 2 for one degree. `estimate` takes row weights, so it serves replicates too."""

    def __init__(self, variables: "Variables", method: Proxy, degree: int) -> None:
        self.method, self.degree = method, degree
        self.first_degree = variables.first_degree(degree)
        sieves = variables.sieves(degree, self.first_degree, method.basis == "spline")
        self.structure = Structure(
            sieves[1], variables.second, variables.names, variables.regressors
        )
        weights, root = variables.weights, np.sqrt(variables.weights / variables.weights.sum())
        first = orthonormalize(scale_rows(sieves[0](variables.first), root)).carrier / root[:, None]
        second = sieves[1](variables.second)
        self.first_size = first.shape[1]
        self.mean = np.r_[0, np.average(second[:, 1:], 0, weights)]
        self.scale = np.sqrt(np.average((second - self.mean) ** 2, 0, weights))
        self.scale[self.scale < 1e-12] = np.inf
        self.y_mean = np.average(variables.y, weights=weights)
        self.y_scale = np.sqrt(np.average((variables.y - self.y_mean) ** 2, weights=weights)) or 1.0
        target = (variables.y - self.y_mean) / self.y_scale
        self.free = (
            sieves[1].linear if method.shrink == "nonlinear" else np.arange(len(self.mean)) == 0
        )
        folds = assign_folds(variables.units, method.folds or _CV_FOLDS, method.seed)
        stacked = np.column_stack([first, (second - self.mean) / self.scale, target])
        self.members = [np.flatnonzero(folds == fold) for fold in range(folds.max() + 1)]
        self.parts = [stacked[rows] for rows in self.members]

    def estimate(self, weights: Floats) -> tuple[Floats, float, Floats]:
        """The sieve's coefficients, the chosen penalty, and each fold's loss at that penalty."""
        size, share = self.first_size, weights / weights.sum()
        grams = [
            scale_rows(part[:, :size], share[rows]).T @ part
            for part, rows in zip(self.parts, self.members, strict=True)
        ]
        whole, penalties = np.sum(grams, axis=0), _PENALTIES[self.method.penalty]
        losses, cross_fitted = [], []
        for gram in grams:
            # The loss is against y itself: the fitted y has no noise left to punish overfitting.
            training = (whole - gram) / max(whole[0, 0] - gram[0, 0], _JITTER)
            stage_one = _regress(training, size)
            path = self._path(stage_one.T @ training[:, size:], penalties)
            predictor = stage_one[:, :-1] @ path
            losses.append(np.sum(predictor * (gram[:, :size] @ predictor - 2 * gram[:, -1:]), 0))
            cross_fitted.append(stage_one.T @ gram[:, :size] @ stage_one)
        best = int(np.argmin(np.sum(losses, axis=0)))
        fitted = (
            sum(cross_fitted) if self.method.folds else _regress(whole, size).T @ whole[:, size:]
        )
        coefficients = self._path(np.asarray(fitted), penalties[: best + 1])[:, -1] / self.scale
        coefficients[0] += self.y_mean / self.y_scale - self.mean @ coefficients
        return coefficients * self.y_scale, float(penalties[best]), np.array(losses)[:, best]

    def _path(self, gram: Floats, penalties: Floats) -> Floats:
        """Stage 2 at each penalty; `gram` is that of the fitted functions and then the fitted y."""
        free, shrunk = np.flatnonzero(self.free), np.flatnonzero(~self.free)
        rest = np.r_[shrunk, len(gram) - 1]
        partial = _regress(gram[np.ix_(free, np.r_[free, rest])], len(free))
        net = gram[np.ix_(rest, rest)] - gram[np.ix_(rest, free)] @ partial
        path = np.zeros((len(gram) - 1, len(penalties)))
        if len(shrunk):
            values, vectors = np.linalg.eigh(net[:-1, :-1])
            values, moments = np.maximum(values, 0) + _JITTER, vectors.T @ net[:-1, -1]
            if self.method.penalty == "lasso":
                root = np.sqrt(values)
                path[shrunk] = _lasso(root[:, None] * vectors.T, moments / root, penalties)
            else:
                path[shrunk] = vectors @ (moments[:, None] / (values[:, None] + penalties))
        path[free] = partial[:, -1:] - partial[:, :-1] @ path[shrunk]
        return path


def _regress(gram: Floats, size: int) -> Floats:
    return np.linalg.solve(gram[:, :size] + _JITTER * np.eye(size), gram[:, size:])


def _lasso(design: Floats, target: Floats, penalties: Floats) -> Floats:
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import lasso_path

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # stopping early only shrinks more
        return lasso_path(design, target, alphas=penalties / len(target), tol=1e-6)[1]


class Variables:
    """The sample as the two sieves see it: (Z, controls), and (regressors, controls, V)."""

    def __init__(self, design: Design, units: Ints) -> None:
        self.y, self.units = design.outcome.values[:, 0], units
        self.weights = np.ones(len(self.y)) if design.weights is None else design.weights
        self.regressors = len(design.endogenous.names)
        controls = design.controls.pick(np.arange(1, len(design.controls.names)))
        instruments, proxies = design.extra["instruments"], design.instruments.columns
        self.dropped: list[str] = []
        self.second, self.names, second_additive = self._independent(
            [design.endogenous, controls, proxies], controls
        )
        self.first, first_names, first_additive = self._independent(
            [controls, instruments], controls
        )
        self.powers = (
            highest_powers(self.first, first_additive),
            highest_powers(self.second, second_additive),
        )
        self.proxies = [n for n in self.names[self.regressors :] if n not in controls.names]
        self.instruments = [name for name in first_names if name not in controls.names]
        if self.names[: self.regressors] != design.endogenous.names:
            raise IdentificationError("A regressor in the bracket is constant or repeats another.")
        if not self.proxies:
            raise IdentificationError(
                "No proxy is left that differs from the regressors and controls. With a design, "
                "the regressors must move within entities."
            )
        if len(self.instruments) <= self.regressors:
            raise IdentificationError(
                f"proxy() has {count(len(self.instruments), 'independent instrument')} for "
                f"{count(self.regressors, 'regressor')}; it needs one more for the proxies. List "
                "exogenous regressors among the instruments too: proxy(v, instruments=x + z)."
            )

    def _independent(
        self, groups: list[Columns], controls: Columns
    ) -> tuple[Floats, tuple[str, ...], Mask]:
        values = np.hstack([dense(group.values) for group in groups])
        names = [name for group in groups for name in group.names]
        centred = values - values.mean(axis=0)
        floor = 1e-7 * np.linalg.norm(centred, axis=0) + 1e-13 * np.linalg.norm(values, axis=0)
        kept = orthonormalize(centred, floor=floor).kept
        left = tuple(names[j] for j in kept)
        self.dropped += [name for name in names if name not in left + tuple(self.dropped)]
        return values[:, kept], left, np.array([name in controls.dummies for name in left], bool)

    def first_degree(self, degree: int) -> int:
        """One above the second stage's where the rows allow, so that it is overidentified."""
        size = sieve_size(self.powers[0], degree + 1)
        return degree + (size <= min(len(self.y) // 5, MAX_FUNCTIONS))

    def degrees(self) -> list[int]:
        """The degrees that `degree=auto` tries."""

        def fits(degree: int) -> bool:
            first = sieve_size(self.powers[0], degree + 1)
            largest = max(first, sieve_size(self.powers[1], degree))
            return largest <= min(len(self.y) // 5, _AUTO_FUNCTIONS)

        return [degree for degree in _AUTO_DEGREES if fits(degree)] or [1]

    def sieves(self, degree: int, first_degree: int, splines: bool) -> tuple[Sieve, Sieve]:
        rows, advice = len(self.y), "Lower degree, or use fewer proxies, instruments or controls."
        sizes = [sieve_size(self.powers[0], first_degree), sieve_size(self.powers[1], degree)]
        if max(sizes) > MAX_FUNCTIONS:
            raise DataError(
                f"A sieve of degree {degree} has {max(sizes):,} functions, past the limit of "
                f"{MAX_FUNCTIONS:,}. {advice}"
            )
        check_size(rows, 3 * sum(sizes), f"A sieve of degree {degree}", advice)
        if sizes[0] >= rows / 2 or self.units.max() + 1 < 2 * _CV_FOLDS:
            raise DataError(
                f"A first stage of {sizes[0]:,} functions needs over {2 * sizes[0]:,} rows from "
                f"{2 * _CV_FOLDS} or more entities; the sample has {rows:,} from "
                f"{self.units.max() + 1:,}. {advice}"
            )
        return (
            make_sieve(self.first, self.weights, self.powers[0], first_degree, splines),
            make_sieve(self.second, self.weights, self.powers[1], degree, splines),
        )


def choose_stages(variables: Variables, method: Proxy) -> Stages:
    """The given degree, or the lowest within one standard error of the best in cross-validation."""
    if isinstance(method.degree, int):
        return Stages(variables, method, method.degree)
    degrees = variables.degrees()
    if len(degrees) == 1:
        return Stages(variables, method, degrees[0])
    losses = [Stages(variables, method, d).estimate(variables.weights)[2] for d in degrees]
    excess = np.array(losses) - min(losses, key=np.sum)
    close = excess.mean(axis=1) <= excess.std(axis=1, ddof=1) / np.sqrt(excess.shape[1]) + 1e-12
    return Stages(variables, method, degrees[int(np.argmax(close))])
