"""GRIB, editions 1 and 2, as variables with CF coordinates.

An analysis is the same messages with new values.
"""

import math
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from dalib.core import mapped
from dalib.core.errors import quoted, unreadable
from dalib.core.limits import Limits
from dalib.core.types import Floats
from dalib.formats.codes import CodesError
from dalib.formats.members.grib.inventory import LEVELS, FieldKeys, Inventory
from dalib.formats.members.grib.messages import (
    Message,
    Place,
    alone,
    bytes_at,
    each_opened,
    opened,
    places_in,
    with_fields,
)
from dalib.formats.raw import RawFile, reading


def _grid_of(message: Message, suffix: str) -> tuple[dict[str, int], dict[str, xr.Variable]]:
    """The dimensions of a message's values, and their coordinates."""
    sizes = {f"values{suffix}": message.get("numberOfDataPoints")}
    if message.get("gridType") == "unstructured_grid":  # its positions come in a file of their own
        return sizes, {}
    lat, lon = message.array("latitudes"), message.array("longitudes")
    axes = {}
    rows, columns = message.get("Nj", 0), message.get("Ni", 0)
    if rows * columns == len(lat):
        sizes = {f"y{suffix}": rows, f"x{suffix}": columns}
        order = -1 if message.get("jPointsAreConsecutive") else 1
        sizes = dict(list(sizes.items())[::order])
        lat, lon = (values.reshape(*sizes.values()) for values in (lat, lon))
        by_row, by_column = (values if order == 1 else values.T for values in (lat, lon))
        if (by_row == by_row[:, :1]).all() and (by_column == by_column[0]).all():
            names = f"latitude{suffix}", f"longitude{suffix}"
            return dict(zip(names[::order], lat.shape, strict=True)), {
                names[0]: xr.Variable(names[0], by_row[:, 0], {"units": "degrees_north"}),
                names[1]: xr.Variable(names[1], by_column[0], {"units": "degrees_east"}),
            }
        backwards = message.get("iScansNegatively")
        if backwards or order < 0:  # x, along which winds may point, is then not the last index
            x = np.arange(columns)[:: -1 if backwards else 1]
            axes[f"x{suffix}"] = xr.Variable(f"x{suffix}", x, {"axis": "X"})
    return sizes, axes | {
        f"latitude{suffix}": xr.Variable(tuple(sizes), lat, {"units": "degrees_north"}),
        f"longitude{suffix}": xr.Variable(tuple(sizes), lon, {"units": "degrees_east"}),
    }


def _hybrid_terms(variables: dict[str, xr.Variable], level: str, pv: Any) -> dict[str, xr.Variable]:
    """The CF terms of hybrid levels. `pv` has A in Pa and then B, at the half levels."""
    number = variables[level].values.astype(np.int64)
    surface = "ps: sp" if "sp" in variables else "lnps: lnsp" if "lnsp" in variables else None
    if surface is None or not 1 <= number.min() <= number.max() < len(pv) // 2 or len(number) == 1:
        return {}
    a, b = ((half[number - 1] + half[number]) / 2 for half in np.split(pv, 2))
    parametric = {
        "standard_name": "atmosphere_hybrid_sigma_pressure_coordinate",
        "formula_terms": f"ap: {level}_ap b: {level}_b {surface}",
    }
    return {
        level: xr.Variable(level, variables[level].values, LEVELS["hybrid"] | parametric),
        f"{level}_ap": xr.Variable(level, a, {"units": "Pa"}),
        f"{level}_b": xr.Variable(level, b, {"units": "1"}),
    }


Grids = dict[str, dict[str, int]]  # the dimensions and lengths of each


def _headers(
    path: Path, places: list[Place], name: str, limits: Limits, on_disk: bool
) -> list[FieldKeys]:
    """A message of a few bytes can declare any number of values, so none is decoded yet."""
    headers, declared = [], 0
    for message in each_opened(path, places):
        count = max(message.get("numberOfDataPoints"), message.get("numberOfValues", 0))
        declared += max(8 * count, message.get("totalLength"))
        limits.check_declared(declared, name, on_disk)
        if message.get("gridType") == "sh":
            raise unreadable(f"{name} has spherical harmonics. Put them on a grid: cdo sp2gp.")
        headers.append(FieldKeys(message))
    return headers


def _fields(path: Path, chosen: list[Place], size: int) -> Iterator[Floats]:
    return (message.values().reshape(size) for message in each_opened(path, chosen))


def _variables(
    path: Path, places: list[Place], slots: dict[str, xr.Variable], grids: Grids, on_disk: bool
) -> dict[str, xr.Variable]:
    stored = {}
    for key, positions in slots.items():
        sizes, chosen = grids[key].values(), [places[i] for i in positions.values.flat]
        stored[key] = (*positions.shape, *sizes), _fields(path, chosen, math.prod(sizes))
    large = {k: v for k, v in stored.items() if on_disk and math.prod(v[0]) >= mapped.LARGE}
    left, variables = mapped.spilled(large), {}
    for key, (shape, fields) in stored.items():
        values = left[key] if key in left else mapped.gathered(shape, np.float64, fields)
        attrs = slots[key].attrs | {"_FillValue": np.nan}
        variables[key] = xr.Variable((*slots[key].dims, *grids[key]), values, attrs)
    return variables


def read(path: Path, name: str, limits: Limits, on_disk: bool = False) -> RawFile:
    name = quoted(name)
    with reading(name, "GRIB", CodesError):
        places = places_in(path)
        headers = _headers(path, places, name, limits, on_disk)
        inventory = Inventory(headers, name)
        variables, grids, pvs = dict(inventory.coordinates), Grids(), {}
        by_variable = Grids()
        for key, slots in inventory.slots.items():
            position = slots.values.flat[0]
            header = headers[position]
            for message in each_opened(path, [places[position]]):
                if header.grid not in grids:
                    suffix = f"_{len(grids)}" if grids else ""
                    grids[header.grid], positions = _grid_of(message, suffix)
                    variables |= positions
                if header.level_type == "hybrid" and message.get("NV"):
                    pvs[str(slots.dims[-1])] = message.array("pv")
            by_variable[key] = grids[header.grid]
        variables |= _variables(path, places, inventory.slots, by_variable, on_disk)
        for level, pv in pvs.items():
            variables |= _hybrid_terms(variables, level, pv)
    return RawFile(variables, encoding={"places": places, "slots": inventory.slots})


def packing_step(path: Path, raw: RawFile, key: str) -> float:
    """Return the median, over a variable's fields, of the difference between two packed values."""
    places = [raw.encoding["places"][i] for i in raw.encoding["slots"][key].values.flat]
    return float(np.median([message.step for message in each_opened(path, places)]))


def _by_message(places: list[Place]) -> Iterator[tuple[slice, list[int]]]:
    """Each message, with the positions of its fields among the file's."""
    for span, positions in groupby(range(len(places)), lambda position: places[position].message):
        yield span, list(positions)


def rewrite(
    source: Path, raw: RawFile, changes: dict[str, xr.Variable], attrs: dict[str, Any], target: Path
) -> None:
    """What did not change is copied byte for byte. GRIB has no place for `attrs`."""
    fields = {}
    for key, variable in changes.items():
        slots = raw.encoding["slots"][key].values
        for index, position in np.ndenumerate(slots):
            values = variable.values[index]
            if not np.array_equal(values, raw.variables[key].values[index], equal_nan=True):
                fields[position] = values, variable.encoding.get("limits", (None, None))
            mapped.release(values)
            mapped.release(raw.variables[key].values)
    places = raw.encoding["places"]

    def repacked(position: int) -> bytes:
        values, limits = fields[position]
        with opened(alone(old, places[position])) as message:
            content = message.within(values.reshape(-1), *limits)
        mapped.release(values)
        return content

    with source.open("rb") as old, target.open("wb") as new:
        done = 0
        for span, positions in _by_message(places):
            new.write(bytes_at(old, slice(done, span.start)))
            content, done = bytes_at(old, span), span.stop
            if changed := {i: repacked(at) for i, at in enumerate(positions) if at in fields}:
                content = changed[0] if len(positions) == 1 else with_fields(content, changed)
            new.write(content)
        old.seek(done)
        new.write(old.read())


def write_member(
    source: Path, raw: RawFile, dim: str, index: int, attrs: dict[str, Any], target: Path
) -> None:
    chosen = (s.isel({dim: index}, missing_dims="ignore") for s in raw.encoding["slots"].values())
    own = {position for slots in chosen for position in slots.values.flat}
    places = raw.encoding["places"]
    with source.open("rb") as old, target.open("wb") as new:
        for span, positions in _by_message(places):
            if own.issuperset(positions):
                new.write(bytes_at(old, span))
            else:
                new.writelines(alone(old, places[at]) for at in positions if at in own)
