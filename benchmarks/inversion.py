"""An inversion of 1,000 observations for 20,000 unknowns, through the service."""

import tempfile
from collections.abc import Iterator
from functools import partial

import numpy as np

from assimd import Client
from benchmarks.timing import Line, medians
from tests.support.server import Server

PRIORS = (
    {"name": "gaussian", "mean": 1, "variance": 1},
    {"name": "exponential", "mean": 1},
    {"name": "bernoulli", "mass": 10, "probability": 0.1},
)


def measure() -> Iterator[Line]:
    rng = np.random.default_rng(0)
    stations, cells = rng.random((1000, 1, 2)), rng.random((20_000, 2))
    H = np.exp(-np.linalg.norm(stations - cells, axis=-1) / 0.03)
    observations = H @ (10.0 * (rng.random(20_000) < 0.1)) + rng.standard_normal(1000)
    with (
        tempfile.TemporaryDirectory() as folder,
        Server(folder, "--workers", "1", "--threads", "1") as server,
        Client(server.url) as client,
    ):
        stored = client.upload({"H": H})
        for prior in PRIORS:
            solve = partial(client.invert, stored, observations, obs_std=1, prior=prior)
            yield Line(f"seconds, {prior['name']} prior, one thread", medians(solve, rounds=1)[0])
