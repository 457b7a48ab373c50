"""Run a job for a command, at a server or in this process, and save what was asked for."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from assimd import Client, InvalidRequest, Job
from assimd.cli.in_place import InPlace
from assimd.cli.members import increment_targets, save_increments, save_members
from assimd.cli.options import Output, PlotFiles
from assimd.cli.patterns import Pattern, names_members
from assimd.client import cancelled_on_interrupt
from assimd.job import format_of_name
from dalib.formats.sniffing import format_of

if TYPE_CHECKING:
    from assimd.cli.local import LocalResult


def save_plots(subject: Any, plots: PlotFiles) -> None:
    """Of a job or a series."""
    if plots is not None:
        folder, extension = plots
        folder.mkdir(parents=True, exist_ok=True)
        for name in subject.plots():
            (folder / Path(f"{name}.{extension}").name).write_bytes(subject.plot(name, extension))


def _is_pattern_of_increments(path: Path, result_format: str | None) -> bool:
    return result_format == "increments" and path.suffix.lower() != ".zip"


def save_outputs(
    job: "Job | LocalResult",
    outputs: Sequence[Output],
    plots: PlotFiles,
    inputs: Sequence[Path] = (),
) -> None:
    """`inputs` are the background's files, where they are at hand."""
    for path, result_format in outputs:
        if _is_pattern_of_increments(path, result_format):
            save_increments(job, Pattern(path), inputs)
        elif result_format is None and names_members(path):
            save_members(job, Pattern(path), inputs)
        else:
            job.save(path, result_format)
    save_plots(job, plots)


def _by_path(paths: list[Path]) -> object:
    """Arrays are sent all the same."""
    if any(format_of(path) in ("npy", "npz", "json") for path in paths):
        return paths
    return {"path": [str(path.absolute()) for path in paths]}


@dataclass(frozen=True)
class Order:
    """What a command was asked to do."""

    kind: str
    route: str
    files: list[tuple[str, Path]]
    spec: dict[str, Any]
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

    def _check(self) -> None:
        """Find out before the work, not after it, that its result cannot be saved."""
        inputs, written = {file.resolve() for _, file in self.files}, list[Path]()
        increments = list[Path]()
        for path, result_format in self.outputs:
            if result_format is None and names_members(path):
                written += Pattern(path).foreseen(self._members)
                continue
            if _is_pattern_of_increments(path, result_format):
                sources = [own.absolute() for own in self._members]
                increments += increment_targets(Pattern(path), sources, [1] * len(sources))
                continue
            format_of_name(path)
            if not path.parent.is_dir():
                raise InvalidRequest(f"The folder {str(path.parent)!r} does not exist.")
            written.append(path)
        for path in {own.resolve() for own in increments} & {own.resolve() for own in written}:
            raise InvalidRequest(f"{path.name!r} would be both an increment and another output.")
        for path in written + increments:
            if path.resolve() in inputs:
                raise InvalidRequest(
                    f"{path.name!r} is an input, and would be overwritten. See --in-place."
                )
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
    def _finished(self) -> Iterator["Job | LocalResult"]:
        if self.local:
            from assimd.cli.local import LocalAnalysis, run_locally

            result = run_locally(self.kind, self._request(), self.data_dir)
            if isinstance(result, LocalAnalysis) and self._reads_members_once():
                result.read_members_once()
            yield result
        else:
            with Client(self.url) as client, cancelled_on_interrupt(self._submit(client)) as job:
                yield job

    def carry_out(self) -> dict[str, Any] | None:
        """The result without its arrays, or None where it was not waited for."""
        self._check()
        if self.no_wait:
            with Client(self.url) as client:
                print(self._submit(client).id)
            return None
        in_place = InPlace(self.files, self.spec) if self.in_place else None
        with self._finished() as job:
            summary = job.summary()
            save_outputs(job, self.outputs, self.plots, self._members)
            if in_place is not None:
                in_place.replace(job)
        return summary
