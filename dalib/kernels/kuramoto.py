"""The Kuramoto-Sivashinsky equation by ETD-RK4, with one member in each lane.

A complex number takes two rows. `circle` (n / 2 + 1, 2) has the cosines and sines of 2 pi j / n.
The even and odd values are transformed together, as the two parts of n / 2 complex numbers.
"""

import numpy as np

from dalib.core.types import Floats
from dalib.kernels import lanes
from dalib.kernels.compiler import inner, kernel
from dalib.kernels.lanes import LANES, load, store
from dalib.kernels.lorenz import into_lanes, out_of_lanes


@inner
def _complex(z: Floats, circle: Floats, sign: float) -> None:
    """In place, with no factor: Cooley and Tukey's butterflies, after reversing the bits."""
    m, other = len(circle) - 1, 0
    for i in range(m):
        if i < other:
            for part in range(2):
                kept = load(z, 2 * i + part)
                store(z, 2 * i + part, load(z, 2 * other + part))
                store(z, 2 * other + part, kept)
        bit = m >> 1
        while other & bit:
            other, bit = other ^ bit, bit >> 1
        other |= bit
    span, stride = 1, m
    while span < m:
        for j in range(span):
            cos, sin, a = circle[j * stride, 0], sign * circle[j * stride, 1], 2 * j
            while a < 2 * m:
                b = a + 2 * span
                re, im = load(z, b), load(z, b + 1)
                re, im = cos * re - sin * im, cos * im + sin * re
                store(z, b, load(z, a) - re)
                store(z, b + 1, load(z, a + 1) - im)
                store(z, a, load(z, a) + re)
                store(z, a + 1, load(z, a + 1) + im)
                a += 4 * span
        span, stride = 2 * span, stride >> 1


@inner
def _mix_mirrored(z: Floats, circle: Floats, sign: float, scale: float) -> None:
    """Between the waves of the complex numbers and those of the real ones, either way."""
    m = len(circle) - 1
    for j in range(m // 2 + 1):
        a, b, cos, sin = 2 * j, 2 * (m - j), sign * circle[j, 0], circle[j, 1]
        re, im = load(z, a) + load(z, b), load(z, a + 1) - load(z, b + 1)
        u, v = load(z, a) - load(z, b), load(z, a + 1) + load(z, b + 1)
        u, v = cos * v + sin * u, cos * u - sin * v
        store(z, a, scale * (re - u))
        store(z, a + 1, scale * (im + v))
        store(z, b, scale * (re + u))
        store(z, b + 1, scale * (v - im))


@inner
def to_waves(z: Floats, circle: Floats) -> None:
    """As `numpy.fft.rfft`, in place in n + 2 rows."""
    _complex(z, circle, -1.0)
    store(z, len(z) - 2, load(z, 0))
    store(z, len(z) - 1, load(z, 1))
    _mix_mirrored(z, circle, -1.0, 0.5)


@inner
def to_values(z: Floats, circle: Floats) -> None:
    """As `numpy.fft.irfft`."""
    _mix_mirrored(z, circle, 1.0, 1 / (len(z) - 2))
    _complex(z, circle, 1.0)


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
    v, z, a, total = lanes.zeros(rows), lanes.zeros(rows), lanes.zeros(rows), lanes.zeros(rows)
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
