"""Draft the files that a command was asked for, from a server's result or from a local one."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

from assimd import InvalidRequest, Job
from assimd.cli.options import Output, PlotFiles
from assimd.cli.patterns import Pattern, format_by_name, names_members, shell_order_mended
from assimd.job import download, format_of_name
from dalib.files.publishing.disk import keep_as_private
from dalib.files.publishing.publisher import Publication
from dalib.formats.limits import Limits
from dalib.formats.members import member_format
from dalib.formats.members.archive import extract_members, increment_names

if TYPE_CHECKING:
    from assimd.cli.local import LocalResult


class RemoteResult:
    """A job's result, for which it waits. As with a `LocalResult`, the paths that it writes are drafts."""

    def __init__(self, job: Job) -> None:
        self.job, self._document = job, job.summary()

    def summary(self) -> dict[str, Any]:
        return self._document

    def save(self, path: Path, format: str | None = None) -> None:
        with path.open("wb") as file:
            download(self.job, format or format_of_name(path), file)

    def _unpack(self, result_format: str, names: Sequence[str], paths: Sequence[Path]) -> None:
        targets = dict(zip(names, paths, strict=True))
        download(self.job, result_format, partial(extract_members, targets=targets))

    def write_members(self, paths: Sequence[Path]) -> None:
        self._unpack("members", [file["name"] for file in self._document["layout"]["files"]], paths)

    def write_increments(self, paths: Sequence[Path]) -> None:
        self._unpack("increments", increment_names(self._document["layout"]["files"]), paths)

    def plots(self) -> list[str]:
        return self.job.plots()

    def plot(self, name: str, extension: str) -> bytes:
        return self.job.plot(name, extension)


def _is_pattern_of_members(path: Path, result_format: str | None) -> bool:
    return result_format is None and names_members(path)


def _is_pattern_of_increments(path: Path, result_format: str | None) -> bool:
    return result_format == "increments" and path.suffix.lower() != ".zip"


def check_outputs(
    publication: Publication, outputs: Sequence[Output], plots: PlotFiles, members: Sequence[Path]
) -> None:
    """Find out before the work, as far as can be, that its result cannot be saved."""
    targets: list[Path] = []
    for path, result_format in outputs:
        if _is_pattern_of_members(path, result_format):
            targets += Pattern(path).foreseen(members)
        elif _is_pattern_of_increments(path, result_format):
            sources = [member.absolute() for member in members]
            targets += Pattern(path).targets(sources, [1] * len(sources))
        else:
            format_of_name(path)
            if not path.parent.is_dir():
                raise InvalidRequest(f"The folder {str(path.parent)!r} does not exist.")
            targets.append(path)
    if plots is not None:
        targets.append(plots[0] / f"*.{plots[1]}")
    publication.check(targets)


def save_plots(publication: Publication, subject: Any, plots: PlotFiles) -> None:
    """Of a result or a series."""
    if plots is not None:
        (folder, extension), names = plots, subject.plots()
        targets = [folder / Path(f"{name}.{extension}").name for name in names]
        for name, draft in zip(names, publication.drafts(targets), strict=True):
            draft.write_bytes(subject.plot(name, extension))


def _split(path: Path, file_format: str, dim: str, drafts: Sequence[Path]) -> None:
    from dalib.files.history import history_of_part

    writer = member_format(file_format)
    raw = writer.read(path, path.name, Limits(), on_disk=True)
    for index, draft in enumerate(drafts):
        writer.write_member(path, raw, dim, index, history_of_part(raw.at(dim, index)), draft)


@dataclass(frozen=True)
class Saving:
    """`members` are the background's files, where they are at hand."""

    publication: Publication
    result: "RemoteResult | LocalResult"
    members: Sequence[Path] = ()

    def save(self, outputs: Sequence[Output], plots: PlotFiles) -> None:
        for path, result_format in outputs:
            if _is_pattern_of_increments(path, result_format):
                drafts = self._save_increments(Pattern(path))
            elif _is_pattern_of_members(path, result_format):
                drafts = self._save_members(Pattern(path))
            else:
                drafts = self.publication.drafts([path])
                self.result.save(drafts[0], result_format)
            keep_as_private(self.members, drafts)
        save_plots(self.publication, self.result, plots)

    def _targets(self, pattern: Pattern, files: Sequence[dict[str, Any]]) -> list[Path]:
        """In the order of the job's members. One that another client sent may have 10 before 2."""
        sources = [path.absolute() for path in self.members] or [Path(f["name"]) for f in files]
        counts = [file["members"] for file in files]
        if self.members or set(counts) != {1}:
            return pattern.targets(sources, counts)
        order = shell_order_mended(sources)
        targets = pattern.targets([sources[i] for i in order], counts)
        return [target for _, target in sorted(zip(order, targets, strict=True))]

    def _save_increments(self, pattern: Pattern) -> list[Path]:
        if not (files := self.result.summary().get("layout", {}).get("files")):
            raise InvalidRequest("Files of increments need a background in NetCDF, GRIB or Zarr.")
        if "member" in pattern.fields and any(file["members"] != 1 for file in files):
            raise InvalidRequest(
                "Increments come in one file for each of the background's: use {name}."
            )
        drafts = self.publication.drafts(self._targets(pattern, files))
        self.result.write_increments(drafts)
        return drafts

    def _save_members_of_0_1(self, pattern: Pattern, dim: str) -> list[Path]:
        """A job that version 0.1 stored does not say what its files were."""
        if pattern.fields != {"member"}:
            raise InvalidRequest(
                "This job's members come with {member} in a .nc name, or as a .zip."
            )
        pattern.check(["netcdf"])
        with TemporaryDirectory() as scratch:
            self.result.save(whole := Path(scratch, "whole.nc"))
            count = member_format("netcdf").read(whole, whole.name, Limits(), True).sizes[dim]
            drafts = self.publication.drafts(pattern.targets([whole], [count]))
            _split(whole, "netcdf", dim, drafts)
        return drafts

    def _save_members(self, pattern: Pattern) -> list[Path]:
        layout = self.result.summary().get("layout", {"files": []})
        if (files := layout.get("files")) is None:
            return self._save_members_of_0_1(pattern, layout["member_dim"])
        pattern.check(formats := [file["format"] for file in files])
        counts, dim = [file["members"] for file in files], layout["member_dim"]
        drafts = self.publication.drafts(self._targets(pattern, files))

        is_split = "member" in pattern.fields and set(counts) != {1}
        is_converted = format_by_name(pattern.path) == "netcdf" and set(formats) != {"netcdf"}
        if not (is_split or is_converted):
            self.result.write_members(drafts)
            return drafts
        with TemporaryDirectory(dir=drafts[0].parent) as scratch:
            if is_converted or formats == ["netcdf"]:
                self.result.save(whole := Path(scratch, "whole.nc"))
                _split(whole, "netcdf", dim, drafts)
                return drafts
            self.result.write_members(wholes := [Path(scratch, str(i)) for i in range(len(files))])
            left = iter(drafts)
            for whole, file_format, count in zip(wholes, formats, counts, strict=True):
                _split(whole, file_format, dim, list(islice(left, count)))
        return drafts
