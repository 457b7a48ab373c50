"""One run of the model in one folder, which takes effect once however often it is begun.

The job that makes it may outlive the command, so it keeps its own books. The file `status` is locked
while the model runs, and is empty until a run has succeeded. `copy` has the restart as it was before.

This module is sent to the job by value, and imports little, so that a job starts quickly.
"""

import ctypes
import fcntl
import filecmp
import json
import os
import shlex
import shutil
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import psutil

_PR_SET_CHILD_SUBREAPER = 36
_GRACE = 5  # seconds for a process to end by itself


def end_processes(processes: list[psutil.Process]) -> None:
    for number in (signal.SIGTERM, signal.SIGKILL):
        for process in processes:
            with suppress(psutil.Error):
                process.send_signal(number)
        _, processes = psutil.wait_procs(processes, _GRACE)


def _flush(paths: Iterable[Path]) -> None:
    for path in paths:
        with path.open("rb") as file:
            os.fsync(file.fileno())


def _files(folder: Path, names: Iterable[str] = (".",)) -> set[str]:
    """Return those of the names that are files, and the files in those that are folders."""
    inner = (path for name in names for path in (folder / name).rglob("*") if not path.is_symlink())
    paths = filter(Path.is_file, [*inner, *(folder / name for name in names)])
    return {str(path.relative_to(folder)) for path in paths}


def _states(folder: Path) -> dict[str, tuple[int, int]]:
    states = {}
    for name in _files(folder):
        with suppress(FileNotFoundError):
            states[name] = (status := (folder / name).stat()).st_size, status.st_mtime_ns
    return states


def _copy(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    shutil.copy2(source, target)
    _flush([target])


@dataclass(frozen=True)
class Step:
    """All paths are absolute."""

    name: str  # as the user knows the folder
    folder: Path
    restarts: list[str]  # within the folder
    written: list[str] | None  # what the run before changed there, if there was one
    command: list[str]
    minutes: float | None
    books: Path  # the folder of `status` and `copy`
    log: Path
    aside: Path  # for the files that a failed run has changed

    @property
    def status(self) -> Path:
        return self.books / "status"

    @property
    def _copy(self) -> Path:
        return self.books / "copy"

    def outcome(self) -> list[str] | None:
        """Return the files that the run has changed, or None unless it has succeeded."""
        with suppress(ValueError):
            return json.loads(self.status.read_bytes())
        return None

    def note(self, text: str) -> None:
        with self.log.open("a", errors="replace") as log:
            print(f"assimd: {text}", file=log)

    @contextmanager
    def _locked(self, wait: bool) -> Iterator[IO[bytes]]:
        """The model inherits the lock, so it holds for as long as anything of a killed job lives."""
        with self.status.open("r+b", buffering=0) as status:
            fcntl.flock(status, fcntl.LOCK_EX | fcntl.LOCK_NB * (not wait))
            try:
                yield status
            finally:
                fcntl.flock(status, fcntl.LOCK_UN)

    def _keep(self) -> None:
        """Copy the restart. A model's state may also lie in files that are not analysed."""
        others = _files(self.folder) if self.written is None else _files(self.folder, self.written)
        shutil.rmtree(draft := self.books / "draft", ignore_errors=True)
        draft.mkdir()
        for name in _files(self.folder, self.restarts) | others:
            _copy(self.folder / name, draft / name)
        draft.rename(self._copy)

    def _is_as_copied(self, name: str) -> bool:
        pair = self.folder / name, self._copy / name
        filecmp.clear_cache()
        return all(map(Path.is_file, pair)) and filecmp.cmp(*pair, shallow=False)

    def _put_back(self) -> None:
        """Undo a run that has not succeeded. What it has made of the files is kept aside."""
        if not self._copy.exists():
            return
        restarts = _files(self._copy, self.restarts) | _files(self.folder, self.restarts)
        for name in sorted(restarts | _files(self._copy)):
            path = (self.folder / name).resolve()
            # Before the first success, nothing shows that a file which is gone was the model's.
            is_wanted = path.exists() or name in restarts or self.written is not None
            if self._is_as_copied(name) or not is_wanted:
                continue
            if path.is_file():
                _copy(path, self.aside / name)
                self.note(f"{name!r} is put back. As the run left it, it is in {self.aside}.")
            if (self._copy / name).exists():
                _copy(self._copy / name, path)
            else:  # a new part of a Zarr store
                path.unlink()
        shutil.rmtree(self.books / "draft", ignore_errors=True)
        shutil.rmtree(self._copy.rename(self.books / "draft"))

    def settle(self) -> bool:
        """Undo a run that was cut short. Return False, with nothing done, while one is going on."""
        with suppress(BlockingIOError), self._locked(wait=False):
            if self.outcome() is None:
                self._put_back()
            return True
        return False

    def _run(self, status: IO[bytes]) -> str:
        stopped: list[int] = []  # a model may answer a signal with a restart of half way, and 0
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda number, _: stopped.append(number))
        if sys.platform == "linux":  # so that its processes are found when their parent is gone
            ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1)
        deadline = time.monotonic() + 60 * (self.minutes or float("inf"))
        with self.log.open("ab") as log:
            model = subprocess.Popen(
                self.command,
                cwd=self.folder,
                env=os.environ | {"PWD": str(self.folder)},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                pass_fds=[status.fileno()],
            )
        self.note(f"process {model.pid} on {socket.gethostname()}: {shlex.join(self.command)}")
        while (code := model.poll()) is None and not stopped and time.monotonic() < deadline:
            time.sleep(0.02)
        if code == 0 and not stopped:
            return ""
        end_processes(psutil.Process().children(recursive=True))
        if stopped:
            return "was stopped from outside"
        if code is None:
            return f"took over {self.minutes:g} minutes"
        return f"ended with the code {code}" if code > 0 else f"was killed by signal {-code}"

    def _fault(self) -> str:
        """Return what is wrong with the restart of a model that reports success."""
        for name in self.restarts:
            if not any((self.folder / file).stat().st_size for file in _files(self.folder, [name])):
                return f"left {name!r} missing or empty"
        if all(map(self._is_as_copied, _files(self.folder, self.restarts))):
            return f"left {self.restarts[0]!r} as it was, but must put its new restart there"
        return ""

    def advance(self, devices: str | None) -> str:
        """Run the model, unless that has been done. Return what it did if it failed, and else "".

        `devices` is the command's own CUDA_VISIBLE_DEVICES, which submitit empties in a local job.
        """
        signal.signal(signal.SIGTERM, signal.SIG_DFL)  # submitit would pass it by
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGINT])
        if os.environ.get("SUBMITIT_EXECUTOR") == "local":
            del os.environ["CUDA_VISIBLE_DEVICES"]
            os.environ.update({} if devices is None else {"CUDA_VISIBLE_DEVICES": devices})
        try:
            with self._locked(wait=True) as status:
                if self.outcome() is not None:
                    return ""
                self._put_back()
                self._keep()
                before = _states(self.folder)
                if failure := self._run(status) or self._fault():
                    return failure
                written = sorted(name for name, _ in _states(self.folder).items() - before.items())
                _flush(self.folder / name for name in _files(self.folder, self.restarts))
                status.truncate()
                status.write(json.dumps(written).encode())
                os.fsync(status.fileno())
                return ""
        except OSError as error:
            return f"could not be run: {error}"
