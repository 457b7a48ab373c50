"""Run a job for a command, at a server or in this process, and save what was asked for."""

import glob
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from assimd import Client, InvalidRequest, Job
from assimd.cli.display import printing
from assimd.cli.in_place import fingerprint
from assimd.cli.options import Output, PlotFiles
from assimd.cli.patterns import names_members
from assimd.cli.saving import RemoteResult, Saving, check_outputs
from assimd.cli.serve import read_settings
from assimd.client import cancelled_on_interrupt
from dalib.files.labelled import is_path
from dalib.files.publishing.publisher import Publication
from dalib.files.receipts import add_receipts, are_analysis_of
from dalib.formats.members import MEMBER_FORMATS
from dalib.formats.sniffing import format_of

if TYPE_CHECKING:
    from assimd.cli.local import LocalResult

Show = Callable[[dict[str, Any]], None]  # prints a result, which has no arrays


def _by_path(paths: list[Path]) -> object:
    """Arrays are sent all the same."""
    if any(format_of(path) in ("npy", "npz", "json") for path in paths):
        return paths
    return {"path": [str(path.absolute()) for path in paths]}


def _named_by(option: str, value: Any) -> list[Path]:
    """The files that an option names, as text or as {"path": ...} for the server to read."""
    found: list[Path] = []
    for item in value if isinstance(value, list) else [value]:
        if is_path(option, item):
            found.append(Path(item))
        elif isinstance(item, dict):
            texts = item.get("path", [])
            for text in map(str, texts if isinstance(texts, list) else [texts]):
                found += map(Path, sorted(glob.glob(text) or glob.glob(glob.escape(text))))  # noqa: PTH207
    return found


def kept_series(data_dir: Path | None) -> list[Path]:
    """What `--local` reads of a data directory."""
    return [read_settings(data_dir=data_dir).data_dir / name for name in ("format.json", "series")]


@contextmanager
def publishing(publication: Publication) -> Iterator[None]:
    """A scheduler's SIGTERM undoes it, as Ctrl-C does."""
    before = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        with publication:
            yield
    finally:
        signal.signal(signal.SIGTERM, before)


@dataclass(frozen=True)
class Order:
    """What a command was asked to do. `spec_files` are those that its `spec` was read from."""

    kind: str
    route: str
    files: list[tuple[str, Path]]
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

    @property
    def _members(self) -> list[Path]:
        return [path for role, path in self.files if role == "background"]

    @cached_property
    def _all_files(self) -> list[tuple[str, Path]]:
        return self.files + [(k, path) for k, v in self.spec.items() for path in _named_by(k, v)]

    def _check_flags(self) -> None:
        if self.local and (self.url or self.label or self.no_wait or self.by_path):
            raise InvalidRequest(
                "--url, --label, --no-wait and --by-path are for a server, not for --local."
            )
        if self.data_dir and not (self.local and "series" in self.spec):
            raise InvalidRequest("--data-dir says where --local keeps a --series.")
        if self.by_path and (
            self.in_place or any(kind in (None, "increments") for _, kind in self.outputs)
        ):
            raise InvalidRequest(
                "With --by-path the server writes the members, so -o, --increments and --in-place "
                "have no use."
            )
        if self.by_path and not self._members:
            raise InvalidRequest("--by-path needs members in NetCDF, GRIB or Zarr.")
        if self.no_wait and (self.outputs or self.plots or self.in_place):
            raise InvalidRequest("With --no-wait, fetch files later with `assimd jobs result`.")
        formats = set(map(format_of, self._members if self.in_place else ()))
        if self.in_place and (not formats or formats - MEMBER_FORMATS.keys()):
            raise InvalidRequest("--in-place needs members in NetCDF, GRIB or Zarr.")

    def _publication(self) -> Publication:
        """Made before anything is read."""
        replaced = self._members if self.in_place else []
        inputs = [path for role, path in self._all_files if not (replaced and role == "background")]
        if self.local and "series" in self.spec:
            inputs += kept_series(self.data_dir)
        publication = Publication(inputs + self.spec_files, replaced)
        check_outputs(publication, self.outputs, self.plots, self._members)
        return publication

    def _request(self) -> dict[str, Any]:
        files = {role: [path for r, path in self.files if r == role] for role, _ in self.files}
        if not self.by_path:
            return self.spec | files
        return self.spec | {role: _by_path(paths) for role, paths in files.items()}

    def _submit(self, client: Client) -> Job:
        return client.submit(self.route, self._request() | {"label": self.label})

    def _reads_members_once(self) -> bool:
        """Whether one set of members' files is all that is made of the analysed members."""
        others = [own for own in self.outputs if own[1] not in ("summary", "csv", "feedback")]
        if self.plots or len(others) + self.in_place != 1:
            return False
        return all(kind is None and names_members(path) for path, kind in others)

    @contextmanager
    def _finished(self) -> Iterator["RemoteResult | LocalResult"]:
        if self.local:
            from assimd.cli.local import LocalAnalysis, run_locally

            result = run_locally(self.kind, self._request(), self.data_dir)
            if isinstance(result, LocalAnalysis) and self._reads_members_once():
                result.read_members_once()
            yield result
        else:
            with Client(self.url) as client, cancelled_on_interrupt(self._submit(client)) as job:
                yield RemoteResult(job)

    def _replace_members(self, publication: Publication, show: Show) -> bool:
        saved = [[self.outputs, self.plots]] if self.outputs or self.plots else []
        request = fingerprint(self._all_files, self.spec, *saved)
        if are_analysis_of(self._members, request):
            return False
        with self._finished() as result, publishing(publication):
            result.write_members(drafts := publication.drafts_in_place())
            hashes = result.summary()["provenance"].get("assimilated", [])
            add_receipts(publication, drafts, request, hashes)
            Saving(publication, result, self._members).save(self.outputs, self.plots)
            # Printing can fail too, and so it comes while the members are still as they were.
            with printing():
                show(result.summary())
        return True

    def _write_files(self, publication: Publication, show: Show) -> None:
        if self.no_wait:
            with Client(self.url) as client:
                print(self._submit(client).id)
            return
        with self._finished() as result, publishing(publication):
            Saving(publication, result, self._members).save(self.outputs, self.plots)
        with printing():
            show(result.summary())

    def carry_out(self, show: Show) -> bool:
        """False, with nothing done, where the members are already what this very order made of them."""
        self._check_flags()
        publication = self._publication()
        try:
            if self.in_place:
                return self._replace_members(publication, show)
            self._write_files(publication, show)
        except BaseException:
            if publication.is_done:
                what = "The members were replaced" if self.in_place else "All files were written"
                print(f"assimd: {what} before the command failed.", file=sys.stderr)
            raise
        return True
