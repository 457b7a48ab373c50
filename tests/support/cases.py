"""Small problems that many tests start from."""

import numpy as np


def smooth_ensemble(rng, members, points, length=0.2):
    """Members that are smooth functions of the points (n, d)."""
    waves = rng.standard_normal((members, 12, points.shape[1])) / length
    phases = rng.uniform(0, 2 * np.pi, (members, 12, 1))
    return np.cos(waves @ points.T + phases).sum(axis=1) / 6**0.5


def covariance(rng, size):
    factor = rng.standard_normal((size, size + 3))
    return factor @ factor.T / size + 0.1 * np.eye(size)


def small_request(seed=0, members=12, size=16):
    rng = np.random.default_rng(seed)
    states = 5 + smooth_ensemble(rng, members + 1, np.linspace(0, 1, size)[:, None])
    index = np.arange(0, size, 3)
    return {
        "background": states[1:],
        "observations": states[0, index] + 0.5 * rng.standard_normal(len(index)),
        "obs_index": index,
        "R": 0.25,
    }


def warning_codes(diagnostics):
    return {warning["code"] for warning in diagnostics["warnings"]}


SMALLEST = {"background": [[-1], [0], [1]], "observations": [1], "obs_std": 2}
ENDLESS = {"model": "lorenz96", "cycles": 300_000}
