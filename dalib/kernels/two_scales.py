"""Lorenz's models with two scales, with one member in each lane."""

import numpy as np

from dalib.core.types import Floats
from dalib.kernels.compiler import inner, kernel
from dalib.kernels.lanes import LANES, lane_table, load, muladd, splat, store
from dalib.kernels.stepping import into_lanes, out_of_lanes, runge_kutta


@inner
def _on(j: int, n: int) -> int:
    """The place on a circle, from less than one turn away."""
    return j + n if j < 0 else j - n if j >= n else j


@inner
def _slow_and_fast(x: Floats, parameters: Floats, out: Floats) -> None:
    n, (forcing, h, b, c) = int(parameters[0]), parameters[1:5]
    m = len(x) - n
    each = m // n
    for i in range(n):
        slow, fast = load(x, i), splat(0.0)
        for j in range(i * each, (i + 1) * each):
            gradient = load(x, n + _on(j - 1, m)) - load(x, n + _on(j + 2, m))
            own, carried = load(x, n + j), gradient * load(x, n + _on(j + 1, m))
            store(out, n + j, c * (b * carried - own + h / b * slow))
            fast = fast + own
        carried = (load(x, _on(i + 1, n)) - load(x, _on(i - 2, n))) * load(x, _on(i - 1, n))
        store(out, i, carried - slow + forcing - h * c / b * fast)


@inner
def _running_mean(table: Floats, source: int, target: int, n: int, width: int) -> None:
    """Of n rows from `source` on. With an even width, the two ends count half."""
    half, total = width // 2, splat(0.0)
    for i in range(-half, half + 1):
        total = total + load(table, source + _on(i, n))
    for j in range(n):
        first, last = load(table, source + _on(j - half, n)), load(table, source + _on(j + half, n))
        store(table, target + j, (total - (1 - width % 2) / 2 * (first + last)) * (1 / width))
        total = total + (load(table, source + _on(j + half + 1, n)) - first)


@inner
def _model_three(z: Floats, parameters: Floats, out: Floats) -> None:
    """The weights of the smoothing follow the parameters. `out` has room for four more states."""
    n, width, (forcing, b, c) = len(z), int(parameters[0]), parameters[1:4]
    X, Y, W, products = n, 2 * n, 3 * n, 4 * n
    for j in range(n):
        smooth = parameters[4] * load(z, j)
        for i in range(1, len(parameters) - 4):
            pair = load(z, _on(j - i, n)) + load(z, _on(j + i, n))
            smooth = muladd(pair, parameters[4 + i], smooth)
        store(out, X + j, smooth)
        store(out, Y + j, load(z, j) - smooth)
    _running_mean(out, X, W, n, width)
    for j in range(n):
        store(
            out, products + j, load(out, W + _on(j - width, n)) * load(out, X + _on(j + width, n))
        )
    _running_mean(out, products, 0, n, width)
    for j in range(n):
        back2, back, on = _on(j - 2, n), _on(j - 1, n), _on(j + 1, n)
        large = load(out, j) - load(out, W + _on(j - 2 * width, n)) * load(
            out, W + _on(j - width, n)
        )
        small = (load(out, Y + on) - load(out, Y + back2)) * load(out, Y + back)
        mixed = load(out, Y + back) * load(out, X + on) - load(out, Y + back2) * load(out, X + back)
        damping = load(out, X + j) + b * load(out, Y + j)
        store(out, j, large + b * b * small + c * mixed - damping + forcing)


@kernel
def integrate(states: Floats, parameters: Floats, dt: float, steps: int, of_2005: bool) -> Floats:
    k, n = states.shape
    x, advanced = lane_table(n), np.empty_like(states)
    room = lane_table(5 * n), lane_table(n), lane_table(n)
    for first in range(0, k, LANES):
        into_lanes(states, first, x)
        for _ in range(steps):
            if of_2005:
                runge_kutta(_model_three, x, parameters, dt, room)
            else:
                runge_kutta(_slow_and_fast, x, parameters, dt, room)
        out_of_lanes(x, advanced, first)
    return advanced
