"""The finite-size ensemble Kalman filter."""

from typing import Literal

import numpy as np

from dalib.filters.base import Rotating, TransformFilter
from dalib.filters.nongaussian import radial_transform
from dalib.kernels.direct import FINITE_SIZE
from dalib.kernels.problem import SCAN
from dalib.solvers.equations import Equations
from dalib.solvers.spectrum import Problems, Spectrum, Transform


def _transform(problems: Problems) -> Transform:
    """The background term is (k/2) ln(1 + 1/k + |w|^2). It is not convex, so its dual is scanned.

    The dual has one variable, z: the minimum solves (C + z) w = b with z = k / (1 + 1/k + |w|^2).
    """
    C, k = Spectrum(problems.S), problems.members
    b, epsilon = C.project(problems.d[:, None]), 1 + 1 / k
    values, scan = C.values[:, None], SCAN * k / epsilon
    dual = epsilon * scan - k * np.log(scan) - (b * b / (values + scan[:, None])).sum(axis=2)
    best = dual.argmin(axis=1)
    low, high = scan[np.maximum(best - 1, 0)], scan[np.minimum(best + 1, len(scan) - 1)]
    for _ in range(10):  # the bracket shrinks 32 times in each
        z = low[:, None] + (high - low)[:, None] * np.arange(33) / 32
        falling = z * (epsilon + np.square(b / (values + z[:, :, None])).sum(axis=2)) < k
        past, rows = np.clip(falling.sum(axis=1), 1, 32), np.arange(len(z))
        low, high = z[rows, past - 1], z[rows, past]
    across = high[:, None]
    w = b[:, 0] / (C.values + across)
    return radial_transform(C, w, across, -2 * across**2 * (w * w).sum(axis=1, keepdims=True) / k)


class EnKFN(Rotating, TransformFilter):
    """Finite-size filter: it allows for the ensemble's sampling error, and so needs no inflation."""

    name: Literal["enkf_n"] = "enkf_n"
    citation = "Bocquet (2011), Nonlinear Processes in Geophysics 18"
    kalman = "near"

    @property
    def root(self) -> Equations:
        return Equations(_transform, FINITE_SIZE)
