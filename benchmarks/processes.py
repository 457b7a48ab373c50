"""Whole processes and servers on chosen cores, with their peak memory and the bytes that they write."""

import compileall
import os
import shutil
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from tests.support.server import Server, family
from workers.store.directory import DataDirectory
from workers.store.users import LOCAL_USER, Roots

CORES = sorted(os.sched_getaffinity(0))
# A child of the benchmark would count that one's memory as its own first peak.
_LAUNCH = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
written = dict(line.split() for line in open("/proc/self/io"))["wchar:"]
print(f"\\n{resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss} {written}")
"""


class Process:
    """`peak` and `written` are the bytes of its last run."""

    def __init__(self, folder: Path, *command: str, cores: int = 1) -> None:
        self._folder, self._command, self.cores = folder, command, CORES[:cores]
        self.printed, self.peak, self.written = b"", 0, 0

    def reset(self) -> None:
        # ext4 would flush what replaces them.
        for earlier in (*self._folder.glob("out"), *self._folder.glob("analysis-*")):
            shutil.rmtree(earlier)

    def __call__(self) -> None:
        output = subprocess.check_output(
            [sys.executable, "-S", "-c", _LAUNCH, *self._command],
            cwd=self._folder,
            preexec_fn=lambda: os.sched_setaffinity(0, self.cores),
        )
        self.printed, _, figures = output.rstrip().rpartition(b"\n")
        kilobytes, self.written = map(int, figures.split())
        self.peak = 1024 * kilobytes


def compile_sources() -> None:
    """Do what an installation and its first runs would have done."""
    for package in ("assimd", "dalib", "workers"):
        compileall.compile_dir(Path(__file__).parents[1] / package, quiet=1)
    subprocess.run([sys.executable, "-m", "assimd", "compile"], check=True, capture_output=True)


def members_in(folder: Path) -> list[Path]:
    return sorted(folder.glob("mem*.nc"))


def table_in(folder: Path) -> Path:
    return next(folder.glob("obs.*"))


def analyse(folder: Path, *flags: str, cores: int = 1) -> Process:
    """`assimd analyse` of a workload's members and table."""
    files = (path.name for path in (*members_in(folder), table_in(folder)))
    return Process(folder, sys.executable, "-m", "assimd", "analyse", *files, *flags, cores=cores)


@contextmanager
def serving(root: Path, cores: int, fsync: bool = False) -> Iterator[Server]:
    """A server that may read below `root`, with a worker of one thread for each core."""
    folder, flags = root / f"server-{cores}-{fsync}", ("--workers", str(cores), "--threads", "1")
    Roots(DataDirectory.open(folder / "data")).grant(LOCAL_USER.name, root)
    with ExitStack() as stack:
        os.sched_setaffinity(0, CORES[:cores])
        try:
            server = stack.enter_context(Server(folder, *flags, retention_days=1e-4, fsync=fsync))
        finally:
            os.sched_setaffinity(0, CORES)
        yield server


def written_by(server: Server) -> int:
    """The bytes that all its processes have written so far, to files and to sockets."""
    return sum(process.io_counters().write_chars for process in family(server.process))
