"""Lorenz's models and their time stepping, with one member in each lane."""

from collections.abc import Callable

import numpy as np

from dalib.core.types import Floats
from dalib.kernels import lanes
from dalib.kernels.compiler import inner, kernel
from dalib.kernels.lanes import LANES, less, load, muladd, splat, store, where

Tendency = Callable[[Floats, Floats, Floats], None]  # of the state and parameters, into the last


@inner
def into_lanes(states: Floats, first: int, x: Floats) -> None:
    for lane in range(LANES):
        for j in range(states.shape[1]):
            x[j, lane] = states[min(first + lane, len(states) - 1), j]


@inner
def out_of_lanes(x: Floats, states: Floats, first: int) -> None:
    for lane in range(min(LANES, len(states) - first)):
        for j in range(states.shape[1]):
            states[first + lane, j] = x[j, lane]


@inner
def runge_kutta(
    tendency: Tendency, x: Floats, parameters: Floats, dt: float, work: tuple[Floats, ...]
) -> None:
    slope, stage, total = work
    for j in range(len(x)):
        store(stage, j, load(x, j))
        store(total, j, load(x, j))
    for weight, ahead in ((1 / 6, 0.5), (1 / 3, 0.5), (1 / 3, 1.0), (1 / 6, 0.0)):
        tendency(stage, parameters, slope)
        for j in range(len(x)):
            store(total, j, muladd(load(slope, j), weight * dt, load(total, j)))
            store(stage, j, muladd(load(slope, j), ahead * dt, load(x, j)))
    for j in range(len(x)):
        store(x, j, load(total, j))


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
    """An implicit step by fixed-point iteration. A member for which that fails becomes NaN."""
    for j in range(len(x)):
        store(middle, j, load(x, j))
    moving = splat(1.0)
    for _ in range(100):
        _tendency(middle, parameters, slope)
        change, size = splat(0.0), splat(1.0)
        for j in range(len(x)):
            old = load(middle, j)
            new = where(moving, muladd(load(slope, j), dt / 2, load(x, j)), old)
            change, size = change + lanes.absolute(new - old), size + lanes.absolute(new)
            store(middle, j, new)
        moving = less(1e-13 * size, change)
        if not lanes.any(moving):
            break
    for j in range(len(x)):
        store(x, j, where(moving, np.nan, 2 * load(middle, j) - load(x, j)))


@kernel
def integrate(states: Floats, parameters: Floats, dt: float, steps: int, implicit: bool) -> Floats:
    k, n = states.shape
    x, slope, stage, total = lanes.zeros(n), lanes.zeros(n), lanes.zeros(n), lanes.zeros(n)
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
            y, carried = load(x, n + j), gradient * load(x, n + _on(j + 1, m))
            store(out, n + j, c * (b * carried - y + h / b * slow))
            fast = fast + y
        carried = (load(x, _on(i + 1, n)) - load(x, _on(i - 2, n))) * load(x, _on(i - 1, n))
        store(out, i, carried - slow + forcing - h * c / b * fast)


@inner
def _running_mean(table: Floats, source: int, target: int, n: int, width: int) -> None:
    """Average n rows from `source` on. With an even width, the two ends count half."""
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
        behind, ahead = load(out, W + _on(j - width, n)), load(out, X + _on(j + width, n))
        store(out, products + j, behind * ahead)
    _running_mean(out, products, 0, n, width)
    for j in range(n):
        back2, back, on = _on(j - 2, n), _on(j - 1, n), _on(j + 1, n)
        far, near = load(out, W + _on(j - 2 * width, n)), load(out, W + _on(j - width, n))
        large = load(out, j) - far * near
        small = (load(out, Y + on) - load(out, Y + back2)) * load(out, Y + back)
        mixed = load(out, Y + back) * load(out, X + on) - load(out, Y + back2) * load(out, X + back)
        damping = load(out, X + j) + b * load(out, Y + j)
        store(out, j, large + b * b * small + c * mixed - damping + forcing)


@kernel
def integrate_two_scales(
    states: Floats, parameters: Floats, dt: float, steps: int, of_2005: bool
) -> Floats:
    k, n = states.shape
    x, advanced = lanes.zeros(n), np.empty_like(states)
    work = lanes.zeros(5 * n), lanes.zeros(n), lanes.zeros(n)
    for first in range(0, k, LANES):
        into_lanes(states, first, x)
        for _ in range(steps):
            if of_2005:
                runge_kutta(_model_three, x, parameters, dt, work)
            else:
                runge_kutta(_slow_and_fast, x, parameters, dt, work)
        out_of_lanes(x, advanced, first)
    return advanced
