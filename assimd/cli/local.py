"""`--local`: the commands' work in this process, with no server and no job folder."""

import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from assimd import InvalidRequest
from assimd.job import format_of_name
from dalib.analysis.tiles import TemporaryTiles, WithFields
from dalib.core.machine import available_cores
from dalib.core.process import tune_process
from dalib.core.progress import progress_bar
from dalib.core.result import Record
from dalib.formats.json import write_json
from dalib.formats.npz import write_npz
from workers.settings import Settings

if TYPE_CHECKING:
    from dalib.files.given import Given
    from dalib.files.request import FileRequest
    from dalib.plots.names import Plot


@dataclass(frozen=True)
class LocalResult:
    """What the commands use of a result. The paths that it writes are drafts."""

    record: Record

    def summary(self) -> dict[str, Any]:
        return self.record.document

    def save(self, path: Path, format: str | None = None) -> None:
        result_format = format or format_of_name(path)
        if result_format not in ("json", "npz"):
            self._write_own(result_format, path)
            return
        arrays = {name: np.asarray(values) for name, values in sorted(self.record.arrays.items())}
        with path.open("wb") as file:
            if result_format == "npz":
                write_npz(file, arrays, self.record.document)
            else:
                file.writelines(write_json(arrays, self.record.document))

    def write_members(self, targets: Sequence[Path]) -> None:
        raise NotImplementedError

    def write_increments(self, targets: Sequence[Path]) -> None:
        raise NotImplementedError

    def plots(self) -> list[str]:
        return list(self._plots())

    def plot(self, name: str, extension: str) -> bytes:
        return self._plots()[name].image(self.record, extension)

    def _write_own(self, result_format: str, target: Path) -> None:
        raise NotImplementedError

    def _plots(self) -> dict[str, "Plot"]:
        raise NotImplementedError


@dataclass(frozen=True)
class LocalAnalysis(LocalResult):
    files: "FileRequest | None"

    def read_members_once(self) -> None:
        """Promise that no member is asked for twice, so that each can give up its room."""
        if isinstance(analysis := self.record.arrays["analysis"], TemporaryTiles):
            analysis.is_read_once = True

    def write_members(self, targets: Sequence[Path]) -> None:
        from dalib.files.member_files import write_members

        write_members(self.record, self.files.contents if self.files else None, targets)

    def write_increments(self, targets: Sequence[Path]) -> None:
        from dalib.files.increments import write_increment_files

        write_increment_files(self.record, self.files.contents if self.files else None, targets)

    def _write_own(self, result_format: str, target: Path) -> None:
        from dalib.files.feedback import FEEDBACK_WRITERS
        from dalib.files.outputs import WRITERS
        from dalib.files.view import columns_of

        if result_format in WRITERS:
            WRITERS[result_format](self.record, self.files.contents if self.files else None, target)
        else:
            columns = columns_of(self.files.tables if self.files else [])
            FEEDBACK_WRITERS[result_format](self.record, columns, target)

    def _plots(self) -> dict[str, "Plot"]:
        from dalib.plots.names import analysis_plots

        return analysis_plots(self.record)


class _Experiment(LocalResult):
    def _write_own(self, result_format: str, target: Path) -> None:
        from dalib.notebook.table import write_table

        if result_format != "csv":
            raise InvalidRequest("The result of an experiment comes as .json, .npz or .csv.")
        with target.open("wb") as file:
            write_table(self.record.document["runs"], file)

    def _plots(self) -> dict[str, "Plot"]:
        from dalib.plots.names import experiment_plots

        return experiment_plots(self.record)


def _load_xarray() -> None:
    """Where dask is installed, xarray loads it just to tell its arrays from others, for 0.25 s."""
    if "dask" not in sys.modules:
        sys.modules["dask"] = None  # type: ignore[assignment]
        try:
            import xarray

            xarray.Variable((), 0.0)  # it looks once, and remembers
        finally:
            del sys.modules["dask"]


def _analyse(given: "Given", settings: Settings, threads: int) -> LocalResult:
    from dalib.files.prepared import document_of, prepare

    if given.sources:
        _load_xarray()
    prepared = prepare(given, settings.limits, threads)
    result, files = prepared.run(settings.tile_values, on_disk=True), prepared.files
    document = document_of(result, prepared.additions)
    view = None if files is None else files.view()
    is_tiled = isinstance(result.analysis, TemporaryTiles)
    arrays = WithFields(result.arrays) if is_tiled else result.arrays
    return LocalAnalysis(Record(document, arrays, given.arrays, view), files)


def run_locally(kind: str, request: Mapping[str, Any], data_dir: Path | None = None) -> LocalResult:
    settings = Settings()
    threads = settings.threads or available_cores()
    if kind == "analysis":
        from dalib.files.objects import gather

        tune_process()
        given = gather(request, settings.limits)
        if given.spec.get("series") is None:
            return _analyse(given, settings, threads)
        from assimd.cli.local_series import as_cycle

        with as_cycle(given, data_dir) as cycle:
            cycle.finish((result := _analyse(given, settings, threads)).record)
        return result
    from dalib.experiments.here import run_here

    with progress_bar(None) as show:
        return _Experiment(run_here(request, threads, lambda done: show(done, "running")))
