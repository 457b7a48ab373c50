"""A handle on a job at a server."""

import errno
import json
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import SpooledTemporaryFile
from typing import IO, Any
from urllib.parse import quote

from assimd.connection import HOLD, Connection
from assimd.encoding import as_analysis, read_result
from assimd.errors import InvalidRequest, Unavailable, WaitTimeout, as_invalid_request
from dalib import Experiment, Result
from dalib.core.progress import progress_bar
from dalib.files.publishing.publisher import Publication

_ENDED = ("succeeded", "failed", "cancelled")
_FORMATS = {
    ".json": "json",
    ".npz": "npz",
    ".nc": "netcdf",
    ".nc4": "netcdf",
    ".csv": "csv",
    ".zip": "members",
}


def format_of_name(path: Path) -> str:
    if path.suffix.lower() not in _FORMATS:
        raise InvalidRequest(f"{path.name!r} must end in one of {', '.join(_FORMATS)}.")
    return _FORMATS[path.suffix.lower()]


@contextmanager
def saved_as(path: Path) -> Iterator[IO[bytes]]:
    """A file to write, which takes the place of `path` only if the block succeeds."""
    if not path.parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(path.parent))
    with as_invalid_request(), Publication() as publication:
        (draft,) = publication.drafts([path])
        with draft.open("wb") as file:
            yield file


def result_buffer() -> IO[bytes]:
    return SpooledTemporaryFile(max_size=1 << 28)


def decode_result(file: IO[bytes], background: Any) -> Any:
    arrays, document = read_result(file)
    if "diagnostics" not in document:
        return Experiment(document | arrays)
    if "analysis" in arrays or "written" in document["provenance"]:
        return as_analysis(arrays, document, background)
    return Result(arrays, document["diagnostics"], document["provenance"])


class Job:
    """Made by a Client. Its methods raise the errors of `assimd.errors`."""

    def __init__(
        self, connection: Connection, job_id: str, progress: bool | None, background: Any = None
    ) -> None:
        self.id = job_id
        self._connection, self._progress, self._background = connection, progress, background
        self._path = f"/v1/jobs/{quote(job_id, safe='')}"

    def __repr__(self) -> str:
        return f"Job({self.id!r})"

    def info(self) -> dict[str, Any]:
        """The job as the server shows it now: `status`, `progress`, times and `error`."""
        return self._connection.request("GET", self._path).json()

    def wait(self, timeout: float | None = None) -> dict[str, Any]:
        """Wait until the job ends, in whatever way, and return its `info`."""
        deadline = time.monotonic() + (float("inf") if timeout is None else timeout)

        def hold(seconds: float) -> dict[str, Any]:
            seconds = max(min(seconds, deadline - time.monotonic()), 0)
            return self._connection.request("GET", self._path, params={"wait": seconds}).json()

        info = hold(1)
        if info["status"] not in _ENDED:
            with progress_bar(self._progress) as show:
                while info["status"] not in _ENDED:
                    if time.monotonic() >= deadline:
                        raise WaitTimeout(f"The job {self.id} is still {info['status']}.")
                    show(info["progress"], info["status"])
                    if timeout is None:
                        with suppress(Unavailable):  # `hold` has the patience for that
                            for event in self._events():
                                show(event["progress"], event["status"])
                    info = hold(1 if timeout is not None else HOLD)
        return info

    def _events(self) -> Iterator[dict[str, Any]]:
        with self._connection.stream("GET", f"{self._path}/events") as response:
            for line in response.iter_lines():
                if line.startswith("data:"):
                    yield json.loads(line.removeprefix("data:"))

    def result(self, timeout: float | None = None) -> Any:
        """Wait, and return a Result, or a dict for an experiment."""
        self.wait(timeout)
        with result_buffer() as file:
            self._connection.request("GET", f"{self._path}/result", file, params={"format": "npz"})
            return decode_result(file, self._background)

    def summary(self) -> dict[str, Any]:
        """Wait, and return the result without its arrays."""
        self.wait()
        return self._connection.request("GET", f"{self._path}/result", params={"arrays": ""}).json()

    def save(self, path: str | os.PathLike[str], format: str | None = None) -> None:
        """Wait, and write the result in a format such as "summary", or as the name says.

        That is .nc, .npz, .json, .csv for its table, or .zip for its member files.
        """
        result_format = format or format_of_name(Path(path))
        self.wait()
        with saved_as(Path(path)) as file:
            download(self, result_format, file)

    def plots(self) -> list[str]:
        return self._connection.request("GET", f"{self._path}/plots").json()

    def plot(self, name: str, extension: str = "png") -> bytes:
        path = f"{self._path}/plots/{quote(f'{name}.{extension}', safe='')}"
        return self._connection.request("GET", path).content

    def cancel(self) -> dict[str, Any]:
        return self._connection.request("POST", f"{self._path}/cancel").json()

    def delete(self) -> None:
        self._connection.request("DELETE", self._path, repeat=False)


def download(
    job: Job, result_format: str, into: IO[bytes] | Callable[[Iterator[bytes]], None]
) -> None:
    """A finished job's result goes to a file, or piece by piece to a function."""
    job._connection.request("GET", f"{job._path}/result", into, params={"format": result_format})
