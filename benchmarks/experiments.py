"""A twin experiment against DAPPER, and a sweep on one worker and on two."""

import json
import os
import subprocess
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from statistics import median

from assimd import Client
from benchmarks.timing import Line, medians, ratio, seconds
from dalib.experiments.presets import presets
from tests.support.server import Server

DAPPER = Path(__file__).parents[1] / ".venv-dapper" / "bin" / "python"
SWEEP = {
    "model": "lorenz96",
    "cycles": 2000,
    "seed": 1,
    "filters": [{"method": "letkf", "localization": {"radius": 15}}],
    "sweep": {"inflation.prior": [1.02, 1.04, 1.07, 1.1], "ensemble_size": [8, 10, 14, 20]},
}


def _against_dapper(client: Client, folder: str) -> Line:
    """Ours is a whole job over HTTP, with its truth and scores. DAPPER's is the cycling alone."""
    request = presets()["sakov-oke-lorenz96"]["request"]
    letkf = [row for row in request["filters"] if row["label"] == "LETKF"]
    request = request | {"filters": letkf, "cycles": 20_000, "repeats": 1}
    command = [DAPPER, Path(__file__).with_name("dapper_cycle.py")]
    env = os.environ | {"OPENBLAS_NUM_THREADS": "1", "MPLBACKEND": "agg", "HOME": folder}
    runs, ours, theirs = [], [], []
    for _ in range(3):
        ours.append(seconds(lambda: runs.extend(client.experiment(**request)["runs"])))
        printed = subprocess.run(command, env=env, capture_output=True, check=True, cwd=folder)
        per_cycle, rmse = json.loads(printed.stdout.splitlines()[-1])
        theirs.append(per_cycle)
    name = "Lorenz-96 LETKF cycle: DAPPER / assimd"
    line = ratio(name, median(theirs), median(ours) / request["cycles"], at_least=25)
    line.detail += f"; RMSE {rmse:.3f} and {runs[0]['rmse_time_mean']:.3f}"
    return line


def measure() -> Iterator[Line]:
    with (
        tempfile.TemporaryDirectory() as folder,
        Server(f"{folder}/1", "--workers", "1", "--threads", "1") as first,
        Server(f"{folder}/2", "--workers", "2", "--threads", "1") as second,
        Client(first.url) as one,
        Client(second.url) as two,
    ):
        times = medians(*(partial(client.experiment, **SWEEP) for client in (one, two)), rounds=3)
        yield ratio("sweep of 16: one worker / two", *times, at_least=1.6)
        if DAPPER.exists():
            yield _against_dapper(one, folder)
        else:
            print("  No DAPPER. docs/performance.md says how to install it.")
