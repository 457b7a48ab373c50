"""The values that a result gives its members' files: the analysis, and what is recomputed from it."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from itertools import accumulate, pairwise, starmap
from typing import Any

import numpy as np
import xarray as xr

from dalib.analysis.limits import Ends
from dalib.analysis.writers import flat_members
from dalib.core.errors import UnsupportedError
from dalib.core.result import Record
from dalib.core.types import Array
from dalib.files.background import reading_of
from dalib.files.contents import Contents
from dalib.files.folders import by_number, each_alone, firsts_of
from dalib.files.options import FileOptions
from dalib.formats.encoding import restored
from dalib.formats.raw import RawFile
from dalib.grids.reading.joining import Joined, join
from dalib.grids.reading.model_file import ModelFile
from dalib.grids.reading.restart import AnalysedMember
from dalib.grids.understanding import understood

Variables = dict[str, xr.Variable]


def by_variable(layout: Mapping[str, Any], flat: Array) -> Iterator[tuple[str, xr.Variable]]:
    """Yield each variable with its name, from members (k, n) or from one state (n,)."""
    lead = [layout["member_dim"]] * (flat.ndim - 1)
    for variable in layout["variables"]:
        shape, start = variable["shape"], variable["start"]
        values = flat[..., start : start + math.prod(shape)].reshape((*flat.shape[:-1], *shape))
        if variable["name"] not in layout.get("idle", ()):
            yield variable["name"], xr.Variable([*lead, *variable["dims"]], values)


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

    def _recomputed(self, analysed: Variables, members: range) -> Variables:
        file, dim, stored = self.model_file, self.layout["member_dim"], self.joined.raw.variables
        due = file.restart.recomputations(analysed, self.layout["recomputed"], file.variables)
        states = []
        for row, member in enumerate(members):
            new = {name: values.data[row] for name, values in analysed.items()}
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
        flat = flat_members(self.record.arrays["analysis"], slice(None))
        return self._recomputed(dict(by_variable(self.layout, flat)), range(len(flat)))

    def values(self, raw: RawFile, members: range) -> Variables:
        """Return the new physical values of a file that holds these members. NaN changes nothing."""
        flat = flat_members(self.record.arrays["analysis"], slice(members.start, members.stop))
        new = dict(by_variable(self.layout, flat))
        new |= self._recomputed(new, members) if self.layout.get("recomputed") else {}
        return {name: _as_held(name, values, raw.variables[name]) for name, values in new.items()}

    def by_file(self, group: int) -> Iterator[tuple[int, Variables]]:
        """Yield the position and the new physical values of each file of a group."""
        whole = self.wholes[group]
        values = self.values(whole.raw, self._members[group])
        for within, position in enumerate(self.groups[group]):
            yield position, whole.part(within, values)

    def encoded(self, raw: RawFile, values: Variables) -> Variables:
        """Return those as the file stores them."""
        limits = self.record.document["diagnostics"].get("limits", {})
        ends = {name: (each["lower"], each["upper"]) for name, each in limits.items()}
        return encoded(raw, values, self._options.get("keep_packing", False), ends)
