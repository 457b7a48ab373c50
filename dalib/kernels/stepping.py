"""What the compiled models share. Each has one member in each lane."""

from collections.abc import Callable

from dalib.core.types import Floats
from dalib.kernels.compiler import inner
from dalib.kernels.lanes import LANES, load, muladd, store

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
    tendency: Tendency,
    x: Floats,
    parameters: Floats,
    dt: float,
    room: tuple[Floats, Floats, Floats],
) -> None:
    slope, stage, total = room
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
