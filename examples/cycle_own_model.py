"""Cycle a model that the server knows nothing of: the Kuramoto-Sivashinsky equation.

The forecast runs here, and each analysis is one call. The adaptive inflation's state goes back in.
"""

import numpy as np

from assimd import Client

POINTS, LENGTH, DT = 64, 60.0, 0.05
WAVES = 2 * np.pi * np.fft.rfftfreq(POINTS, LENGTH / POINTS)
GROWTH = np.exp(DT * (WAVES**2 - WAVES**4))


def forecast(states: np.ndarray, steps: int) -> np.ndarray:
    """du/dt = -u u_x - u_xx - u_xxxx on a ring, with the linear terms integrated exactly."""
    spectrum = np.fft.rfft(states)
    for _ in range(steps):
        spectrum = GROWTH * (
            spectrum - 0.5j * DT * WAVES * np.fft.rfft(np.fft.irfft(spectrum) ** 2)
        )
    return np.fft.irfft(spectrum)


rng = np.random.default_rng(0)
noise = rng.standard_normal((22, POINTS))
truth, free, *members = forecast(noise - noise.mean(axis=1, keepdims=True), 2000)
index, factor, errors = np.arange(0, POINTS, 2), None, []

with Client() as client:
    for _ in range(120):
        truth, free = forecast(truth, 20), forecast(free, 20)
        result = client.analyse(
            forecast(np.array(members), 20),
            truth[index] + 0.5 * rng.standard_normal(len(index)),
            obs_index=index,
            obs_std=0.5,
            method="letkf",
            localization={"radius": 20, "period": POINTS},
            inflation={"prior": 1.05, "adaptive": True},
            inflation_factor=factor,
        )
        members, factor = result.analysis, result.inflation_factor
        errors.append([result.analysis_mean - truth, free - truth])

assimilating, alone = np.sqrt(np.square(errors[40:]).mean(axis=(0, 2)))
print(f"analysis RMSE {assimilating:.3f}; without observations RMSE {alone:.3f}")
