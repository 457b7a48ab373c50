"""Handles on a job and on a series at a server."""

import errno
import json
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import IO, Any
from urllib.parse import quote

from assimd.connection import HOLD, Connection, Sink
from assimd.encoding import decode_result, result_buffer
from assimd.errors import InvalidRequest, Unavailable, WaitTimeout, as_invalid_request
from dalib.core.progress import progress_bar
from dalib.files.patterns import result_format_of
from dalib.files.publishing.publisher import Publication

_ENDED = ("succeeded", "failed", "cancelled")


def table_format(path: Path) -> str:
    if path.suffix.lower() not in (".csv", ".json"):
        raise InvalidRequest(f"{path.name!r} must end in .csv or .json.")
    return path.suffix.lower()[1:]


@contextmanager
def _saved_as(path: Path) -> Iterator[IO[bytes]]:
    """A file to write, which takes the place of `path` only if the block succeeds."""
    if not path.parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(path.parent))
    with as_invalid_request(), Publication() as publication:
        (draft,) = publication.drafts([path])
        with draft.open("wb") as file:
            yield file


class _Handle:
    """What jobs and series have in common."""

    def __init__(self, connection: Connection, route: str, name: str) -> None:
        self._connection, self._path = connection, f"/v1/{route}/{quote(name, safe='')}"

    def plots(self) -> list[str]:
        """The names that `plot` takes."""
        return self._connection.get(f"{self._path}/plots")

    def plot(self, name: str, extension: str = "png") -> bytes:
        """Draw the plot `name` as a "png", "svg" or "pdf" image."""
        path = f"{self._path}/plots/{quote(f'{name}.{extension}', safe='')}"
        return self._connection.request("GET", path).content

    def delete(self) -> None:
        """Remove it from the server with its files, and stop what it still has running."""
        self._connection.request("DELETE", self._path, repeat=False)


class Series(_Handle):
    """The series of cycles with this `name`, from `Client.series`."""

    def __init__(self, connection: Connection, name: str) -> None:
        if not name.strip(".") or "/" in name:
            raise InvalidRequest(f"{name!r} cannot be the name of a series.")
        super().__init__(connection, "series", name)
        self.name = name

    def __repr__(self) -> str:
        return f"Series({self.name!r})"

    def info(self, last: int | None = None) -> dict[str, Any]:
        """Its `warnings`, and its `cycles` in order of time: all, or the `last` few."""
        return self._connection.get(self._path, last=last)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it to a .json `path`, or to a .csv with a row for each cycle, variable and level."""
        params = {"format": table_format(Path(path))}
        with _saved_as(Path(path)) as file:
            self._connection.request("GET", self._path, file, params=params)


class Job(_Handle):
    """The job with this `id`, from `Client.submit` or `Client.job`."""

    def __init__(
        self, connection: Connection, job_id: str, progress: bool | None, background: Any = None
    ) -> None:
        super().__init__(connection, "jobs", job_id)
        self.id, self._progress, self._background = job_id, progress, background

    def __repr__(self) -> str:
        return f"Job({self.id!r})"

    def info(self) -> dict[str, Any]:
        """The job as the server shows it now: `status`, `progress`, times and `error`."""
        return self._connection.get(self._path)

    def wait(self, timeout: float | None = None) -> dict[str, Any]:
        """Wait until the job ends, in whatever way, and return its `info`.

        After `timeout` seconds this raises `WaitTimeout`, and the job goes on.
        """
        deadline = time.monotonic() + (float("inf") if timeout is None else timeout)

        def hold(seconds: float) -> dict[str, Any]:
            seconds = max(min(seconds, deadline - time.monotonic()), 0)
            return self._connection.get(self._path, wait=seconds)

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
        """Wait for up to `timeout` seconds, and return the Analysis, Experiment or Result."""
        self.wait(timeout)
        with result_buffer() as file:
            download(self, "npz", file)
            return decode_result(file, self._background, partial(download, self, "netcdf"))

    def summary(self) -> dict[str, Any]:
        """Wait, and return the result without its arrays."""
        self.wait()
        return self._connection.get(f"{self._path}/result", arrays="")

    def save(self, path: str | os.PathLike[str], format: str | None = None) -> None:
        """Wait, and write the result to `path` in a `format` such as "summary".

        By default the suffix decides: .nc, .npz, .json, .csv for its table, or .zip for members.
        """
        with as_invalid_request():
            result_format = format or result_format_of(Path(path))
        self.wait()
        with _saved_as(Path(path)) as file:
            download(self, result_format, file)

    def delete_analysis(self) -> None:
        """Remove the analysed members from the server. Its diagnostics, fields and plots stay."""
        self._connection.request("DELETE", f"{self._path}/analysis")

    def cancel(self) -> dict[str, Any]:
        """Stop the job unless it has ended, and return its `info`."""
        return self._connection.request("POST", f"{self._path}/cancel").json()


def download(job: Job, result_format: str, into: Sink) -> None:
    job._connection.request("GET", f"{job._path}/result", into, params={"format": result_format})
