"""Samples for the wild restricted efficient bootstrap of Davidson and MacKinnon (2010)."""

from dataclasses import dataclass, replace

import numpy as np

from factoriv.design.arrays import Design
from factoriv.inference.fitting import Fit
from factoriv.numerics.arrays import Floats


@dataclass(frozen=True)
class WildWorld:
    """A process in which `slopes` are true, with both stages' residuals ready to be flipped."""

    slopes: Floats
    errors: Floats
    noise: Floats
    inflation: float  # residuals are shorter than errors, by much if many effects are absorbed

    def sample(self, design: Design, multipliers: Floats) -> Design:
        shift = self.noise * (multipliers - 1)[:, None]
        change = shift @ self.slopes + self.errors * (self.inflation * multipliers - 1)
        return replace(
            design,
            outcome=replace(design.outcome, values=design.outcome.values + change[:, None]),
            endogenous=replace(design.endogenous, values=design.endogenous.values + shift),
        )


def wild_world(fit: Fit, zero: int | None = None) -> WildWorld:
    """The fitted model, or the one in which the coefficient at position `zero` is zero."""
    problem, basis = fit.equations[0].problem, fit.equations[0].instrument.basis
    terms = problem.x.shape[1]
    slopes = fit.estimate.params[:terms].copy()
    if zero is not None and terms:
        free = np.arange(terms) != zero
        scale = np.linalg.norm(problem.x[:, free], axis=0)
        cross, slopes[:] = basis.coordinates(problem.x[:, free]) / scale, 0.0
        slopes[free] = np.linalg.lstsq(cross, basis.coordinates(problem.y), rcond=None)[0] / scale
    errors = problem.y - problem.x @ slopes
    if zero is not None and not terms:
        row = problem.controls.inverse()[zero]
        errors = errors + problem.controls.expand(row) * fit.estimate.params[zero] / (row @ row)
    # Estimating the first stage given the structural error keeps it right under weak instruments.
    outside = basis.residual(errors)
    loading = outside @ problem.x / (outside @ outside)
    noise = problem.x - basis.expand(basis.coordinates(problem.x - np.outer(errors, loading)))
    inflation = np.sqrt(fit.covariance.small_sample_factor(fit.parameters[0]))
    return WildWorld(slopes, problem.unweight(errors), problem.unweight(noise), inflation)
