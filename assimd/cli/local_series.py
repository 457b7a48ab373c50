"""Series under a data directory, with no server."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from assimd import InvalidRequest, NotFound
from assimd.cli.keys import open_directory
from dalib.core.result import Record
from dalib.files.cycle import CARRIED
from dalib.files.given import Given
from dalib.files.options import RequestOptions
from dalib.plots.names import series_plots
from workers.cycles import History, cycle_named
from workers.store.bundle import Bundle
from workers.store.directory import DataDirectory, new_id
from workers.store.keys import LOCAL_USER
from workers.store.scratch import Scratch
from workers.store.series import Claim, Series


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
class LocalCycle:
    history: History
    claim: Claim

    def finish(self, record: Record) -> None:
        self.history.add_warnings(record.document)
        with self.history.scratch.draft() as draft:
            for name in record.arrays.keys() & set(CARRIED):
                Bundle(draft).write_array(name, record.arrays[name])
            self.claim.end(Bundle(draft), record.document)


@dataclass(frozen=True)
class Shelf:
    """The part of `Client` that the commands use."""

    directory: DataDirectory
    scratch: Scratch

    @classmethod
    @contextmanager
    def open(cls, data_dir: Path | None, create: bool = False) -> Iterator["Shelf"]:
        directory = open_directory(data_dir, create)
        scratch = Scratch(directory.root / "tmp" / new_id())
        try:
            yield cls(directory, scratch)
        finally:
            scratch.clear()

    def series(self, name: str) -> LocalSeries:
        if (series := Series.find(self.directory, Series.id_of(LOCAL_USER.name, name))) is None:
            raise NotFound(f"There is no series {name!r} in {self.directory.root}.")
        return LocalSeries(History(series, self.scratch))

    def list_series(self) -> list[dict[str, Any]]:
        own = (series for series in Series.all(self.directory) if series.owner == LOCAL_USER.name)
        found = (History(series, self.scratch).summary() for series in own)
        return sorted(found, key=lambda series: series["name"])


@contextmanager
def as_cycle(given: Given, data_dir: Path | None) -> Iterator[LocalCycle]:
    """Waits for the cycle before, and gives the request what that carries."""
    named = cycle_named(RequestOptions.parse(given.spec))
    assert named is not None
    with Shelf.open(data_dir, create=True) as shelf:
        series = Series.begin(shelf.directory, shelf.scratch, LOCAL_USER.name, named["series"])
        history = History(series, shelf.scratch)
        with series.claimed(named["time"], shelf.scratch) as claim:
            if awaited := history.awaited(claim.time):
                print(f"Waiting for the cycle at {awaited.time}.", file=sys.stderr, flush=True)
            while history.awaited(claim.time):
                time.sleep(0.2)
            history.hand_over(claim.time, given)
            yield LocalCycle(history, claim)
