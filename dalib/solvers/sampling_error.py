"""Sampling error correction (Anderson, 2012): how far to trust a regression from k members.

The true correlation rho is taken to be uniform beforehand. A sample has the correlation r, and
overstates the ratio of the two spreads by e^w. Given r, the density of rho and w is proportional to
(1 - rho^2)^(nu / 2) (cosh w - rho r)^-nu, with nu = k - 1. Its moments are found by quadrature.
"""

from functools import lru_cache

import numpy as np

from dalib.core.errors import InputError
from dalib.core.types import Floats

NO_CORRECTION = np.zeros((2, 0))
CENTRES = np.linspace(0.005, 0.995, 100)  # of the classes of |r|, which are those of DART's table


def _moments(r: float, k: int) -> tuple[float, float]:
    nu = k - 1
    # The grids follow the density's width: Fisher's z for rho, and for w one that widens outwards.
    rho = np.tanh(np.arctanh(r) + np.linspace(-12, 12, 61)[:, None] / nu**0.5)
    t, width = np.linspace(-14, 14, 71) / nu**0.5, np.sqrt(1 - rho * r)
    w = np.clip(width * np.sinh(t), -100, 100)
    logarithm = (nu / 2 + 1) * np.log1p(-(rho**2)) - nu * np.log(np.cosh(w) - rho * r)
    mass = np.exp(logarithm - logarithm.max()) * width * np.cosh(t)
    mass /= mass.sum()
    slope = rho * np.exp(w)
    mean = (mass * slope).sum()
    variance = (mass * (slope - mean) ** 2).sum() * (1 + 1 / k)  # the last as DART's table has it
    return (mass * rho).sum(), mean**2 / (mean**2 + variance)


@lru_cache(maxsize=16)
def correction_table(members: int) -> Floats:
    """(2, 201): the expected rho, and the share of the regression to keep, for r from 0 to 1."""
    if members < 4:
        raise InputError(
            f"With {members} members a regression has no finite variance, so "
            "sampling_error_correction would leave nothing of it. It needs at least 4.",
            field="method.sampling_error_correction",
        )
    rho, kept = np.array([_moments(r, members) for r in CENTRES]).T
    nodes, even = [0, *CENTRES, 1], np.linspace(0, 1, 201)
    return np.array([np.interp(even, nodes, row) for row in ([0, *rho, 1], [kept[0], *kept, 1])])
