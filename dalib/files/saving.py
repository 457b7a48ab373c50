"""Where an analysis goes: into memory, or into the files that its caller names."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory, TemporaryFile
from typing import TYPE_CHECKING, Any, Protocol

from dalib.core.errors import InputError
from dalib.core.result import FIELDS
from dalib.files.folders import firsts_of
from dalib.files.patterns import Pattern, names_members, result_format_of, shell_order_mended
from dalib.files.publishing.disk import keep_as_private
from dalib.files.publishing.publisher import Publication
from dalib.files.receipts import add_receipts, are_analysis_of, fingerprint
from dalib.formats.members import MEMBER_FORMATS, member_format
from dalib.formats.sniffing import format_of

if TYPE_CHECKING:  # a client saves its results here too, and must not wait for the kernels
    from dalib.analysis.pipeline import Plan
    from dalib.analysis.writers import ResultWriter
    from dalib.files.results import LocalAnalysis, Metadata
    from dalib.formats.raw import RawFile

Output = tuple[Path, str | None]  # with its format, where its name does not say
PlotFiles = tuple[Path, str] | None  # their folder and format

_NO_FIELDS = ("increments", "csv", "feedback")  # formats that are made without the FIELDS
ALREADY_DONE = {
    "code": "already_assimilated",
    "message": "The members hold this analysis already, so it was not made again.",
}


class Destination:
    """What becomes of an analysis: who takes its blocks, and what is published."""

    is_in_memory = False  # whether the caller keeps all members as one array

    def takes_over(self, plan: "Plan", metadata: "Metadata") -> bool:
        """Return True if other processes are to update the blocks and finish the analysis."""
        return False

    @contextmanager
    def writer(self, plan: "Plan", metadata: "Metadata") -> Iterator["ResultWriter"]:
        """Yield what takes each block once it is updated. `publish` is called within the block."""
        from dalib.analysis.writers import ArrayWriter

        yield ArrayWriter(plan.layout)

    def publish(self, result: "LocalAnalysis") -> None:
        """Make the outputs appear, all or none."""


class InMemory(Destination):
    is_in_memory = True


class Plotted(Protocol):
    def plots(self) -> list[str]: ...

    def plot(self, name: str, extension: str) -> bytes: ...


class Savable(Plotted, Protocol):
    """A result in this process or at a server. The paths that it is given are drafts."""

    def summary(self) -> dict[str, Any]: ...

    def save(self, path: Path, format: str | None = None) -> None: ...

    def write_members(self, paths: Sequence[Path], increments: bool = False) -> None: ...


def _is_pattern_of_members(path: Path, result_format: str | None) -> bool:
    return result_format is None and names_members(path)


def _is_pattern_of_increments(path: Path, result_format: str | None) -> bool:
    return result_format == "increments" and path.suffix.lower() != ".zip"


def _converts(pattern: Pattern, layout: dict[str, Any]) -> bool:
    return pattern.format == "netcdf" and any(f["format"] != "netcdf" for f in layout["files"])


def _keeps_files(pattern: Pattern, layout: dict[str, Any]) -> bool:
    """Whether each of the background's files comes back as one file, and in its own format."""
    is_split = "member" in pattern.fields and any(f["members"] != 1 for f in layout["files"])
    return not (is_split or _converts(pattern, layout))


def _read_back(path: Path, file_format: str) -> "RawFile":
    """Read a result that was just written, to which no limit on requests applies."""
    from dalib.core.limits import Limits

    limits = Limits.parse({"max_unpacked_bytes": 2**62})
    return member_format(file_format).read(path, path.name, limits, on_disk=True)


def _split(path: Path, file_format: str, dim: str, drafts: Sequence[Path]) -> None:
    from dalib.files.history import history_of_part

    writer = member_format(file_format)
    raw = _read_back(path, file_format)
    for index, draft in enumerate(drafts):
        writer.write_member(path, raw, dim, index, history_of_part(raw.at(dim, index)), draft)


class Outputs(Destination):
    """The files that one run is to write. Make it before any input is read.

    It refuses at once, as far as can be known, what could not be saved. `inputs` are the request's
    files with their roles, and `also_read` any others that no output may replace. `settings` is the
    rest of the request, by which the same one is known when it is run in place again.
    """

    def __init__(
        self,
        named: Sequence[Output] = (),
        plots: PlotFiles = None,
        in_place: bool = False,
        inputs: Sequence[tuple[str, Path]] = (),
        also_read: Sequence[Path] = (),
        settings: Mapping[str, Any] | None = None,
    ) -> None:
        self.named, self.plots, self.in_place = list(named), plots, in_place
        self.members = [path for role, path in inputs if role == "background"]
        formats = set(map(format_of, self.members if in_place else ()))
        if in_place and (not formats or formats - MEMBER_FORMATS.keys()):
            raise InputError("An analysis in place needs members in NetCDF, GRIB or Zarr.")
        kept = [path for role, path in inputs if not (in_place and role == "background")]
        self.publication = Publication([*kept, *also_read], self.members if in_place else [])
        targets = [target for output in named for target in self._foreseen(*output)]
        self.publication.check(targets + ([plots[0] / f"*.{plots[1]}"] if plots else []))
        self._begun: dict[Path | None, list[Path]] = {}
        others = (o for o in named if not _is_pattern_of_members(*o) and o[1] not in _NO_FIELDS)
        self.wants_fields = bool(plots or any(others) or not (named or in_place))
        saved = [[self.named, plots]] if named or plots else []
        self._request = fingerprint(inputs, settings, *saved) if in_place else ""

    def _foreseen(self, path: Path, result_format: str | None) -> list[Path]:
        Pattern(path).refuse_unknown_fields()
        if _is_pattern_of_members(path, result_format):
            return Pattern(path).foreseen(self.members)
        if _is_pattern_of_increments(path, result_format):
            sources = [member.absolute() for member in self.members]
            return Pattern(path).targets(sources, [1] * len(sources), range(len(sources)))
        result_format_of(path)
        if not path.parent.is_dir():
            raise InputError(f"The folder {str(path.parent)!r} does not exist.")
        return [path]

    def are_there_already(self) -> bool:
        """Return whether the members are just as this very request left them in place."""
        return self.in_place and are_analysis_of(self.members, self._request)

    @contextmanager
    def writer(self, plan: "Plan", metadata: "Metadata") -> Iterator["ResultWriter"]:
        """Several blocks go into the drafts of the members, and what else is wanted into TMPDIR."""
        with ExitStack() as stack:
            if len(plan.blocks) == 1:
                yield stack.enter_context(super().writer(plan, metadata))
                return
            from dalib.files.drafts import Drafts, DraftWriter

            stack.callback(self.publication.close)
            names = ("analysis", *FIELDS) if self.wants_fields else ("analysis",)
            arrays = {name: stack.enter_context(TemporaryFile()) for name in names}
            layout = metadata.document.get("layout")
            paths = self._begin_members(layout) if layout else []
            drafts = Drafts.begin(plan, metadata, paths, arrays)
            yield DraftWriter(plan, drafts, [*paths, *arrays.values()])

    def _begin_members(self, layout: dict[str, Any]) -> list[Path]:
        """Return the drafts of the first output that has a copy of each of the background's files."""
        if self.in_place:
            return self._drafts_of(None, layout)
        for path, result_format in self.named:
            if _is_pattern_of_members(path, result_format) and _keeps_files(Pattern(path), layout):
                return self._drafts_of(Pattern(path), layout)
        return []

    def _drafts_of(self, pattern: Pattern | None, layout: dict[str, Any]) -> list[Path]:
        """Return those of a pattern of members, or with None those in place. They are begun once."""
        if (key := pattern.path if pattern else None) not in self._begun:
            if pattern is None:
                self._begun[key] = self.publication.drafts_in_place()
            else:
                pattern.check([file["format"] for file in layout["files"]])
                self._begun[key] = self.publication.drafts(self._targets(pattern, layout["files"]))
        return self._begun[key]

    def publish(self, result: Savable) -> None:
        with self.publication:
            self.draft(result)

    def draft(self, result: Savable) -> None:
        """Write all files out of sight. They appear when the `with` block of `publication` ends."""
        if self.in_place:
            result.write_members(drafts := self._drafts_of(None, {}))
            hashes = result.summary()["provenance"].get("assimilated", [])
            add_receipts(self.publication, drafts, self._request, hashes)
        for path, result_format in self.named:
            if _is_pattern_of_increments(path, result_format):
                drafts = self._draft_increments(result, Pattern(path))
            elif _is_pattern_of_members(path, result_format):
                drafts = self._draft_members(result, Pattern(path))
            else:
                drafts = self.publication.drafts([path])
                result.save(drafts[0], result_format)
            keep_as_private(self.members, drafts)
        self.draft_plots(result)

    def draft_plots(self, subject: Plotted) -> None:
        if self.plots is not None:
            (folder, extension), names = self.plots, subject.plots()
            targets = [folder / Path(f"{name}.{extension}").name for name in names]
            for name, draft in zip(names, self.publication.drafts(targets), strict=True):
                draft.write_bytes(subject.plot(name, extension))

    def _targets(self, pattern: Pattern, files: Sequence[dict[str, Any]]) -> list[Path]:
        """Return them in the order of the job's members. Another client may have put 10 before 2."""
        sources = [path.absolute() for path in self.members] or [Path(f["name"]) for f in files]
        counts, firsts = [file["members"] for file in files], firsts_of(files)
        if not self.members and firsts == list(range(sum(counts))):
            order = shell_order_mended(sources)
            firsts = sorted(firsts, key=order.__getitem__)
        return pattern.targets(sources, counts, firsts)

    def _draft_increments(self, result: Savable, pattern: Pattern) -> list[Path]:
        if not (files := result.summary().get("layout", {}).get("files")):
            raise InputError("Files of increments need a background in NetCDF, GRIB or Zarr.")
        if "member" in pattern.fields and any(file["members"] != 1 for file in files):
            raise InputError("Increments come in a file for each of the background's: use {name}.")
        drafts = self.publication.drafts(self._targets(pattern, files))
        result.write_members(drafts, increments=True)
        return drafts

    def _draft_members_of_0_1(self, result: Savable, pattern: Pattern, dim: str) -> list[Path]:
        """A job that version 0.1 stored does not say what its files were."""
        if pattern.fields != {"member"}:
            raise InputError("This job's members come with {member} in a .nc name, or as a .zip.")
        pattern.check(["netcdf"])
        with TemporaryDirectory() as scratch:
            result.save(whole := Path(scratch, "whole.nc"))
            count = _read_back(whole, "netcdf").sizes[dim]
            drafts = self.publication.drafts(pattern.targets([whole], [count], [0]))
            _split(whole, "netcdf", dim, drafts)
        return drafts

    def _draft_members(self, result: Savable, pattern: Pattern) -> list[Path]:
        layout = result.summary().get("layout", {"files": []})
        if (files := layout.get("files")) is None:
            return self._draft_members_of_0_1(result, pattern, layout["member_dim"])
        drafts, dim = self._drafts_of(pattern, layout), layout["member_dim"]
        formats, counts = ([file[key] for file in files] for key in ("format", "members"))
        is_converted = _converts(pattern, layout)
        if is_converted and len(set(firsts_of(files))) < len(files):
            raise InputError(
                "A member of several files comes back in their own formats: use {name}."
            )
        if _keeps_files(pattern, layout):
            result.write_members(drafts)
            return drafts
        with TemporaryDirectory(dir=drafts[0].parent) as scratch:
            if is_converted or formats == ["netcdf"]:
                result.save(whole := Path(scratch, "whole.nc"))
                _split(whole, "netcdf", dim, drafts)
                return drafts
            result.write_members(wholes := [Path(scratch, str(i)) for i in range(len(files))])
            left = iter(drafts)
            for whole, file_format, count in zip(wholes, formats, counts, strict=True):
                _split(whole, file_format, dim, list(islice(left, count)))
        return drafts
