"""Invertible maps of the columns of an array (q, m)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from dalib.anamorphosis.options import Empirical, Log, Logit, Transform
from dalib.core.types import Floats, Ints
from dalib.kernels.interpolate import piecewise

_CLIMATE_KNOTS = 201


@dataclass(frozen=True)
class Map:
    """Both functions take values and the positions, among this map's columns, that they are of."""

    forward: Callable[[Floats, Ints], Floats]
    inverse: Callable[[Floats, Ints], Floats]


def _hermite(ordered: Floats, degree: int, at: Floats) -> Floats:
    """The sample's step function (Bocquet et al., equation 41), cut off at a Hermite degree."""
    edges = scipy.special.ndtri(np.arange(1, ordered.shape[1]) / ordered.shape[1])
    points = np.concatenate([edges, at])
    basis = [np.ones_like(points), points]  # orthonormal under the Gaussian
    for q in range(1, degree):
        basis.append((points * basis[q] - q**0.5 * basis[q - 1]) / (q + 1) ** 0.5)
    H, jumps = np.array(basis), np.diff(ordered, axis=1) * scipy.stats.norm.pdf(edges)
    coefficients = jumps @ H[:-1, : len(edges)].T / np.sqrt(np.arange(1, degree + 1))
    smooth = ordered.mean(axis=1, keepdims=True) + coefficients @ H[1:, len(edges) :]
    return np.sort(smooth, axis=1)  # a polynomial can turn back in the tails


def _knots(samples: Floats, hermite: int | None) -> tuple[Floats, Floats, Floats]:
    """For each row of samples: the knots in x and in z, and dx/dz beyond them."""
    x, size = np.sort(samples, axis=1), samples.shape[1]
    kept = np.unique(np.linspace(0, size - 1, min(size, _CLIMATE_KNOTS)).round().astype(int))
    slope = np.where(x[:, -1] > x[:, 0], x.std(axis=1), 1.0)
    if hermite is None:  # equal values share their middle rank
        return (
            x[:, kept],
            scipy.special.ndtri((scipy.stats.rankdata(x, axis=1)[:, kept] - 0.5) / size),
            slope,
        )
    z = scipy.special.ndtri((kept + 0.5) / size)
    return _hermite(x, hermite, z), np.tile(z, (len(x), 1)), slope


def _empirical(options: Empirical, members: Floats, covariate: Floats) -> Map:
    if options.climate is None:
        samples, table = members.T, np.arange(members.shape[1])
    elif options.climate_covariate is None:
        samples, table = np.array([options.climate]), np.zeros(members.shape[1], np.int64)
    else:
        order = np.argsort(options.climate_covariate, kind="stable")
        size = len(order) // options.bins
        starts = np.linspace(0, len(order) - size, options.bins).round().astype(int)
        samples = np.array(options.climate)[order[starts[:, None] + np.arange(size)]]
        table = np.searchsorted(
            np.array(options.climate_covariate)[order[starts[1:]]], covariate, side="right"
        )
    x, z, slope = map(np.ascontiguousarray, _knots(samples, options.hermite))
    return Map(
        lambda values, at: piecewise(np.array(values, order="C"), table[at], x, z, 1 / slope),
        lambda values, at: piecewise(np.array(values, order="C"), table[at], z, x, slope),
    )


def domain(transform: Transform, bounds: tuple[float, float]) -> tuple[float, float]:
    """The open interval that a transform can take."""
    if isinstance(transform, Log):
        return -transform.offset, np.inf
    return bounds if isinstance(transform, Logit) else (-np.inf, np.inf)


def fit(
    transform: Transform, bounds: tuple[float, float], members: Floats, covariate: Floats
) -> Map:
    if isinstance(transform, Log):
        offset = transform.offset
        return Map(lambda x, _: np.log(x + offset), lambda z, _: np.exp(z) - offset)
    if isinstance(transform, Logit):
        lower, width = bounds[0], bounds[1] - bounds[0]
        return Map(
            lambda x, _: scipy.special.logit((x - lower) / width),
            lambda z, _: lower + width * scipy.special.expit(z),
        )
    return _empirical(transform, members, covariate)
