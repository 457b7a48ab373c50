"""500 jobs from 8 clients while processes are killed, and how soon a killed job runs again."""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from assimd import Client
from benchmarks.timing import Line
from tests.support.cases import ENDLESS
from tests.support.faults import run_with_faults
from tests.support.server import Server, SystemRedis, eventually


def _storm(name: str, folder: Path, redis: SystemRedis | None) -> Line:
    with Server(folder, "--workers", "2", *(["--redis-url", redis.url] if redis else [])) as server:
        killed = run_with_faults(server, jobs=500, clients=8, kills=25, seed=1, redis=redis)
    return Line(f"kills that 500 jobs came through, {name}", killed.total(), str(dict(killed)))


def _recovery(folder: Path) -> Iterator[Line]:
    with Server(folder, "--workers", "1", checkpoint_seconds=0.1) as server:
        with Client(server.url) as client:
            work = server.data_dir / "jobs" / client.submit("experiments", ENDLESS).id / "work"
        for name, word in (("child", "process.child"), ("worker", "process.worker"), ("all", "")):
            saved, began = eventually(lambda: next(work.glob("checkpoint-*"), None)), time.time()
            if word:
                for process in server.processes(word):
                    process.kill()
            else:
                server.kill_and_restart()
            eventually(lambda saved=saved, began=began: saved.stat().st_mtime > began + 0.5)
            yield Line(
                f"seconds until a job runs again, killed: {name}", time.time() - began, at_most=30
            )


def measure() -> Iterator[Line]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        yield from _recovery(folder / "recovery")
        yield _storm("embedded Valkey", folder / "embedded", None)
        with SystemRedis(folder) as redis:
            yield _storm("--redis-url", folder / "external", redis)
