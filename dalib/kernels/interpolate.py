"""Piecewise linear maps, one for each column."""

import numpy as np

from dalib.core.types import Floats, Ints
from dalib.kernels.compiler import kernel


@kernel
def piecewise(values: Floats, table: Ints, source: Floats, target: Floats, slope: Floats) -> Floats:
    """Map column j of values through the knots in row table[j], with that row's slope beyond them."""
    mapped = np.empty_like(values)
    for j in range(values.shape[1]):
        x, y, last = source[table[j]], target[table[j]], source.shape[1] - 1
        for i in range(len(values)):
            value = values[i, j]
            above = np.searchsorted(x, value, side="right")
            if above == 0 or above > last:
                end = min(above, last)
                mapped[i, j] = y[end] + slope[table[j]] * (value - x[end])
            else:
                share = (value - x[above - 1]) / (x[above] - x[above - 1])
                mapped[i, j] = y[above - 1] + share * (y[above] - y[above - 1])
    return mapped
