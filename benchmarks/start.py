"""A newcomer's wait: from a fresh checkout to the demo's analysis, beside the release's."""

import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.timing import Line, ratio
from workers.process.spawning import spawn

RELEASE = "bc64e8a"
_ROOT = Path(__file__).parents[1]
_OF_THIS_INSTALLATION = ("ASSIMD_", "NUMBA_", "PYTHONPATH", "VENV", "VIRTUAL_ENV", "XDG_CACHE_HOME")


def _new_account(home: Path) -> dict[str, str]:
    """An environment with empty caches, which finds Python and the packages as this one does."""
    kept = {k: v for k, v in os.environ.items() if not k.startswith(_OF_THIS_INSTALLATION)}
    python = Path(sys.executable).resolve()
    caches = {f"{name}_CACHE_DIR": str(home / name) for name in ("PIP", "UV")}
    settings = os.environ.get("XDG_CONFIG_HOME", str(Path.home() / ".config"))  # pip's among them
    return kept | caches | {"HOME": str(home), "XDG_CONFIG_HOME": settings, "PYTHON": str(python)}


def seconds_to_demo(commit: str) -> float:
    with tempfile.TemporaryDirectory() as folder:
        checkout, home, log = (Path(folder, name) for name in ("checkout", "home", "log"))
        checkout.mkdir()
        home.mkdir()
        archive = subprocess.check_output(["git", "archive", commit], cwd=_ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=checkout, check=True)
        command, began = ["scripts/serve", "--demo", "--port", "0"], time.perf_counter()
        with log.open("w") as out:
            server = spawn(command, cwd=checkout, env=_new_account(home), stdout=out, stderr=out)
        try:
            while "\nDemo: " not in (text := log.read_text()):
                is_late = time.perf_counter() - began > 1800
                if server.poll() is not None or "The demo failed" in text or is_late:
                    raise RuntimeError(f"The demo of {commit} gave no analysis:\n{text}")
                time.sleep(0.1)
            return time.perf_counter() - began
        finally:
            if server.poll() is None:
                os.killpg(server.pid, signal.SIGTERM)  # the group holds an installer, if one runs
            server.wait()


def measure() -> Iterator[Line]:
    now, release = seconds_to_demo("HEAD"), seconds_to_demo(RELEASE)
    yield ratio("a new machine's first analysis / the release's", now, release, at_most=0.4)
