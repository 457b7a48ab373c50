"""10,000 jobs on an imitated cluster, whose parts are killed, suspended and cut off. Needs root.

A gateway and three workers each run in a network namespace, and see the data directory through a
bindfs mount of their own, which keeps names and attributes for 30 s. Every 2 to 10 s one part
suffers a fault, for up to 40 s. Each result must have the bytes of an undisturbed run. It ends
within an hour.
"""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.timing import Line
from tests.support.cluster import run_cluster

JOBS = 10_000


def measure() -> Iterator[Line]:
    with tempfile.TemporaryDirectory() as folder:
        began = time.monotonic()
        found = run_cluster(Path(folder), JOBS, seed=1, seconds=3600)
    yield Line(f"seconds for {JOBS:,} jobs", time.monotonic() - began)
    yield Line("faults", sum(found["faults"].values()), str(found["faults"]))
    for name in ("failed", "litter"):
        yield Line(name, len(found[name]), " ".join(found[name][:3]), at_most=0)
    for name in ("lost", "doubled", "wrong"):
        yield Line(name, found[name], at_most=0)
