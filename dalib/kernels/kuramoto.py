"""The Kuramoto-Sivashinsky equation by ETD-RK4, with one member in each lane."""

import numpy as np

from dalib.core.types import Floats
from dalib.kernels.compiler import inner, kernel
from dalib.kernels.fourier import to_values, to_waves
from dalib.kernels.lanes import LANES, lane_table, load, store
from dalib.kernels.stepping import into_lanes, out_of_lanes


@inner
def _advect(z: Floats, wavenumbers: Floats, circle: Floats) -> None:
    """The waves of u become those of -u u_x."""
    to_values(z, circle)
    for j in range(len(z) - 2):
        store(z, j, load(z, j) * load(z, j))
    to_waves(z, circle)
    for j in range(0, len(z), 2):
        re = load(z, j)
        store(z, j, 0.5 * wavenumbers[j] * load(z, j + 1))
        store(z, j + 1, -0.5 * wavenumbers[j] * re)


@kernel
def integrate(states: Floats, factors: Floats, circle: Floats, steps: int) -> Floats:
    """`factors` has a column for each row of the waves."""
    rows, advanced = states.shape[1] + 2, np.empty_like(states)
    k, whole, half, early = factors[0], factors[1], factors[2], factors[3]
    v, z, a, total = lane_table(rows), lane_table(rows), lane_table(rows), lane_table(rows)
    for first in range(0, len(states), LANES):
        into_lanes(states, first, v)
        to_waves(v, circle)
        for _ in range(steps):
            for j in range(rows):
                store(z, j, load(v, j))
                store(total, j, whole[j] * load(v, j))
            for stage in range(4):
                _advect(z, k, circle)
                for j in range(rows):
                    slope = load(z, j)
                    store(total, j, load(total, j) + factors[4 + stage, j] * slope)
                    store(z, j, half[j] * load(v, j) + early[j] * slope)
                    if stage == 0:  # what it adds to the last stage
                        store(a, j, half[j] * load(z, j) - early[j] * slope)
                    elif stage == 2:
                        store(z, j, load(a, j) + 2 * early[j] * slope)
            v, total = total, v
        to_values(v, circle)
        out_of_lanes(v, advanced, first)
    return advanced
