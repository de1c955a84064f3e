"""Kernels and bandwidths for serially correlated scores. Distance is measured in periods."""

import numpy as np

from factoriv.numerics.arrays import Floats, Ints, Matrix, check_size, cross, dense, tiles

# Newey and West's (1994) order q, constant, and rate of the pilot lag.
KERNELS = {
    "bartlett": (1, 1.1447, 2 / 9),
    "parzen": (2, 2.6614, 4 / 25),
    "quadratic-spectral": (2, 1.3221, 2 / 25),
}


def lag_weights(kernel: str, maxlags: int, periods: int) -> Floats:
    """Weights from lag 0 to the last that counts. The quadratic spectral kernel never ends."""
    if kernel == "quadratic-spectral" and maxlags:
        z = 1.2 * np.pi * np.arange(1, periods) / maxlags
        return np.r_[1.0, 3 * (np.sin(z) / z - np.cos(z)) / z**2]
    z = np.arange(min(maxlags + 1, periods)) / (maxlags + 1)
    if kernel == "parzen":
        return np.where(z <= 0.5, 1 - 6 * z**2 + 6 * z**3, 2 * (1 - z) ** 3)
    return 1 - z


def rule_of_thumb(periods: int, rate: float = 2 / 9) -> int:
    return min(int(4 * (periods / 100) ** rate), periods - 1)


def on_a_line(entity: Ints | None, period: Ints, reach: int) -> Ints:
    """Places on one line that keep distances up to `reach`, and part entities by more."""
    positions = period if entity is None else entity * (int(period.max()) + reach + 1) + period
    order = np.argsort(positions, kind="stable")
    places = np.zeros(len(period), dtype=int)
    places[order[1:]] = np.cumsum(np.minimum(np.diff(positions[order]), reach + 1))
    return places


def long_run_sum(scores: Matrix, places: Ints, weights: Floats) -> Floats:
    """``sum_ts w(|t - s|) score_t score_s'``, by FFT so that any number of lags costs the same."""
    from scipy import fft

    size = fft.next_fast_len(int(places.max()) + len(weights), real=True)
    check_size(size, 4, "HAC over times this far apart", "Number the periods 1, 2, ...")
    window = np.zeros(size)
    window[: len(weights)] = weights
    spectrum = 2 * fft.rfft(window).real - weights[0]
    total = np.empty((scores.shape[1], scores.shape[1]))
    for columns in tiles(scores.shape[1], size):
        line = np.zeros((columns.stop - columns.start, size))
        line[:, places] = dense(scores[:, columns]).T
        smoothed = fft.irfft(fft.rfft(line) * spectrum, size)[:, places]
        total[:, columns] = cross(scores, smoothed.T)
    return (total + total.T) / 2


def automatic_lags(scores: Floats, entity: Ints | None, period: Ints, kernel: str) -> int:
    """Newey and West's (1994) plug-in lag, from the summed autocovariances of the columns."""
    order, constant, rate = KERNELS[kernel]
    periods = len(np.unique(period))
    pilot = rule_of_thumb(periods, rate)
    places = on_a_line(entity, period, pilot)
    line = np.zeros((places.max() + 1, scores.shape[1]))
    line[places] = scores
    sums = np.array([np.vdot(line[lag:], line[: len(line) - lag]) for lag in range(pilot + 1)])
    level, slope = 2 * sums.sum() - sums[0], 2 * np.arange(pilot + 1) ** order @ sums
    if level == 0:
        return 0
    return min(
        int(constant * ((slope / level) ** 2 * periods) ** (1 / (2 * order + 1))), periods - 1
    )
