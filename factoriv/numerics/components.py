"""Principal components, the criteria for their number, and EM for holes."""

from dataclasses import dataclass
from functools import reduce
from operator import iadd

import numpy as np

from factoriv.numerics.arrays import Floats, Ints, Mask, column_norms, scale_rows, tiles
from factoriv.threads import one_blas_thread

CRITERIA = ("ic1", "ic2", "ic3", "er", "gr")
EM_STEPS = 1000
_EM_TOLERANCE = 1e-7  # root mean square change of the filled cells, in standard deviations
_ZERO = 1e-12  # an eigenvalue this far below the first is rounding error
_LANCZOS_FROM = 600


@dataclass(frozen=True)
class Components:
    """The leading eigenpairs of a panel's covariance matrix, after centring and scaling."""

    mean: Floats
    scale: Floats
    variances: Floats  # eigenvalues of Z'Z/n, zeros left out
    vectors: Floats  # one row per column of the panel; zero where it is not `used`
    total: float
    used: Mask
    constant: Mask

    def factors(self, panel: Floats, count: int) -> Floats:
        """The first `count` factors, with F'F/n = I."""
        weights = self.vectors[:, :count] / np.sqrt(self.variances[:count]) / self.scale[:, None]
        return (weights.T @ panel.T).T - self.mean @ weights

    def loadings(self, count: int) -> Floats:
        return self.vectors[:, :count] * np.sqrt(self.variances[:count])


def leading_eigenpairs(gram: Floats, count: int) -> tuple[Floats, Floats]:
    """The `count` largest non-zero eigenvalues, falling, and their vectors. Exact, not sampled."""
    from scipy.linalg import eigh

    size = len(gram)
    count = min(count, size)
    # NumPy and SciPy each bring a BLAS, and their two thread pools slow each other fourfold.
    with one_blas_thread():
        if size >= _LANCZOS_FROM and count <= size // 20:
            values, vectors = _lanczos(gram, count)
        else:
            top = (size - count, size - 1)
            values, vectors = eigh(gram, subset_by_index=top, check_finite=False)
    order = np.argsort(-values)
    order = order[values[order] > _ZERO * max(values.max(), 0.0)]
    return values[order], vectors[:, order]


def _lanczos(gram: Floats, count: int) -> tuple[Floats, Floats]:
    from scipy.linalg.blas import dsymv
    from scipy.sparse.linalg import LinearOperator, eigsh

    # Each product is bound by memory, and the symmetric one reads half the matrix.
    product = LinearOperator(gram.shape, lambda v: dsymv(1.0, gram.T, v), dtype=float)
    start = np.random.default_rng(0).standard_normal(len(gram))
    return eigsh(
        product, count, which="LA", v0=start, ncv=min(4 * count + 20, len(gram)), tol=1e-10
    )


def principal_components(
    panel: Floats, count: int, weights: Floats | None = None, standardize: bool = True
) -> Components:
    """Decompose the centred `panel`, leaving out constant columns and copies of a column."""
    rows, width = panel.shape
    share = np.full(rows, 1 / rows) if weights is None else weights / weights.sum()
    root = np.sqrt(share)[:, None]
    probe = np.cos(np.arange(rows) ** 2.0) * root[:, 0]
    mean, fingerprint = np.vstack([share, probe - probe.sum() * share]) @ panel

    tall = rows >= width
    if tall:  # centring by tiles avoids both a copy of the panel and the cancellation of raw sums
        products = (
            scale_rows(panel[tile] - mean, None if weights is None else root[tile, 0])
            for tile in tiles(rows, width, at_least=4 * width)
        )
        gram = reduce(iadd, (centred.T @ centred for centred in products))
        norm = np.sqrt(rows) if weights is None else 1.0
        spread = np.sqrt(np.diag(gram)) / norm
    else:
        centred = (panel - mean) * root
        spread = column_norms(centred)

    constant = spread <= 1e-12 * np.abs(mean)
    spread = np.where(constant, 1.0, spread)
    used = ~constant
    used[_copies(panel, mean, spread, share, np.abs(fingerprint) / spread, used)] = False
    scale = spread if standardize else np.ones(width)
    multiplier = used / scale
    if tall:
        gram *= multiplier / norm
        gram *= multiplier[:, None] / norm
    else:
        centred *= multiplier
        gram = centred @ centred.T
    total = float(np.trace(gram))
    variances, vectors = leading_eigenpairs(gram, count) if total else (np.zeros(0), gram[:, :0])
    if not tall:
        vectors = centred.T @ vectors / np.sqrt(variances)
    return Components(mean, scale, variances, fix_signs(vectors), total, used, constant)


def fix_signs(vectors: Floats) -> Floats:
    """Make each column's largest entry positive."""
    largest = np.abs(vectors).argmax(axis=0)
    return vectors * np.sign(vectors[largest, np.arange(vectors.shape[1])])


def _copies(
    panel: Floats, mean: Floats, spread: Floats, share: Floats, fingerprint: Floats, used: Mask
) -> list[int]:
    """Columns that repeat an earlier one up to units and origin. Copies share a fingerprint."""
    order = np.flatnonzero(used)[np.argsort(fingerprint[used])]
    close = np.diff(fingerprint[order]) < 1e-6
    edges, copies = np.flatnonzero(np.diff(close, prepend=False, append=False)), []
    for first, last in edges.reshape(-1, 2):
        suspects = order[first : last + 1]
        while len(suspects) > 1:
            suspects = np.sort(suspects)
            scores = (panel[:, suspects] - mean[suspects]) / spread[suspects]
            same = np.abs((share * scores[:, 0]) @ scores[:, 1:]) > 1 - 1e-11
            copies += suspects[1:][same].tolist()
            suspects = suspects[1:][~same]
    return copies


def factor_criteria(variances: Floats, total: float, rows: int, width: int, rmax: int) -> Floats:
    """Tabulate `CRITERIA` for 0 to `rmax` factors, capped below the rank.

    The first three are Bai and Ng's (2002) and are minimised. The eigenvalue and growth ratios
    are Ahn and Horenstein's (2013) and are maximised; they are undefined at zero.
    """
    rmax = min(rmax, len(variances) - 1)
    values = variances[: rmax + 1] / width
    left = np.maximum(total / width - np.r_[0, np.cumsum(values)], _ZERO * values[0] / 10)
    smaller, rate = min(rows, width), (rows + width) / (rows * width)
    penalties = np.array([-rate * np.log(rate), rate * np.log(smaller), np.log(smaller) / smaller])
    table = np.full((rmax + 1, len(CRITERIA)), np.nan)
    table[:, :3] = np.log(left[:-1, None]) + np.arange(rmax + 1)[:, None] * penalties
    growth = np.log(left[:-1] / left[1:])
    table[1:, 3], table[1:, 4] = values[:-1] / values[1:], growth[:-1] / growth[1:]
    return table


def best_counts(table: Floats) -> dict[str, int]:
    """Each criterion's choice."""
    if len(table) == 1:  # a block of rank one is its own factor
        return dict.fromkeys(CRITERIA, 1)
    counts = [*table[:, :3].argmin(axis=0), *(table[1:, 3:].argmax(axis=0) + 1)]
    return dict(zip(CRITERIA, map(int, counts), strict=True))


def fill_holes(
    panel: Floats, holes: tuple[Ints, Ints], count: int, weights: Floats | None, standardize: bool
) -> bool:
    """Refill `holes` in place from `count` factors until they settle; say whether they did.

    This is the EM algorithm of Stock and Watson (2002), restandardising at each step as McCracken
    and Ng (2016) do.
    """
    rows, columns = holes
    # A row that is mostly holes cannot pin down its factors, and plain EM lets them drift without
    # bound. Its cells are shrunk toward the mean, as in probabilistic principal components.
    thin = np.bincount(rows)[rows] > panel.shape[1] / 2
    first = principal_components(panel, count, weights, standardize)
    unit = first.scale[columns] * np.sqrt(first.total / first.used.sum())

    def step(filled: Floats) -> Floats:
        panel[holes] = filled * unit
        parts = principal_components(panel, count, weights, standardize)
        common = parts.factors(panel, count)[rows] * parts.loadings(count)[columns]
        signal = parts.variances[:count]
        noise = (parts.total - signal.sum()) / max(panel.shape[1] - count, 1)
        common[thin] *= np.maximum(1 - noise / signal, 0)
        return (parts.mean[columns] + parts.scale[columns] * common.sum(axis=1)) / unit

    filled, longest = panel[holes] / unit, 1.0
    for _ in range(EM_STEPS // 2):
        change = step(filled) - filled
        if np.sqrt(np.mean(change**2)) < _EM_TOLERANCE:
            return True
        # Plain EM crawls when a series is mostly holes. Squared extrapolation (Varadhan and Roland
        # 2008) reaches the same fixed point sooner; a length of 1 is two plain steps.
        bend = step(filled + change) - filled - 2 * change
        length = np.clip(np.linalg.norm(change) / (np.linalg.norm(bend) or np.inf), 1, longest)
        filled = filled + 2 * length * change + length**2 * bend
        longest = min(2 * longest, 64.0)
    return False
