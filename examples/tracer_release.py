"""Locate a steady leak of tracer from 24 stations, with a Gaussian and a positive prior.

The model is advection, diffusion and loss on a grid. The stations measure under eight winds: under
one wind alone, small releases beside the stations would fit as well as the true one, and the
positive prior would prefer them. It writes tracer_release.png.
"""

import numpy as np
from matplotlib.figure import Figure
from scipy import sparse
from scipy.sparse.linalg import splu

from assimd import Client

ROWS, COLUMNS = 30, 45
DIFFUSION, LOSS = 0.6, 0.01  # in cells and steps
stations = np.arange(ROWS * COLUMNS).reshape(ROWS, COLUMNS)[3::7, 3::7].ravel()


def transport(size: int, wind: float) -> sparse.sparray:
    """Upwind advection and diffusion along one axis, with clean air beyond both ends."""
    return sparse.diags_array(
        [-max(wind, 0) - DIFFUSION, abs(wind) + 2 * DIFFUSION, min(wind, 0) - DIFFUSION],
        offsets=[-1, 0, 1],
        shape=(size, size),
    )


def footprints(direction: float) -> np.ndarray:
    """Row i says how a release in each cell shows at station i: one adjoint run for each."""
    east, north = transport(COLUMNS, np.cos(direction)), transport(ROWS, np.sin(direction))
    model = sparse.kronsum(east, north) + LOSS * sparse.eye_array(ROWS * COLUMNS)
    return splu(sparse.csc_array(model.T)).solve(np.eye(ROWS * COLUMNS)[:, stations]).T


H = np.vstack([footprints(direction) for direction in np.arange(8) * np.pi / 4])
truth = np.zeros((ROWS, COLUMNS))
truth[12, 14] = 100
observations = H @ truth.ravel() + np.random.default_rng(0).normal(0, 0.05, len(H))

# Both priors have the mean and variance of one release of 100 in an unknown cell.
chance = 1 / truth.size
priors = {
    "Gaussian": {"name": "gaussian", "mean": 100 * chance, "variance": 100**2 * chance},
    "positive": {"name": "bernoulli", "mass": 100, "probability": chance},
}
figure = Figure(figsize=(10, 3.8), layout="constrained")
with Client() as client:
    for axes, (name, prior) in zip(figure.subplots(1, 2), priors.items(), strict=True):
        result = client.invert(H, observations, obs_std=0.05, prior=prior, truth=truth)
        row, column = np.unravel_index(result.estimate.argmax(), truth.shape)
        scores = result.diagnostics
        peak = f"peak at row {row}, column {column}"
        print(f"{name} prior: {peak}; RMSE {scores['rmse']:.3f}; rho {scores['rho']:.2f}")
        top = np.abs(result.estimate).max()
        figure.colorbar(
            axes.imshow(result.estimate, origin="lower", cmap="RdBu_r", vmin=-top, vmax=top),
            label="release",
        )
        axes.plot(stations % COLUMNS, stations // COLUMNS, "k^", markersize=3, label="stations")
        axes.plot(
            14, 12, "o", markersize=12, markerfacecolor="none", color="green", label="true source"
        )
        axes.set(title=f"{name} prior", xlabel="cells east", ylabel="cells north")
figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2)
figure.savefig("tracer_release.png")
