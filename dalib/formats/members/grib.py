"""GRIB, editions 1 and 2. An analysis is the same messages with new values."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from dalib.core import mapped
from dalib.core.errors import quoted
from dalib.core.types import Floats
from dalib.formats.codes import CodesError
from dalib.formats.limits import Limits, unreadable
from dalib.formats.members.grib_layout import Header, Layout, grid_of, hybrid_terms
from dalib.formats.members.grib_messages import contents, opened, spans
from dalib.formats.raw import RawFile, reading


def _headers(path: Path, found: list[slice], name: str, limits: Limits) -> list[Header]:
    """A message of a few bytes can declare any number of values, so none is decoded yet."""
    headers, declared = [], 0
    for content in contents(path, found):
        with opened(content) as message:
            declared += 8 * max(message.get("numberOfDataPoints"), message.get("numberOfValues", 0))
            limits.check_unpacked(declared, f"{name} declares")
            if message.get("gridType") == "sh":
                raise unreadable(f"{name} has spherical harmonics. Put them on a grid: cdo sp2gp.")
            headers.append(Header.of(message))
    return headers


def _fields(path: Path, chosen: list[slice], size: int) -> Iterator[Floats]:
    for content in contents(path, chosen):
        with opened(content) as message:
            yield message.values().reshape(size)


def _variables(
    path: Path,
    found: list[slice],
    slots: dict[str, xr.Variable],
    grids: dict[str, dict[str, int]],
    on_disk: bool,
) -> dict[str, xr.Variable]:
    """`grids` has each variable's."""
    stored = {}
    for key, own in slots.items():
        sizes, chosen = grids[key].values(), [found[position] for position in own.values.flat]
        stored[key] = (*own.shape, *sizes), _fields(path, chosen, math.prod(sizes))
    large = {k: own for k, own in stored.items() if on_disk and math.prod(own[0]) >= mapped.LARGE}
    left, variables = mapped.shelved(large), {}
    for key, (shape, fields) in stored.items():
        values = left[key] if key in left else mapped.gathered(shape, np.float64, fields)
        attrs = slots[key].attrs | {"_FillValue": np.nan}
        variables[key] = xr.Variable((*slots[key].dims, *grids[key]), values, attrs)
    return variables


def read(path: Path, name: str, limits: Limits, on_disk: bool = False) -> RawFile:
    name = quoted(name)
    with reading(name, "GRIB", CodesError):
        found = spans(path, name)
        headers = _headers(path, found, name, limits)
        layout = Layout(headers, name)
        variables, grids, pvs = dict(layout.coordinates), dict[str, dict[str, int]](), {}
        own_grids = {}
        for key, slots in layout.slots.items():
            position = slots.values.flat[0]
            header = headers[position]
            with opened(next(contents(path, [found[position]]))) as message:
                if header.grid not in grids:
                    grids[header.grid], positions = grid_of(message, f"_{len(grids)}" * bool(grids))
                    variables |= positions
                if header.level_type == "hybrid" and message.get("NV"):
                    pvs[str(slots.dims[-1])] = message.array("pv")
            own_grids[key] = grids[header.grid]
        variables |= _variables(path, found, layout.slots, own_grids, on_disk)
        for level, pv in pvs.items():
            variables |= hybrid_terms(variables, level, pv)
    return RawFile(variables, encoding={"spans": found, "slots": layout.slots})


def rewrite(
    source: Path, raw: RawFile, changes: dict[str, xr.Variable], attrs: dict[str, Any], target: Path
) -> None:
    """What did not change is copied byte for byte. GRIB has no place for `attrs`."""
    fields = {}
    for key, variable in changes.items():
        slots = raw.encoding["slots"][key].values
        for place, position in np.ndenumerate(slots):
            values = variable.values[place]
            if not np.array_equal(values, raw.variables[key].values[place], equal_nan=True):
                fields[position] = values
            mapped.let_go(values)
            mapped.let_go(raw.variables[key].values)
    with source.open("rb") as old, target.open("wb") as new:
        for position, span in enumerate(raw.encoding["spans"]):
            new.write(old.read(span.start - old.tell()))
            content = old.read(span.stop - span.start)
            if position in fields:
                with opened(content) as message:
                    content = message.with_values(fields[position].reshape(-1))
                mapped.let_go(fields[position])
            new.write(content)
        new.write(old.read())


def write_member(
    source: Path, raw: RawFile, dim: str, index: int, attrs: dict[str, Any], target: Path
) -> None:
    own = (
        s.isel({dim: index}, missing_dims="ignore").values for s in raw.encoding["slots"].values()
    )
    positions = sorted(position for slots in own for position in slots.flat)
    with target.open("wb") as file:
        file.writelines(contents(source, [raw.encoding["spans"][i] for i in positions]))
