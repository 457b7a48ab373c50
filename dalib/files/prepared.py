"""A request whose files are read, and what they add to its result."""

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from dalib.analysis.request import BLOCK_VALUES, Request
from dalib.analysis.tiles import Tiles, flat_members
from dalib.core.errors import quoted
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


def prepare(given: Given, limits: Limits, threads: int) -> Prepared:
    if not given.sources:
        if given.spec.keys() - without_file_options(given.spec).keys():
            refuse_unused(RequestOptions.parse(given.spec), gridded=False, tabled=False)
        request = Request.read(given.arrays | without_file_options(given.spec), threads)
        return Prepared(request.selected(), None, {"warnings": list(given.notices)})

    from dalib.files.additions import additions_of, checksums_of
    from dalib.files.request import FileRequest  # xarray is slow to load, and arrays need none

    files = FileRequest(given, limits)
    with ThreadPoolExecutor(1) as meanwhile:
        sums = meanwhile.submit(checksums_of, files.sources)
        arrays, origin = files.as_arrays()
        request = Request.read(arrays, threads, origin).selected()
    return Prepared(request, files, additions_of(files, sums.result()))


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
    if "coordinates" in additions:
        provenance["coordinates"] = additions["coordinates"]
    document = {
        "diagnostics": {**result.diagnostics, "warnings": warnings},
        "provenance": provenance,
    }
    return document | ({"layout": additions["layout"]} if "layout" in additions else {})
