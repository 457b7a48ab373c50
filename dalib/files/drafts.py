"""Drafts of the members' files, which each block of an analysis is written straight into.

A draft is a copy of its file, with gaps for the analysed variables that are plain floats in the
file. Other variables, such as compressed or packed ones, wait in a file of their own until the
format's writer takes them. That writer also finishes the draft, with its history.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
import xarray as xr

from dalib.analysis.pipeline import Plan
from dalib.analysis.writers import FileWriter, Target, Targets
from dalib.core import mapped
from dalib.core.chunks import Chunked, Stored, extents
from dalib.core.machine import of_files
from dalib.core.result import FIELDS
from dalib.core.types import Array
from dalib.files.contents import Contents
from dalib.files.drafted import DraftedAnalysis
from dalib.files.history import with_analysis
from dalib.files.results import Metadata
from dalib.formats.members import classic
from dalib.formats.raw import PACKING, is_packed, members_of
from dalib.grids.members import FileMembers, VariableMembers

Files = Sequence[Path | IO[bytes]]  # one for each of the background's, and then those of the arrays


# By a variable's name: the files that have it, and it as each stores it.
_Holders = dict[str, list[tuple[int, xr.Variable]]]


def _holders(contents: Contents) -> _Holders:
    """Return the variables of which each member has one NetCDF file with all its plain floats."""
    holders, unfit = defaultdict(list), set()
    wholes = contents.wholes("background", contents.groups)
    for group, whole in zip(contents.groups, wholes, strict=True):
        seen = set()
        for position, places in zip(group, whole.places, strict=True):
            source, raw = contents.files["background"][position]
            for key, (name, index) in places.items():
                stored, is_file = raw.variables[key], source.format == "netcdf" and source.path
                is_in_place = is_file and mapped.lies_in(stored.data, source.content)
                if index or name in seen or not is_in_place or is_packed(stored):
                    unfit.add(name)
                seen.add(name)
                holders[name].append((position, stored))
    return {name: files for name, files in holders.items() if name not in unfit}


def _identity(array: Stored) -> object:
    if isinstance(array, Chunked):
        return id(array.offsets), array.box
    return array.__array_interface__


def _files_of(variable: VariableMembers, holders: _Holders, dim: str) -> list[int] | None:
    """Return the file that each member lies in, if its analysis can be stored in the same place."""
    files, arrays = list[int](), list[Stored]()
    for position, stored in holders.get(variable.name, ()):
        arrays += members_of(stored, dim) if dim in stored.dims else [stored.data]
        files += [position] * (len(arrays) - len(files))
    if len(arrays) != len(variable.members) or variable.attrs.keys() & PACKING:
        return None
    for array, read in zip(arrays, variable.members, strict=True):
        is_dense = isinstance(array, Chunked) or array.flags.c_contiguous
        if not (
            is_dense and _identity(array) == _identity(read) and array.dtype == arrays[0].dtype
        ):
            return None
    return files


def _copy_around(source: Path, gaps: set[tuple[int, int]], shift: int, target: Path) -> None:
    size, start = source.stat().st_size, 0
    with source.open("rb") as old, target.open("xb") as new:
        mapped.reserve(new, size + shift)
        for stop, after in [*sorted(gaps), (size, size)]:
            new.seek(old.seek(start) + shift)
            classic.copy_up_to(old, stop, new)
            start = after


def _appended(file: IO[bytes], number: int, rows: int, start: int, size: int, dtype: Any) -> Target:
    """Return the target of an array (rows, size), for which a file is made longer."""
    first, width = file.seek(0, 2), size * np.dtype(dtype).itemsize
    mapped.reserve(file, first + rows * width)
    offsets = first + width * np.arange(rows)
    return Target(start, size, np.dtype(dtype), np.full(rows, number), offsets)


@dataclass(frozen=True)
class Drafts:
    """Where all that the blocks give is stored. Its files are numbered as in `Files`."""

    targets: Targets
    shifts: list[int | None]  # for each draft, how far its values lie from where they lay

    @classmethod
    def begin(
        cls, plan: Plan, metadata: Metadata, paths: Sequence[Path], arrays: Mapping[str, IO[bytes]]
    ) -> "Drafts":
        """Make those of the drafts `paths` that blocks can be written into, and room in `arrays`.

        These are open files for "analysis" and any of the FIELDS. Values follow what they hold.
        """
        layout, numbers = plan.layout, {name: i for i, name in enumerate(arrays, len(paths))}
        targets = {
            name: [_appended(arrays[name], numbers[name], 1, 0, layout.size, np.float64)]
            for name in arrays
            if name in FIELDS
        }
        drafted, shifts = _drafted(plan, metadata, paths) if paths else ({}, [])
        spans = [(0, layout.size)]
        if drafted:
            variables = metadata.document["layout"]["variables"]
            spans = [(each["start"], math.prod(each["shape"])) for each in variables]
        waiting = arrays["analysis"], numbers["analysis"], layout.members
        targets["analysis"] = [
            drafted.get(start) or _appended(*waiting, start, size, layout.dtype)
            for start, size in spans
        ]
        return cls(targets, shifts)

    def mapped(self, files: Files) -> dict[int, Array]:
        """Return the bytes of the files that have targets."""
        used = {n for some in self.targets.values() for each in some for n in each.files.tolist()}
        return {number: mapped.map_bytes(files[number]) for number in used}

    def arrays(self, plan: Plan, data: Mapping[int, Array]) -> dict[str, Any]:
        """Return the analysis and its FIELDS, which stay in those bytes."""
        layout, arrays = plan.layout, dict[str, Any]()
        for name, targets in self.targets.items():
            if name == "analysis" and any(shift is not None for shift in self.shifts):
                members = plan.problem.ensemble.members
                assert isinstance(members, FileMembers)
                arrays[name] = DraftedAnalysis(members, layout, targets, self.shifts, data)
            else:
                shape, first = layout.given if name == "analysis" else layout.shape, targets[0]
                place = data[first.files[0]], first.offsets[0]
                arrays[name] = mapped.view_at(*place, shape, first.dtype)
        return arrays


def _drafted(
    plan: Plan, metadata: Metadata, paths: Sequence[Path]
) -> tuple[dict[int, Target], list[int | None]]:
    """Make the drafts. Returns the targets in them by their first columns, and their shifts."""
    contents, layout = metadata.contents, metadata.document["layout"]
    members = plan.problem.ensemble.members
    assert contents is not None and isinstance(members, FileMembers)
    holders, placed, gaps = _holders(contents), [], [set[tuple[int, int]]() for _ in paths]
    for about, variable in zip(layout["variables"], members.variables, strict=True):
        if variable.name in (*layout["idle"], *layout["recomputed"]):
            continue
        if files := _files_of(variable, holders, layout["member_dim"]):
            placed.append((about["start"], variable, np.array(files)))
            for file, array in zip(files, variable.members, strict=True):
                gaps[file].update(extents(array))
    hashes = metadata.assimilated(len(plan.decision.obs.d) > 0)

    def draft(position: int) -> int | None:
        if not gaps[position]:
            return None
        (source, raw), method = contents.files["background"][position], plan.problem.options.method
        shift = classic.shift_for(source.content, with_analysis(raw, method.name, hashes, "0" * 16))
        _copy_around(source.content, gaps[position], shift, paths[position])
        return shift

    shifts, targets = of_files(draft, range(len(paths))), {}
    for start, variable, numbers in placed:
        moves, dtype = np.array([shifts[n] for n in numbers]), variable.members[0].dtype
        targets[start] = Target(start, variable.size, dtype, numbers, moves, variable.members)
    return targets, shifts


class DraftWriter(FileWriter):
    """Writes all blocks in this process."""

    def __init__(self, plan: Plan, drafts: Drafts, files: Files) -> None:
        named = [file if isinstance(file, Path) else file.fileno() for file in files]
        super().__init__(plan.layout, drafts.targets, named)
        self._plan, self._drafts, self._open = plan, drafts, files

    def arrays(self) -> dict[str, Any]:
        return self._drafts.arrays(self._plan, self._drafts.mapped(self._open))
