"""The specification test that stands in for J when the moments are conditional."""

import numpy as np

from factoriv.inference.fitting import Fit
from factoriv.inference.hypothesis import HypothesisTest
from factoriv.numerics.arrays import Floats
from factoriv.progress import progress

NAME = "SMD specification test"
_NULL = "the error's mean is zero given the conditioning terms"
_BATCH_CELLS = 4_000_000


def specification_test(fit: Fit, reps: int, seed: int) -> HypothesisTest:
    """``e' kappa e / e'e``, against wild-bootstrap copies that re-estimate the coefficients."""
    problem, instrument = fit.equations[0].problem, fit.equations[0].instrument
    kernel, basis = instrument.kernel, instrument.basis
    if kernel is None or len(fit.covariance.clusters) == 2:
        reason = "its wild bootstrap cannot follow two-way clustering"
        return HypothesisTest(NAME, _NULL, reason=reason)

    def statistics(errors: Floats) -> Floats:
        return np.sum(errors * kernel(errors), axis=0) / np.sum(errors**2, axis=0)

    errors, rng = fit.estimate.residuals[0], np.random.default_rng(seed)
    observed, cross = statistics(errors[:, None])[0], basis.coordinates(problem.x)
    step, larger = max(1, _BATCH_CELLS // len(errors)), 0
    with progress(reps, "Specification test") as advance:
        for done in range(0, reps, step):
            size = min(step, reps - done)
            drawn = np.column_stack([errors * fit.covariance.multipliers(rng) for _ in range(size)])
            drawn = problem.partial(problem.unweight(drawn))
            drawn -= problem.x @ np.linalg.solve(cross, basis.coordinates(drawn))
            larger += int(np.count_nonzero(statistics(drawn) >= observed))
            advance(size)
    law = f"{reps} wild-bootstrap replicates"
    return HypothesisTest(NAME, _NULL, float(observed), np.nan, (1 + larger) / (1 + reps), law)
