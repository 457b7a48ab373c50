"""How far a sample (k, n) is from Gaussian (Bocquet, Pires and Wu, 2010, section 4)."""

from itertools import combinations

import numpy as np
from scipy import special, stats

from dalib.core.machine import no_warnings
from dalib.core.types import Floats, Ints

MOST_JOINT = 20  # variables whose fourth cumulants are all formed
_REFERENCE_SAMPLES = 499


def whitened(sample: Floats) -> Floats | None:
    """The sample with mean 0 and covariance I, or None where its covariance is singular."""
    centred = sample - sample.mean(axis=0)
    U, sigma, _ = np.linalg.svd(centred / centred.std(axis=0), full_matrices=False)
    is_regular = len(sample) > sample.shape[1] and sigma[-1] > 1e-10 * sigma[0]
    return U * len(sample) ** 0.5 if is_regular else None


def expansions(z: Floats) -> tuple[float, float]:
    """Negentropy to the order of Edgeworth and of Gram and Charlier: equations 26 and 25."""
    (k, n), identity = z.shape, np.eye(z.shape[1])
    third, fourth = np.zeros((n * n, n)), np.zeros((n * n, n * n))
    for rows in np.array_split(z, 1 + k // 4096):
        pairs = (rows[:, :, None] * rows[:, None]).reshape(len(rows), -1)
        third, fourth = third + pairs.T @ rows / k, fourth + pairs.T @ pairs / k
    for pairing in ("ij,kl", "ik,jl", "il,jk"):  # a Gaussian's moments, which leaves the cumulants
        fourth -= np.einsum(f"{pairing}->ijkl", identity, identity).reshape(fourth.shape)
    edgeworth = float(np.square(third).sum() / 12)
    return edgeworth, edgeworth + float(np.square(fourth).sum() / 48)


def marginal_negentropy(sample: Floats) -> Floats:
    """Each column's, from the spacings of its sorted values. It is infinite where many are equal."""
    z = (sample - sample.mean(axis=0)) / sample.std(axis=0)
    with np.errstate(divide="ignore"):
        # The estimator's bias is that which it has for a Gaussian's own quantiles, near enough.
        ideal = stats.norm.ppf((np.arange(len(z)) + 0.5) / len(z))
        both = np.column_stack([ideal / ideal.std(), z])
        entropy = stats.differential_entropy(both, axis=0, method="vasicek")
    return np.maximum(entropy[0] - entropy[1:], 0)


def cell_counts(sample: Floats, cell: float) -> Ints:
    """How many of the sample lie in each cell of this size that holds any."""
    cells = np.floor(sample / cell)
    ordered = cells[np.lexsort(cells.T)]
    starts = np.flatnonzero((ordered[1:] != ordered[:-1]).any(axis=1)) + 1
    return np.diff(starts, prepend=0, append=len(sample))


def histogram_negentropy(sample: Floats, cell: float) -> float:
    """Equation 23 on cells of this size, in a few dimensions.

    The entropy has Miller and Madow's correction for its bias.
    """
    k, n = sample.shape
    share = cell_counts(sample, cell) / k
    entropy = -share @ np.log(share) + (len(share) - 1) / (2 * k)
    # On the cells, a Gaussian has the entropy of one that is wider by this much.
    covariance = np.cov(sample.T / cell) + np.eye(n) / 12
    return max(float(np.linalg.slogdet(2 * np.pi * np.e * covariance)[1] / 2 - entropy), 0.0)


def mean_marginal_negentropy(sample: Floats, width: int, cell: float) -> float:
    """The mean over all subsets of so many variables, which bounds the whole's: equation 24."""
    subsets = combinations(range(sample.shape[1]), width)
    return float(np.mean([histogram_negentropy(sample[:, subset], cell) for subset in subsets]))


def _distances(sample: Floats) -> tuple[Floats, Floats]:
    """The statistics of Anderson and Darling and of Lilliefors, for each column."""
    k = len(sample)
    z = np.sort((sample - sample.mean(axis=0)) / sample.std(axis=0, ddof=1), axis=0)
    steps, below = np.arange(1, k + 1)[:, None], special.ndtr(z)
    logs = special.log_ndtr(z) + special.log_ndtr(-z[::-1])
    anderson = -k - ((2 * steps - 1) * logs).mean(axis=0)
    lilliefors = np.maximum(steps / k - below, below - (steps - 1) / k).max(axis=0)
    return anderson, lilliefors * (k**0.5 - 0.01 + 0.85 / k**0.5)  # Stephens's scaling


def _exceeded(statistic: Floats, reference: Floats) -> Floats:
    """The Monte Carlo p-value, which has its nominal rate exactly."""
    count = 1 + len(reference)
    return (count - np.searchsorted(np.sort(reference), statistic)) / count


def p_values(sample: Floats, rng: np.random.Generator) -> dict[str, Floats]:
    """Each column's p-value by three tests. Two are calibrated on Gaussian samples of its size."""
    gaussian = rng.standard_normal((min(len(sample), 1000), 20 * _REFERENCE_SAMPLES + 19))
    anderson, lilliefors = map(_exceeded, _distances(sample), _distances(gaussian))
    with no_warnings():
        shapiro = stats.shapiro(sample[:5000], axis=0).pvalue  # its p-values hold up to that size
    return {"shapiro_wilk": shapiro, "anderson_darling": anderson, "lilliefors": lilliefors}


def mahalanobis_test(z: Floats, rng: np.random.Generator) -> tuple[float, float]:
    """Equation 27: how far the squared distances are from chi-square, and the p-value of that."""

    def distance(z: Floats | None) -> float:
        assert z is not None
        below, k = stats.chi2.cdf(np.sort(np.square(z).sum(axis=1)), z.shape[1]), len(z)
        return float((np.abs(below - (np.arange(k) + 0.5) / k).max() + 0.5 / k) * k**0.5)

    shape = min(len(z), 2000), z.shape[1]
    draws = (whitened(rng.standard_normal(shape)) for _ in range(_REFERENCE_SAMPLES))
    reference, statistic = np.array(list(map(distance, draws))), distance(z)
    return statistic / len(z) ** 0.5, float(_exceeded(np.array(statistic), reference))
