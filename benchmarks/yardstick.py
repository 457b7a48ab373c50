"""What stands in for EnKF-C: one decomposition for each column of `ocean`, and nothing else."""

import numba
import numpy as np


@numba.njit
def yardstick(count: int = 32_768) -> float:
    S, total = np.random.standard_normal((40, 70)), 0.0
    for _ in range(count):
        total += np.linalg.eigh(S @ S.T)[0][0]
    return total
