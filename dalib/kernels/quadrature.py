"""The inverse square root as a short sum of shifted inverses: Hale, Higham and Trefethen (2008)."""

import numpy as np

from dalib.core.types import Floats


def inverse_root_poles(condition: float) -> tuple[Floats, Floats]:
    """Shifts s and weights w with sum w / (x + s) = x^(-1/2) on [1, condition], to 1e-11.

    This is their method 3. Jacobi's functions are found by the arithmetic-geometric mean,
    since scipy.special is slow to load.
    """
    count = int(np.ceil(1.36 * (np.log(condition) + 3)))
    a, b, ratios = 1.0, condition**-0.5, []
    for _ in range(10):
        ratios.append((a - b) / (a + b))
        a, b = (a + b) / 2, (a * b) ** 0.5
    angle = 2.0**10 * np.pi / 2 * (np.arange(count) + 0.5) / count
    for ratio in reversed(ratios):
        angle = (angle + np.arcsin(ratio * np.sin(angle))) / 2
    sn, cn = np.sin(angle), np.cos(angle)
    dn = np.sqrt(cn**2 + sn**2 / condition)
    return (sn / cn) ** 2, dn / (a * count * cn**2)
