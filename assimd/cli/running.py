"""Run a job for a command, at a server or in this process, and save what was asked for."""

import glob
import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from assimd import AssimdError, Client, InvalidRequest, Job
from assimd.cli.display import printing
from assimd.cli.options import read_settings
from assimd.client import cancelled_on_interrupt
from assimd.job import download
from dalib.files.labelled import is_path
from dalib.files.patterns import result_format_of
from dalib.files.publishing.publisher import Publication
from dalib.files.saving import Output, Outputs, PlotFiles, Savable
from dalib.formats.members.archive import extract_members, increment_names
from dalib.formats.sniffing import format_of

Files = list[tuple[str, Path]]  # each with its role
Show = Callable[[dict[str, Any]], None]  # prints a result, which has no arrays


class RemoteResult:
    """A job's result, for which it waits. The paths that it writes are drafts."""

    def __init__(self, job: Job) -> None:
        self.job, self._document = job, job.summary()
        self.plots, self.plot = job.plots, job.plot

    def summary(self) -> dict[str, Any]:
        return self._document

    def save(self, path: Path, format: str | None = None) -> None:
        with path.open("wb") as file:
            download(self.job, format or result_format_of(path), file)

    def write_members(self, paths: Sequence[Path], increments: bool = False) -> None:
        files = self._document["layout"]["files"]
        names = increment_names(files) if increments else [file["name"] for file in files]
        extract = partial(extract_members, targets=dict(zip(names, paths, strict=True)))
        download(self.job, "increments" if increments else "members", extract)


def _by_path(paths: list[Path]) -> object:
    """Return a reference to the files. Files of arrays are sent all the same."""
    if any(format_of(path) in ("npy", "npz", "json") for path in paths):
        return paths
    return {"path": [str(path.absolute()) for path in paths]}


def _named_by(option: str, value: Any) -> list[Path]:
    """The files that an option names, as text or as {"path": ...} for the server to read."""
    paths: list[Path] = []
    for item in value if isinstance(value, list) else [value]:
        if is_path(option, item):
            paths.append(Path(item))
        elif isinstance(item, dict):
            texts = item.get("path", [])
            for text in map(str, texts if isinstance(texts, list) else [texts]):
                paths += map(Path, sorted(glob.glob(text) or glob.glob(glob.escape(text))))  # noqa: PTH207
    return paths


def kept_series(data_dir: Path | None) -> list[Path]:
    """What `--local` reads of a data directory."""
    return [read_settings(data_dir=data_dir).data_dir / name for name in ("format.json", "series")]


@contextmanager
def _ended_as_by_ctrl_c() -> Iterator[None]:
    """A scheduler's SIGTERM then undoes what is half written."""
    before = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


@contextmanager
def publishing(publication: Publication) -> Iterator[None]:
    with _ended_as_by_ctrl_c(), publication:
        yield


@dataclass(frozen=True)
class Order:
    """What a command was asked to do. `spec_files` are those that its `spec` was read from."""

    kind: str
    route: str
    files: Files
    spec: dict[str, Any]
    spec_files: list[Path]
    outputs: list[Output]
    plots: PlotFiles
    url: str | None
    label: str | None
    local: bool
    no_wait: bool
    in_place: bool = False
    by_path: bool = False
    data_dir: Path | None = None
    beside: Callable[[Publication, dict[str, Any]], None] | None = None  # drafts further files

    def _check_flags(self) -> None:
        if self.local and (self.url or self.label or self.no_wait or self.by_path):
            raise InvalidRequest(
                "--url, --label, --no-wait and --by-path are for a server, not for --local."
            )
        if self.data_dir and not (self.local and "series" in self.spec):
            raise InvalidRequest("--data-dir says where --local keeps a --series.")
        names_members = any(kind in (None, "increments") for _, kind in self.outputs)
        if self.by_path and (self.in_place or names_members):
            raise InvalidRequest(
                "With --by-path the server writes the members, so -o, --increments and --in-place "
                "have no use."
            )
        if self.by_path and "background" not in dict(self.files):
            raise InvalidRequest("--by-path needs members in NetCDF, GRIB or Zarr.")
        if self.no_wait and (self.outputs or self.plots or self.in_place):
            raise InvalidRequest("With --no-wait, fetch files later with `assimd jobs result`.")

    def _request(self) -> dict[str, Any]:
        files = {role: [path for r, path in self.files if r == role] for role, _ in self.files}
        if not self.by_path:
            return self.spec | files
        return self.spec | {role: _by_path(paths) for role, paths in files.items()}

    def _outputs(self) -> Outputs:
        named = [(key, path) for key, value in self.spec.items() for path in _named_by(key, value)]
        # Only the members among `files` are replaced in place, or give their names to a pattern.
        also_read = self.spec_files + [path for role, path in named if role == "background"]
        inputs = self.files + [(role, path) for role, path in named if role != "background"]
        if self.local and "series" in self.spec:
            also_read += kept_series(self.data_dir)
        return Outputs(self.outputs, self.plots, self.in_place, inputs, also_read, self.spec)

    def _publish(self, outputs: Outputs, result: Savable, show: Show) -> None:
        with publishing(outputs.publication):
            outputs.draft(result)
            if self.beside:
                self.beside(outputs.publication, result.summary())
            if self.in_place:  # printing can fail too, so it comes before any member is replaced
                with printing():
                    show(result.summary())
        if not self.in_place:
            with printing():
                show(result.summary())

    def _run(self, outputs: Outputs, publish: Callable[[Savable], None]) -> None:
        if self.local:
            from assimd.cli.local import run_locally

            with _ended_as_by_ctrl_c():  # the members' drafts are begun before the first block
                run_locally(self.kind, self._request(), self.data_dir, outputs, publish)
            return
        with Client(self.url) as client:
            job = client.submit(self.route, self._request() | {"label": self.label})
            if self.no_wait:
                print(job.id)
                return
            with cancelled_on_interrupt(job):
                publish(RemoteResult(job))
            if self.in_place:  # or each cycle would leave the ensemble there three times
                with suppress(AssimdError):  # the members are in place, and must count as such
                    job.delete_analysis()

    def carry_out(self, show: Show) -> bool:
        """Return False, with nothing done, if the members are what this very order made of them."""
        self._check_flags()
        outputs = self._outputs()
        if outputs.are_there_already():
            return False
        try:
            self._run(outputs, lambda result: self._publish(outputs, result, show))
        except BaseException:
            if outputs.publication.is_done:
                what = "The members were replaced" if self.in_place else "All files were written"
                print(f"assimd: {what} before the command failed.", file=sys.stderr)
            raise
        return True
