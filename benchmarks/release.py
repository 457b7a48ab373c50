"""This checkout against the last release, each in a process of its own, timed in turns."""

import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.timing import Line, medians, ratio
from benchmarks.workloads import grid
from dalib.experiments.presets import presets

RELEASE = "920aff3"
ROOT = Path(__file__).parents[1]

# It uses only names that both versions have.
_RUNNER = """
import pickle, sys
import numpy as np
import dalib
from dalib.experiments import read_study
from dalib.experiments.study import Monitor

with open(sys.argv[1], "rb") as file:
    work = pickle.load(file)
for name in sys.stdin:
    if name.strip() == "grid":
        dalib.analyse(**work["grid"], threads=1)
    else:
        with np.errstate(all="ignore"):
            read_study(work["cycle"]).run_unit(0, Monitor())
    print(dalib.__file__, flush=True)
"""


@contextmanager
def _version(tree: Path, work: Path) -> Iterator[Callable[[str], None]]:
    env = os.environ | {"PYTHONPATH": str(tree), "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-W", "ignore", "-c", _RUNNER, str(work)]
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=tree, env=env, **pipes) as process:
        os.sched_setaffinity(process.pid, {max(os.sched_getaffinity(0))})  # cores differ in speed

        def run(name: str) -> None:
            print(name, file=process.stdin, flush=True)
            assert process.stdout.readline().startswith(str(tree))

        yield run


def measure() -> Iterator[Line]:
    preset = presets()["sakov-oke-lorenz96"]["request"]
    letkf = [row for row in preset["filters"] if row["label"] == "LETKF"]
    cycle = preset | {"filters": letkf, "cycles": 2000, "repeats": 1}
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(
            ["git", "archive", RELEASE], cwd=ROOT, capture_output=True, check=True
        )
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        (work := Path(folder) / "work").write_bytes(pickle.dumps({"grid": grid(), "cycle": cycle}))
        with _version(ROOT, work) as ours, _version(Path(folder), work) as released:
            for name, shown in (("grid", "grid"), ("cycle", "2,000 Lorenz-96 LETKF cycles")):
                times = medians(partial(ours, name), partial(released, name), rounds=61)
                yield ratio(f"{shown}: this checkout / {RELEASE}", *times, at_most=1)
