"""A request whose files are read, and what they add to its result."""

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from dalib.analysis.inputs.problem import Origin
from dalib.analysis.request import BLOCK_VALUES, Request
from dalib.analysis.tiles import Tiles, flat_members
from dalib.core.errors import UnsupportedError, quoted
from dalib.core.mapped import in_slabs
from dalib.core.report import Notice
from dalib.core.result import Analysis
from dalib.core.types import Array
from dalib.files.given import Given
from dalib.files.options import RequestOptions, refuse_unused, without_file_options
from dalib.formats.limits import Limits

if TYPE_CHECKING:
    from dalib.files.request import FileRequest

_BEYOND = "The analysis of {} leaves the file's valid range, so readers may mask it. See bounds."
_MOST_HASHES = 48  # where several analyses follow each other with no forecast between


@dataclass(frozen=True)
class Prepared:
    request: Request
    files: "FileRequest | None"
    additions: dict[str, Any]  # for `document_of`, and plain enough to be stored as JSON

    def run(self, block_values: int = BLOCK_VALUES, on_disk: bool = False) -> Analysis:
        result = self.request.run(block_values, on_disk)
        if self.files is not None:
            self.files.contents.refuse_changed()
        return result


def _read(
    given: Given,
    options: RequestOptions | None,
    arrays: dict[str, Any],
    threads: int,
    origin: Origin | None,
) -> tuple[Request, list[Notice]]:
    notices: list[Notice] = []
    if options is None or options.series is None:
        return Request.read(arrays, threads, origin).selected(), notices
    if given.cycle is None:
        raise UnsupportedError(
            "A series is kept by a server, or by `assimd analyse --local`. Its name goes beside the "
            "files, and not inside one.",
            field="series",
        )
    with given.cycle.joined(arrays, options, notices) as joined:
        return Request.read(joined, threads, origin).selected(), notices


def prepare(given: Given, limits: Limits, threads: int) -> Prepared:
    if not given.sources:
        options, spec = None, without_file_options(given.spec)
        if given.spec.keys() - spec.keys():
            refuse_unused(options := RequestOptions.parse(given.spec), gridded=False, tabled=False)
        request, notices = _read(given, options, given.arrays | spec, threads, None)
        return _prepared(given, request, None, {"warnings": given.notices + notices})

    from dalib.files.additions import additions_of, checksums_of
    from dalib.files.request import FileRequest  # xarray is slow to load, and arrays need none

    with ThreadPoolExecutor(1) as meanwhile:
        work = partial(checksums_of, given.sources)
        # An xarray object may still have to read its file, which two threads cannot do.
        sums = meanwhile.submit(work) if all(source.path for source in given.sources) else None
        files = FileRequest(given, limits)
        sums = sums or meanwhile.submit(work)
        arrays, origin = files.as_arrays()
        request, notices = _read(given, files.options, arrays, threads, origin)
    additions = additions_of(files, sums.result())
    additions["warnings"] += notices
    return _prepared(given, request, files, additions)


def _prepared(
    given: Given, request: Request, files: "FileRequest | None", additions: dict[str, Any]
) -> Prepared:
    if (cycle := given.cycle) is not None:
        additions["series"] = {"name": cycle.series, "time": cycle.time, "previous": cycle.previous}
    return Prepared(request, files, additions)


def _beyond_valid_ranges(ranges: list[Any], analysis: Array | Tiles) -> list[Notice]:
    beyond = set()
    for row in range(len(analysis) if ranges else 0):
        (member,) = flat_members(analysis, slice(row, row + 1))
        for name, start, stop, lower, upper in ranges:
            lower, upper = -np.inf if lower is None else lower, np.inf if upper is None else upper
            pieces = in_slabs(member[start:stop])
            if any(((some < lower) | (some > upper)).any() for some in pieces):
                beyond.add(name)
    return [
        {"code": "beyond_valid_range", "message": _BEYOND.format(quoted(name))}
        for name, *_ in ranges
        if name in beyond
    ]


def document_of(result: Analysis, additions: Mapping[str, Any]) -> dict[str, Any]:
    """All of a result but its arrays, with what was learnt from the request's files."""
    warnings = result.diagnostics["warnings"] + additions["warnings"]
    warnings += _beyond_valid_ranges(additions.get("valid_ranges", []), result.analysis)
    provenance: dict[str, Any] = dict(result.provenance)
    for key in ("options", "checksums"):
        provenance[key] = provenance[key] | additions.get(key, {})
    provenance |= {key: additions[key] for key in ("coordinates", "series") if key in additions}
    if hashes := additions.get("assimilated"):
        new = hashes["now"] if result.diagnostics["n_obs_used"] else []
        provenance["assimilated"] = list(dict.fromkeys(new + hashes["before"]))[:_MOST_HASHES]
    document = {
        "diagnostics": {**result.diagnostics, "warnings": warnings},
        "provenance": provenance,
    }
    return document | ({"layout": additions["layout"]} if "layout" in additions else {})
