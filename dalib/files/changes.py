"""The values that a result gives its members' files: the analysis, and what is recomputed from it."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import accumulate, pairwise, starmap
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from dalib.analysis.limits import Ends
from dalib.core.errors import UnsupportedError
from dalib.core.result import Record
from dalib.core.types import Array
from dalib.files.background import reading_of
from dalib.files.contents import Contents
from dalib.files.drafted import DraftedAnalysis
from dalib.files.folders import by_number, each_alone, firsts_of
from dalib.files.options import FileOptions
from dalib.formats.descriptions import described
from dalib.formats.encoding import restored
from dalib.formats.raw import RawFile
from dalib.grids.reading.joining import Joined, join
from dalib.grids.reading.model_file import ModelFile
from dalib.grids.reading.restart import AnalysedMember
from dalib.grids.understanding import understood

Variables = dict[str, xr.Variable]


def by_variable(layout: Mapping[str, Any], flat: Array) -> Iterator[tuple[str, Array]]:
    """Yield each analysed variable of one state (n,), with its name."""
    for variable in layout["variables"]:
        shape, start = variable["shape"], variable["start"]
        if variable["name"] not in layout.get("idle", ()):
            yield variable["name"], flat[start : start + math.prod(shape)].reshape(shape)


class _OnDemand(Mapping[str, Array]):
    """One member's variables, which are read only when a recomputation asks for them."""

    def __init__(self, names: Collection[str], read: Callable[[str], xr.Variable]) -> None:
        self._names, self._read = names, read

    def __len__(self) -> int:
        return len(self._names)

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __getitem__(self, name: str) -> Array:
        return np.asarray(self._read(name).data[0])


def _as_held(name: str, members: xr.Variable, stored: xr.Variable) -> xr.Variable:
    """Return some members on the dimensions that their file has."""
    if members.dims[0] not in stored.dims:
        if not all(member.equals(members[0]) for member in members[1:]):
            raise UnsupportedError(
                f"The members now differ in {name!r}, which a file holds once for several of "
                "them. Leave it out with the option variables.",
                field="variables",
            )
        members = members[0]
    return members.transpose(*stored.dims)


def encoded(
    raw: RawFile, values: Variables, keep_packing: bool, limits: Mapping[str, Ends]
) -> Variables:
    """Return new physical values as a file stores them."""
    changes = {}
    for name, variable in values.items():
        changes[name] = restored(
            raw.variables[name], np.asarray(variable.values), name, keep_packing
        )
        if variable.encoding.get("is_piece"):  # FMS's sum is that of all tiles and subdomains
            changes[name].attrs.pop("checksum", None)
        if name in limits:  # for GRIB, whose writer rounds the values once more
            changes[name].encoding["limits"] = limits[name]
    return changes


class Changes:
    """A result beside the files that it was made of."""

    def __init__(self, record: Record, contents: Contents | None, what: str) -> None:
        """`what` is the output that needs them, for the message if there are none."""
        if contents is None or "layout" not in record.document:
            detail = f"{what} needs a background in NetCDF, GRIB or Zarr."
            raise UnsupportedError(detail, field="format")
        self.record, self.contents, self.layout = record, contents, record.document["layout"]
        self.files = contents.files["background"]
        listed = self.layout.get("files")  # which version 0.1 did not keep
        count = len(self.files)
        self.groups = by_number(firsts_of(listed), count) if listed else each_alone(count)
        self.wholes = contents.wholes("background", self.groups)
        counts = (whole.raw.sizes.get(self.layout["member_dim"], 1) for whole in self.wholes)
        self._members = list(starmap(range, pairwise(accumulate(counts, initial=0))))
        idle = self.layout.get("idle", ())
        self._analysed = {v["name"]: v for v in self.layout["variables"] if v["name"] not in idle}
        self._options = record.document["provenance"]["options"]
        self._failed = tuple(record.document["diagnostics"].get("failed_members", ()))

    @cached_property
    def joined(self) -> Joined:
        names = tuple(variable["name"] for variable in self.layout["variables"])
        return join(
            [(whole.name, whole.raw) for whole in self.wholes], self.layout["member_dim"], names
        )

    @cached_property
    def model_file(self) -> ModelFile:
        """The members as the analysis understood them."""
        given = {
            key: self._options[key] for key in FileOptions.model_fields if key in self._options
        }
        reading = reading_of(self.contents, FileOptions.parse(given))
        return understood(self.joined, replace(reading, dropped=self._failed))[0]

    def _analysis(self, members: range, name: str) -> xr.Variable:
        analysis, variable = self.record.arrays["analysis"], self._analysed[name]
        shape, start = variable["shape"], variable["start"]
        if isinstance(analysis, DraftedAnalysis):
            values = analysis.values(name, members)
        else:
            flat = analysis.reshape(len(analysis), -1)[members.start : members.stop]
            values = flat[:, start : start + math.prod(shape)]
        dims = [self.layout["member_dim"], *variable["dims"]]
        return xr.Variable(dims, values.reshape((len(members), *shape)))

    def _recomputed(self, members: range) -> Variables:
        file, dim, stored = self.model_file, self.layout["member_dim"], self.joined.raw.variables
        due = file.restart.recomputations(self._analysed, self.layout["recomputed"], file.variables)
        states = []
        for member in members:
            new = _OnDemand(self._analysed, partial(self._analysis, range(member, member + 1)))
            states.append(AnalysedMember(file.variables, {dim: member}, new))
            if member not in self._failed:
                file.restart.apply(due, states[-1])
        recomputed = {}
        for name in (each.name for each in due):
            dims = [dim, *(other for other in stored[name].dims if other != dim)]
            recomputed[name] = xr.Variable(dims, np.stack([s.after(name).values for s in states]))
        return recomputed

    def recomputed(self) -> Variables:
        """Return the recomputed variables of all members."""
        return self._recomputed(range(self._members[-1].stop))

    def values(self, raw: RawFile, members: range, but: Collection[str] = ()) -> Variables:
        """Return the new physical values of a file that holds these members. NaN changes nothing."""
        new = {name: self._analysis(members, name) for name in self._analysed if name not in but}
        new |= self._recomputed(members) if self.layout.get("recomputed") else {}
        return {name: _as_held(name, values, raw.variables[name]) for name, values in new.items()}

    def drafted_in(self, targets: Sequence[Path]) -> set[str]:
        """Return the variables that these files hold already, if they are the analysis's drafts."""
        analysis = self.record.arrays["analysis"]
        is_there = isinstance(analysis, DraftedAnalysis) and analysis.is_in(targets)
        return analysis.drafted if is_there else set()

    def as_drafted(self, group: int, position: int, names: Collection[str]) -> Variables:
        """Return those of them that a file of a group has, as its draft stores them."""
        places = self.wholes[group].places[self.groups[group].index(position)]
        stored, analysis = self.files[position][1].variables, self.record.arrays["analysis"]
        keys = (key for key, (name, _) in places.items() if name in names)
        return {k: described(stored[k], analysis.as_stored(position, stored[k])) for k in keys}

    def by_file(self, group: int, but: Collection[str] = ()) -> Iterator[tuple[int, Variables]]:
        """Yield the position and the new physical values of each file of a group."""
        whole = self.wholes[group]
        values = self.values(whole.raw, self._members[group], but)
        for within, position in enumerate(self.groups[group]):
            yield position, whole.part(within, values)

    def encoded(self, raw: RawFile, values: Variables) -> Variables:
        """Return those as the file stores them."""
        limits = self.record.document["diagnostics"].get("limits", {})
        ends = {name: (each["lower"], each["upper"]) for name, each in limits.items()}
        return encoded(raw, values, self._options.get("keep_packing", False), ends)
