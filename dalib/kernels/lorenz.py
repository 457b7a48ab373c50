"""The Lorenz models, with one member in each lane."""

import numpy as np

from dalib.core.types import Floats
from dalib.kernels.compiler import inner, kernel
from dalib.kernels.lanes import (
    LANES,
    absolute,
    any_lane,
    lane_table,
    less,
    load,
    muladd,
    splat,
    store,
    where,
)
from dalib.kernels.stepping import into_lanes, out_of_lanes, runge_kutta


@inner
def _tendency(x: Floats, parameters: Floats, out: Floats) -> None:
    """Lorenz-63 for the parameters sigma, rho and beta; Lorenz-96 for a forcing alone."""
    if len(parameters) == 3:
        a, b, c = load(x, 0), load(x, 1), load(x, 2)
        store(out, 0, parameters[0] * (b - a))
        store(out, 1, a * (parameters[1] - c) - b)
        store(out, 2, a * b - parameters[2] * c)
        return
    n = len(x)
    second, first, here = load(x, n - 2), load(x, n - 1), load(x, 0)
    for j in range(n):
        ahead = load(x, j + 1 if j + 1 < n else 0)
        store(out, j, (ahead - second) * first - here + parameters[0])
        second, first, here = first, here, ahead


@inner
def _midpoint(x: Floats, parameters: Floats, dt: float, slope: Floats, middle: Floats) -> None:
    """By fixed-point iteration. A member for which that fails has blown up, and becomes NaN."""
    for j in range(len(x)):
        store(middle, j, load(x, j))
    moving = splat(1.0)
    for _ in range(100):
        _tendency(middle, parameters, slope)
        change, size = splat(0.0), splat(1.0)
        for j in range(len(x)):
            old = load(middle, j)
            new = where(moving, muladd(load(slope, j), dt / 2, load(x, j)), old)
            change, size = change + absolute(new - old), size + absolute(new)
            store(middle, j, new)
        moving = less(1e-13 * size, change)
        if not any_lane(moving):
            break
    for j in range(len(x)):
        store(x, j, where(moving, np.nan, 2 * load(middle, j) - load(x, j)))


@kernel
def integrate(states: Floats, parameters: Floats, dt: float, steps: int, implicit: bool) -> Floats:
    k, n = states.shape
    x, slope, stage, total = lane_table(n), lane_table(n), lane_table(n), lane_table(n)
    advanced = np.empty_like(states)
    for first in range(0, k, LANES):
        into_lanes(states, first, x)
        for _ in range(steps):
            if implicit:
                _midpoint(x, parameters, dt, slope, stage)
            else:
                runge_kutta(_tendency, x, parameters, dt, (slope, stage, total))
        out_of_lanes(x, advanced, first)
    return advanced
