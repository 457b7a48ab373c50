"""Twin experiments against DAPPER, and a sweep on one worker and on two.

assimd's time is that of a whole job over HTTP, and DAPPER's that of its cycling alone, each on one
core. DAPPER runs fewer cycles. docs/performance.md says how to install it.
"""

import json
import os
import subprocess
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from statistics import median
from typing import NamedTuple

import numpy as np

from assimd import Client
from benchmarks.timing import Line, medians, ratio, seconds
from dalib.experiments.presets import presets
from dalib.models import read_model
from tests.support.server import Server

DAPPER = Path(__file__).parents[1] / ".venv-dapper" / "bin" / "python"
SWEEP = {
    "model": "lorenz96",
    "cycles": 2000,
    "seed": 1,
    "filters": [{"method": "letkf", "localization": {"radius": 15}}],
    "sweep": {"inflation.prior": [1.02, 1.04, 1.07, 1.1], "ensemble_size": [8, 10, 14, 20]},
}


class Case(NamedTuple):
    preset: str
    label: str
    cycles: int
    setting: str  # DAPPER's
    dappers_cycles: int
    at_least: float


CASES = (
    Case("sakov-oke-lorenz96", "LETKF", 20_000, "Lorenz96.sakov2008", 1000, 25),
    Case("kuramoto-sivashinsky", "LETKF, 4", 10_000, "KS.bocquet2019", 1000, 10),
    Case("sakov-qg", "LETKF, 25", 200, "QG.sakov2008", 6, 10),
)


def _against_dapper(client: Client, folder: str, case: Case) -> Line:
    """Ours is a whole job over HTTP, with its truth and scores. DAPPER's is the cycling alone."""
    request = presets()[case.preset]["request"]
    (letkf,) = (row for row in request["filters"] if row["label"] == case.label)
    request = request | {"filters": [letkf], "cycles": case.cycles, "repeats": 1}
    rotates = isinstance(letkf["method"], dict)
    tuning = letkf["inflation"]["posterior"] ** 0.5, letkf["localization"]["radius"] / 3.64, rotates
    command = [DAPPER, Path(__file__).with_name("dapper_cycle.py"), case.setting]
    command += map(json.dumps, (case.dappers_cycles, letkf["ensemble_size"], *tuning))
    if case.preset == "sakov-qg":
        np.savez(states := f"{folder}/states.npz", sample=read_model("sakov_qg").climate().samples)
        command.append(states)
    env = os.environ | {"OPENBLAS_NUM_THREADS": "1", "MPLBACKEND": "agg", "HOME": folder}
    runs, ours, theirs = [], [], []
    for _ in range(3):
        ours.append(seconds(lambda: runs.extend(client.experiment(**request)["runs"])))
        printed = subprocess.run(command, env=env, capture_output=True, check=True, cwd=folder)
        per_cycle, rmse = json.loads(printed.stdout.splitlines()[-1])
        theirs.append(per_cycle)
    name = f"{case.preset}, an LETKF cycle: DAPPER / assimd"
    line = ratio(name, median(theirs), median(ours) / case.cycles, at_least=case.at_least)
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
        has_ocean = any(DAPPER.parents[1].glob("lib/*/site-packages/dapper/mods/QG/f90/py_mod*"))
        for case in CASES:
            if has_ocean if case.preset == "sakov-qg" else DAPPER.exists():
                yield _against_dapper(one, folder, case)
            else:
                print(f"  No DAPPER for {case.preset}. docs/performance.md says how to install it.")
