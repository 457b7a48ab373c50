"""Series under a data directory, with no server."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from assimd import InvalidRequest, NotFound
from assimd.cli.serve import open_directory
from dalib.analysis.problem import CYCLING_STATE
from dalib.core.errors import DalibError
from dalib.core.result import Record
from dalib.files.inputs import Inputs
from dalib.files.options import RequestOptions
from dalib.files.publishing.publisher import Publication
from dalib.files.results import LocalAnalysis
from dalib.plots.names import series_plots
from workers.cycles import History, cycle_named
from workers.faults import Fault, as_fault
from workers.store.bundle import Bundle
from workers.store.directory import DataDirectory, Scratch, new_id
from workers.store.series import Claim, StoredSeries
from workers.store.users import LOCAL_USER


@dataclass(frozen=True)
class LocalSeries:
    """The part of `assimd.Series` that the commands use."""

    history: History

    def info(self, last: int | None = None) -> dict[str, Any]:
        return self.history.whole(last)

    @cached_property
    def _whole(self) -> dict[str, Any]:
        return self.info()

    def plots(self) -> list[str]:
        return list(series_plots(self._whole))

    def plot(self, name: str, extension: str) -> bytes:
        return series_plots(self._whole)[name].image(Record(self._whole, {}), extension)

    def delete(self) -> None:
        if any(claim.job for claim in self.history.series.claims()):
            raise InvalidRequest(
                "A server has run cycles of this series. Delete it there, without --local."
            )
        self.history.scratch.discard(self.history.series.folder)


@dataclass(frozen=True)
class LocalStore:
    """The part of `Client` that the commands use."""

    directory: DataDirectory
    scratch: Scratch

    @classmethod
    @contextmanager
    def open(cls, data_dir: Path | None, create: bool = False) -> Iterator["LocalStore"]:
        directory = open_directory(data_dir, create)
        scratch = Scratch(directory.root / "tmp" / new_id())
        try:
            yield cls(directory, scratch)
        finally:
            scratch.clear()

    def series(self, name: str) -> LocalSeries:
        series_id = StoredSeries.id_of(LOCAL_USER.name, name)
        if (series := StoredSeries.find(self.directory, series_id)) is None:
            raise NotFound(f"There is no series {name!r} in {self.directory.root}.")
        return LocalSeries(History(series, self.scratch))

    def list_series(self) -> list[dict[str, Any]]:
        local = (s for s in StoredSeries.all(self.directory) if s.owner == LOCAL_USER.name)
        summaries = (History(series, self.scratch).summary() for series in local)
        return sorted(summaries, key=lambda series: series["name"])


def _prepare(history: History, claim: Claim, result: LocalAnalysis) -> None:
    record = result.record
    history.add_warnings(record.document)
    with history.scratch.draft() as draft:
        for name in record.arrays.keys() & set(CYCLING_STATE):
            Bundle(draft).write_array(name, record.arrays[name])
        claim.prepare(Bundle(draft), record.document)


def _problem(error: BaseException) -> dict[str, Any] | None:
    """The error as a job would end with it, or None for an interruption or a bug."""
    if not isinstance(error, DalibError | OSError):
        return None
    fault = as_fault(error)
    return Fault(422, fault.code if fault else "file_error", str(error)).document()


@contextmanager
def as_cycle(
    inputs: Inputs, data_dir: Path | None, publication: Publication
) -> Iterator[Callable[[LocalAnalysis], None]]:
    """Wait for the cycle before, hand its state to the request, and yield what keeps the result.

    That comes before the publication, so that no kill leaves analysed members without their cycle.
    If the files then fail to appear, so does the cycle.
    """
    named = cycle_named(RequestOptions.parse(inputs.spec))
    assert named is not None
    with LocalStore.open(data_dir, create=True) as store:
        scratch = store.scratch
        series = StoredSeries.begin(store.directory, scratch, LOCAL_USER.name, named["series"])
        history = History(series, scratch)
        with series.claimed(named["time"], scratch) as claim:
            if awaited := history.awaited(claim.time):
                print(f"Waiting for the cycle at {awaited.time}.", file=sys.stderr, flush=True)
            while history.awaited(claim.time):
                time.sleep(0.2)
            history.hand_over(claim.time, inputs)
            try:
                yield partial(_prepare, history, claim)
            except BaseException as error:
                if not publication.is_done:
                    claim.fail(scratch, _problem(error))
                raise
        claim.conclude(scratch)
