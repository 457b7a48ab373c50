"""Save an analysis as one file for each of the background's, or for each member."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

from assimd import InvalidRequest, Job
from assimd.cli.display import print_warnings
from assimd.cli.patterns import Pattern, format_by_name
from assimd.job import replacing, unpack_result
from dalib.formats.limits import Limits
from dalib.formats.members import member_format
from dalib.formats.members.archive import increment_names, natural_order

if TYPE_CHECKING:
    from assimd.cli.local import LocalResult

_OUT_OF_ORDER = (
    "The members were numbered in the order given, which is not that of the numbers in their names: "
    "a shell's * puts 10 before 2. With {name} or {folder} in -o, each keeps its own name."
)


def write_files(job: Any, targets: Sequence[Path]) -> None:
    """Each of the background's files with its analysis. `job` may also be a local analysis."""
    if isinstance(job, Job):
        names = [file["name"] for file in job.summary()["layout"]["files"]]
        unpack_result(job, "members", dict(zip(names, targets, strict=True)))
    else:
        job.write_members(targets)


def _drafts(targets: Sequence[Path], inputs: Sequence[Path], stack: ExitStack) -> list[Path]:
    for target in {target.resolve() for target in targets} & {path.resolve() for path in inputs}:
        raise InvalidRequest(f"{target.name!r} is an input, and would be overwritten.")
    for target in targets:
        target.parent.mkdir(parents=True, exist_ok=True)
    return [stack.enter_context(replacing(target)) for target in targets]


def _split(path: Path, file_format: str, dim: str, drafts: Callable[[int], Sequence[Path]]) -> None:
    """`drafts` names as many files as it is told that there are members."""
    writer = member_format(file_format)
    raw = writer.read(path, path.name, Limits(), on_disk=True)
    for index, draft in enumerate(drafts(raw.sizes.get(dim, 1))):
        writer.write_member(path, raw, dim, index, draft)


def increment_targets(
    pattern: Pattern, sources: Sequence[Path], counts: Sequence[int]
) -> list[Path]:
    if "member" in pattern.fields and set(counts) - {1}:
        raise InvalidRequest(
            "Increments come in one file for each of the background's: use {name}."
        )
    return pattern.targets(sources, counts)


def save_increments(job: Any, pattern: Pattern, inputs: Sequence[Path]) -> None:
    if not (files := job.summary().get("layout", {}).get("files")):
        raise InvalidRequest("Files of increments need a background in NetCDF, GRIB or Zarr.")
    sources = [path.absolute() for path in inputs] or [Path(file["name"]) for file in files]
    targets = increment_targets(pattern, sources, [file["members"] for file in files])
    with ExitStack() as stack:
        drafts = _drafts(targets, inputs, stack)
        if isinstance(job, Job):
            unpack_result(job, "increments", dict(zip(increment_names(files), drafts, strict=True)))
        else:
            job.write_increments(drafts)


def save_members(job: "Job | LocalResult", pattern: Pattern, inputs: Sequence[Path]) -> None:
    """`inputs` are the background's files, where they are at hand."""
    layout = job.summary().get("layout", {"files": []})
    if "files" not in layout and pattern.fields != {"member"}:  # a job of version 0.1
        raise InvalidRequest("This job's members come with {member} in a .nc name, or as a .zip.")
    files = layout.get("files", [{"name": "", "format": "netcdf", "members": None}])
    pattern.check(formats := [file["format"] for file in files])
    sources = [path.absolute() for path in inputs] or [Path(file["name"]) for file in files]
    counts, dim = [file["members"] for file in files], layout["member_dim"]
    if pattern.fields == {"member"} and sources != sorted(sources, key=natural_order):
        print_warnings([{"message": _OUT_OF_ORDER}])

    is_split = "member" in pattern.fields and set(counts) != {1}
    is_converted = format_by_name(pattern.path) == "netcdf" and set(formats) != {"netcdf"}
    with ExitStack() as stack:
        if not (is_split or is_converted):
            write_files(job, _drafts(pattern.targets(sources, counts), inputs, stack))
            return
        near = next(folder for folder in pattern.path.absolute().parents if folder.is_dir())
        scratch = Path(stack.enter_context(TemporaryDirectory(dir=near, prefix=".members")))
        if is_converted or formats == ["netcdf"]:
            job.save(whole := scratch / "whole.nc")

            def drafts(total: int) -> list[Path]:
                return _drafts(
                    pattern.targets(sources, [n or total for n in counts]), inputs, stack
                )

            _split(whole, "netcdf", dim, drafts)
            return
        left = iter(_drafts(pattern.targets(sources, counts), inputs, stack))
        write_files(job, wholes := [scratch / str(i) for i in range(len(files))])
        for whole, file_format in zip(wholes, formats, strict=True):
            _split(whole, file_format, dim, lambda count: list(islice(left, count)))
