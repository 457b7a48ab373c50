"""An ensemble as a mean and perturbations, with its missing values kept out of the arithmetic."""

import math
from dataclasses import dataclass

import numpy as np

from dalib.core.errors import InputError, NumericalError
from dalib.core.machine import in_spans
from dalib.core.types import Array, Floats, Mask
from dalib.ensembles import weights
from dalib.kernels import moments

_SPAN = 1 << 13
# Never data, whether declared or not: the CF convention's and the netCDF library's fill values.
STANDARD_FILLS = (1e20, -1e20, 9.969209968386869e36)
# Often written for "missing" and not declared. They may also be data, so each needs a second look.
USUAL_FILLS = (
    *(sign * nines for sign in (-1, 1) for nines in (999, 9999, 99999, 999999, 9999999, 99999999)),
    *(sign * nines for sign in (-1, 1) for nines in (99.9, 99.99, 999.9, 999.99, 9999.9, 99999.9)),
    *(-99, -888, -8888, -888888, -32768, -32767, 32767, 65535, -2147483647, -2147483648, 2147483647),
)  # fmt: skip
HUGE = 1e19  # a number of this size is also suspect


class UnusableMembers(InputError):
    """Members hold an infinity, or values whose squares overflow."""


@dataclass
class PriorEnsemble:
    """A method turns X, in place, into the analysis less `mean`. Missing columns hold zeros."""

    X: Floats  # (k, n)
    mean: Floats  # (n,)
    variance: Floats  # (n,), before any inflation
    missing: Mask | None  # (n,): columns that lack a value in some member
    partly_missing: int = 0  # how many of those have a value in another
    undeclared_fills: int = 0  # how many hold one of STANDARD_FILLS
    log_weights: Floats | None = None  # (k,); mean and variance are then the weighted ones
    size: int = 0  # the state's own columns; any after them hold obs_ensemble
    bounds: Floats | None = None  # (2, n): lower and upper, for a method that reads them

    @property
    def weights(self) -> Floats:
        return weights.from_logs(self.log_weights, len(self.X))


def variance_of(perturbations: Floats, log_weights: Floats | None) -> Floats:
    if log_weights is not None:
        return weights.moments(perturbations, np.exp(log_weights))[1]
    return np.einsum("ij,ij->j", perturbations, perturbations) / max(len(perturbations) - 1, 1)


def blend(X: Floats, static: Floats, share: float, static_share: float) -> tuple[Floats, float]:
    """Perturbations with a weighted sum of two covariances, and the factor on their first rows."""
    if not share:
        return static * static_share**0.5, 0.0
    freedom = len(X) + len(static) - 1
    scale = (share * freedom / (len(X) - 1)) ** 0.5
    static_scale = (static_share * freedom / (len(static) - 1)) ** 0.5
    return np.ascontiguousarray(np.vstack([X * scale, static * static_scale])), scale


def fills_with(declared: float | None) -> tuple[float, ...]:
    return STANDARD_FILLS if declared is None else (*STANDARD_FILLS, declared)


def is_fill(values: Array, fills: tuple[float, ...]) -> Mask:
    """Where values equal a fill value, also after a pass through float32."""
    with np.errstate(over="ignore"):
        exact = np.array(fills, np.float64)
        return np.isin(values, np.concatenate([exact, exact.astype(np.float32)]))


def looks_like_fill(values: Array) -> Mask:
    """Where values are one of USUAL_FILLS in single precision, or HUGE and more in size."""
    with np.errstate(over="ignore", invalid="ignore"):
        single = values.astype(np.float32)
    return np.isin(single, np.array(USUAL_FILLS, np.float32)) | (np.abs(single) >= HUGE)


def split(
    members: Array, fill_value: float | None, log_weights: Floats | None, threads: int
) -> PriorEnsemble:
    """Members (k, n), float32 or float64 in C order, as a mean and perturbations."""
    (k, n), source = members.shape, members.view()
    source.flags.writeable = False  # one compiled version for arrays in memory and mapped files
    X, mean, variance = np.empty((k, n)), np.empty(n), np.empty(n)
    in_spans(lambda a, b: moments.split(source, a, b, X, mean, variance), n, _SPAN, threads)
    prior = PriorEnsemble(X, mean, variance, None, size=n)

    # No member lies further from zero than |mean| + sqrt(k variance), so few columns need a look.
    smallest = 0.99 * min(STANDARD_FILLS[0], abs(math.inf if fill_value is None else fill_value))
    if not math.sqrt(mean.dot(mean)) + (k * math.sqrt(variance.dot(variance))) ** 0.5 < smallest:
        suspects = np.flatnonzero(~(np.abs(mean) + np.sqrt(k * variance) < smallest))
        for columns in np.array_split(suspects, 1 + len(suspects) // _SPAN):
            _set_aside(prior, members[:, columns], columns, fill_value)
    if log_weights is not None:
        shift, prior.variance = weights.moments(X, np.exp(log_weights))
        X -= shift
        mean += shift
        prior.log_weights = log_weights
    return prior


def absent_in(values: Array, fill_value: float | None) -> tuple[Mask, Mask]:
    """Return where values are missing, and where that is by a fill value that nobody declared."""
    declared = np.isnan(values)
    if fill_value is not None:
        declared |= is_fill(values, (fill_value,))
    undeclared = is_fill(values, STANDARD_FILLS) & ~declared
    return declared | undeclared, undeclared


def _set_aside(
    prior: PriorEnsemble, values: Array, columns: Array, fill_value: float | None
) -> None:
    absent, undeclared = absent_in(values, fill_value)
    lacking = absent.any(axis=0)
    if np.isinf(values).any() or not np.isfinite(prior.variance[columns[~lacking]]).all():
        detail = "background has values so large that their variance overflows. Change its units."
        raise UnusableMembers(detail, field="background")
    if lacking.any():
        if prior.missing is None:
            prior.missing = np.zeros(len(prior.mean), np.bool_)
        columns = columns[lacking]
        prior.missing[columns] = True
        prior.X[:, columns] = prior.mean[columns] = prior.variance[columns] = 0
        prior.partly_missing += int((lacking & ~absent.all(axis=0)).sum())
        prior.undeclared_fills += int(undeclared.any(axis=0).sum())


def join(
    prior: PriorEnsemble, scale: float, log_weights: Floats | None, threads: int
) -> tuple[Floats, Floats]:
    """Turn prior.X into members, scaled about their mean. Returns their mean and variance."""
    X, n = prior.X, len(prior.mean)
    if log_weights is None:
        mean, variance = np.empty(n), np.empty(n)
        rest = prior.mean, scale, mean, variance
        in_spans(lambda a, b: moments.join(X, a, b, *rest), n, _SPAN, threads)
    else:
        shift, variance = weights.moments(X, np.exp(log_weights))
        mean, variance = prior.mean + shift, variance * scale**2
        X[:] = mean + scale * (X - shift)
    # One product clears nearly every analysis, and is far cheaper for a small one.
    if not math.isfinite(mean.dot(variance)) and not np.isfinite(mean.sum() + variance.max()):
        raise overflow()
    return mean, variance


def overflow() -> NumericalError:
    return NumericalError(
        "The analysis is not finite. The observations, their errors, the inflation and the "
        "background's spread differ by more orders of magnitude than float64 holds; check their units."
    )
