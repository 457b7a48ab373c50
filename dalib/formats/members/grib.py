"""GRIB, editions 1 and 2, as variables with CF coordinates.

Each message is one field. An analysis is the same messages with new values.
"""

import math
import mmap
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from dalib.core import mapped
from dalib.core.errors import quoted, unreadable
from dalib.core.limits import Limits
from dalib.core.types import Floats
from dalib.formats.codes import CodesError, eccodes
from dalib.formats.raw import RawFile, reading
from dalib.formats.times import HOURS, hours_of

_MISSING = 9.0e37  # no field comes near it, as one may near ecCodes' own 9999
_BITS = 24  # for a field that was constant, and so had none


class Message:
    def __init__(self, handle: Any) -> None:
        self._handle = handle

    def get(self, key: str, default: Any = None, kind: type | None = None) -> Any:
        if not eccodes.codes_is_defined(self._handle, key):
            return default
        return eccodes.codes_get(self._handle, key, kind)

    def array(self, key: str) -> Floats:
        return eccodes.codes_get_double_array(self._handle, key)

    def values(self) -> Floats:
        eccodes.codes_set(self._handle, "missingValue", _MISSING)
        values = self.array("values")
        return np.where(values == _MISSING, np.nan, values)

    def with_values(self, values: Floats) -> bytes:
        """The message with new values, packed as it was, over the range that they now have."""
        eccodes.codes_set(self._handle, "missingValue", _MISSING)
        if self.get("bitsPerValue") == 0:
            eccodes.codes_set(self._handle, "bitsPerValue", _BITS)
        eccodes.codes_set_values(self._handle, np.where(np.isnan(values), _MISSING, values))
        return eccodes.codes_get_message(self._handle)

    def within(self, values: Floats, lower: float | None, upper: float | None) -> bytes:
        """As `with_values`, but what the packing would round past a limit is set just inside it."""
        content = self.with_values(values)
        for limit, inwards in ((lower, 1), (upper, -1)):
            if limit is None:
                continue
            inside, margin = inwards * (values - limit), 0.0
            while ((inside >= 0) & (inwards * ((packed := self.values()) - limit) < 0)).any():
                margin = 2 * max(margin, np.nanmax(np.abs(packed - values)))
                is_near = (inside >= 0) & (inside < margin)
                values = np.where(is_near, limit + inwards * margin, values)
                content = self.with_values(values)
        return content


@contextmanager
def _opened(content: bytes) -> Iterator[Message]:
    handle = eccodes.codes_new_from_message(content)
    try:
        yield Message(handle)
    finally:
        eccodes.codes_release(handle)


def _count_fields(data: Any, start: int, stop: int) -> int:
    """Count the fields in a message of edition 2, whose sections give their length and number."""
    at, fields = start + 16, 0
    while at < stop - 4:
        length = int.from_bytes(data[at : at + 4])
        if not 5 <= length <= stop - 4 - at:
            raise ValueError(f"the section at byte {at:,} has a wrong length")
        at, fields = at + length, fields + (data[at + 4] == 7)
    return fields


def _end(data: Any, start: int) -> int:
    if data[start + 7] == 2:
        return start + int.from_bytes(data[start + 8 : start + 16])
    length = int.from_bytes(data[start + 4 : start + 7])
    if length & 0x800000 and data[start + length - 4 : start + length] != b"7777":
        # ECMWF's way to a message of edition 1 over 8 MB: the length counts blocks of 120 bytes.
        rounded = start + (length & 0x7FFFFF) * 120
        return data.rfind(b"7777", max(rounded - 124, start), rounded + 4) + 4
    return start + length


def _spans(path: Path, name: str) -> list[slice]:
    """Where the messages lie. ecCodes would pass over a damaged one, and over a second field in one."""
    messages: list[slice] = []
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        while (start := data.find(b"GRIB", messages[-1].stop if messages else 0)) >= 0:
            stop = _end(data, start)
            if stop < start + 16 or data[stop - 4 : stop] != b"7777":
                raise ValueError(f"message {len(messages) + 1} has no end")
            if data[start + 7] == 2 and _count_fields(data, start, stop) > 1:
                detail = f"Message {len(messages) + 1} of {name} holds several fields."
                raise unreadable(f"{detail} Give each a message of its own with grib_copy.")
            messages.append(slice(start, stop))
    return messages


def _contents(path: Path, chosen: list[slice]) -> Iterator[bytes]:
    with path.open("rb") as file:
        for span in chosen:
            file.seek(span.start)
            yield file.read(span.stop - span.start)


MEMBER_DIM = "number"
_LEVELS: dict[str, dict[str, str]] = {
    "isobaricInhPa": {"units": "hPa", "positive": "down", "standard_name": "air_pressure"},
    "heightAboveGround": {"units": "m", "positive": "up", "standard_name": "height"},
    "heightAboveSea": {"units": "m", "positive": "up", "standard_name": "altitude"},
    "depthBelowSea": {"units": "m", "positive": "down", "standard_name": "depth"},
    "theta": {"units": "K", "positive": "up"},
    "hybrid": {"units": "1", "positive": "down", "standard_name": "model_level_number"},
}
_ALONG_THE_GRID = {"eastward_wind": "x_wind", "northward_wind": "y_wind"}
_LIKE_A_MAP = ("regular_ll", "regular_gg", "reduced_ll", "reduced_gg", "mercator")


def _hours(date: int, time: int) -> float:
    day = date // 10000, date // 100 % 100, date % 100
    return hours_of((*day, time // 100 * 3600 + time % 100 * 60), "proleptic_gregorian")


class FieldKeys:
    """What a message's keys say of the one field that it holds."""

    def __init__(self, message: Message) -> None:
        get = message.get
        short, standard = get("shortName"), get("cfName", "unknown")
        if get("uvRelativeToGrid") and get("gridType") not in _LIKE_A_MAP:
            standard = _ALONG_THE_GRID.get(standard, standard)
        attrs = {"long_name": get("name"), "units": get("units"), "standard_name": standard}
        self.attrs = {k: v for k, v in attrs.items() if v != "unknown"} | {"aliases": short}
        name = next((n for n in (get("cfVarName"), short) if n not in (None, "unknown", "~")), None)
        codes = ("discipline", "parameterCategory", "parameterNumber", "indicatorOfParameter")
        numbers = (str(get(key, kind=int)) for key in codes if get(key) is not None)
        self.name = name or "p" + "_".join(numbers)
        level_type, level = get("typeOfLevel"), get("level", 0.0, float)
        if level_type == "isobaricInPa":
            level_type, level = "isobaricInhPa", level / 100
        elif level_type not in _LEVELS and get("scaledValueOfFirstFixedSurface", 2**31) < 2**31 - 1:
            digits = get("scaleFactorOfFirstFixedSurface")
            level = get("scaledValueOfFirstFixedSurface") / 10**digits
        self.level_type, self.level = level_type, level
        self.step_type, self.grid = get("stepType", ""), get("md5GridSection", "")
        kind_of_run = get("typeOfEnsembleForecast", get("marsType", 0, int), int)
        begun = _hours(get("dataDate"), get("dataTime"))
        self.run = get("number", 0), kind_of_run, begun
        self.time = _hours(get("validityDate"), get("validityTime"))


def _grid_of(message: Message, suffix: str) -> tuple[dict[str, int], dict[str, xr.Variable]]:
    """The dimensions of a message's values, and their coordinates."""
    sizes = {f"values{suffix}": message.get("numberOfDataPoints")}
    if message.get("gridType") == "unstructured_grid":  # its positions come in a file of their own
        return sizes, {}
    lat, lon = message.array("latitudes"), message.array("longitudes")
    rows, columns = message.get("Nj", 0), message.get("Ni", 0)
    if rows * columns == len(lat) and not message.get("alternativeRowScanning"):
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
    return sizes, {
        f"latitude{suffix}": xr.Variable(tuple(sizes), lat, {"units": "degrees_north"}),
        f"longitude{suffix}": xr.Variable(tuple(sizes), lon, {"units": "degrees_east"}),
    }


def _groups(headers: list[FieldKeys]) -> dict[str, list[int]]:
    """The messages of each variable. A name that several share gains what tells them apart."""
    kinds: dict[tuple[str, ...], list[int]] = defaultdict(list)
    for position, h in enumerate(headers):
        kinds[h.name, h.level_type, h.step_type, h.grid[:6]].append(position)
    groups = {}
    for kind, positions in kinds.items():
        alike = [other for other in kinds if other[0] == kind[0]]
        telling = [word for i, word in enumerate(kind) if len({other[i] for other in alike}) > 1]
        groups["_".join([kind[0], *telling])] = positions
    return groups


def _members(headers: list[FieldKeys], groups: dict[str, list[int]], name: str) -> list[Any]:
    """Each message's member: by number if that will do, or also by kind of run, or by its start."""
    for depth in (1, 2, 3):
        members = [header.run[:depth] for header in headers]
        slots = [(member, h.time, h.level) for member, h in zip(members, headers, strict=True)]
        repeated = [k for k, group in groups.items() if len({slots[i] for i in group}) < len(group)]
        if not repeated:
            return members
    raise unreadable(f"{name} has {quoted(repeated[0])} twice for one member, time and level.")


class Inventory:
    """`slots` has, for each variable, the message at each of its members, times and levels."""

    def __init__(self, headers: list[FieldKeys], name: str) -> None:
        groups = _groups(headers)
        members = _members(headers, groups, name)
        everyone = sorted(set(members))
        numbers = np.array([member[0] for member in everyone], np.int32)
        realization = xr.Variable(MEMBER_DIM, numbers, {"standard_name": "realization"})
        self.coordinates = {MEMBER_DIM: realization}
        self.slots: dict[str, xr.Variable] = {}
        for key, group in groups.items():
            labelled = {(members[i], headers[i].time, headers[i].level): i for i in group}
            self.slots[key] = self._arranged(labelled, everyone, headers[group[0]])
            if (self.slots[key].values < 0).any():
                detail = f"{name} has {quoted(key)} for some of its members, times and levels"
                raise unreadable(f"{detail}, but not for all. Select a whole set with grib_copy.")

    def _axis(self, kind: str, values: list[float], attrs: dict[str, str]) -> str:
        """The name of a coordinate, which is numbered where one of its kind has other values."""
        for number in range(len(self.coordinates) + 1):
            name = f"{kind}_{number}" if number else kind
            known = self.coordinates.setdefault(name, xr.Variable(name, values, attrs))
            if np.array_equal(known.values, values):
                break
        return name

    def _arranged(self, group: dict[Any, int], everyone: Any, first: FieldKeys) -> xr.Variable:
        """`group` has a variable's messages by their member, time and level."""
        members, times, levels = (sorted(set(values)) for values in zip(*group, strict=True))
        # What only one run has, as the control may have the orography, is a constant.
        is_constant = len(members) == 1 < len(everyone)
        nodes = [members if is_constant else everyone, times, levels]
        slots = np.full([len(axis) for axis in nodes], -1)
        indices = [{value: i for i, value in enumerate(axis)} for axis in nodes]
        for labels, position in group.items():
            slots[tuple(index[at] for index, at in zip(indices, labels, strict=True))] = position
        clock = {"units": HOURS, "calendar": "proleptic_gregorian", "standard_name": "time"}
        dims, level_type = [MEMBER_DIM, self._axis("time", times, clock)], first.level_type
        if level_type in _LEVELS or len(levels) > 1:
            dims.append(self._axis(level_type, levels, _LEVELS.get(level_type, {"axis": "Z"})))
        arranged = xr.Variable(dims, slots.reshape(slots.shape[: len(dims)]), first.attrs)
        return arranged[0] if is_constant else arranged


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
        level: xr.Variable(level, variables[level].values, _LEVELS["hybrid"] | parametric),
        f"{level}_ap": xr.Variable(level, a, {"units": "Pa"}),
        f"{level}_b": xr.Variable(level, b, {"units": "1"}),
    }


Grids = dict[str, dict[str, int]]  # the dimensions and lengths of each


def _headers(path: Path, messages: list[slice], name: str, limits: Limits) -> list[FieldKeys]:
    """A message of a few bytes can declare any number of values, so none is decoded yet."""
    headers, declared = [], 0
    for content in _contents(path, messages):
        with _opened(content) as message:
            declared += 8 * max(message.get("numberOfDataPoints"), message.get("numberOfValues", 0))
            limits.check_unpacked(declared, f"{name} declares")
            if message.get("gridType") == "sh":
                raise unreadable(f"{name} has spherical harmonics. Put them on a grid: cdo sp2gp.")
            headers.append(FieldKeys(message))
    return headers


def _fields(path: Path, chosen: list[slice], size: int) -> Iterator[Floats]:
    for content in _contents(path, chosen):
        with _opened(content) as message:
            yield message.values().reshape(size)


def _variables(
    path: Path, messages: list[slice], slots: dict[str, xr.Variable], grids: Grids, on_disk: bool
) -> dict[str, xr.Variable]:
    stored = {}
    for key, positions in slots.items():
        sizes, chosen = grids[key].values(), [messages[i] for i in positions.values.flat]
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
        messages = _spans(path, name)
        headers = _headers(path, messages, name, limits)
        inventory = Inventory(headers, name)
        variables, grids, pvs = dict(inventory.coordinates), Grids(), {}
        by_variable = Grids()
        for key, slots in inventory.slots.items():
            position = slots.values.flat[0]
            header = headers[position]
            with _opened(next(_contents(path, [messages[position]]))) as message:
                if header.grid not in grids:
                    suffix = f"_{len(grids)}" if grids else ""
                    grids[header.grid], positions = _grid_of(message, suffix)
                    variables |= positions
                if header.level_type == "hybrid" and message.get("NV"):
                    pvs[str(slots.dims[-1])] = message.array("pv")
            by_variable[key] = grids[header.grid]
        variables |= _variables(path, messages, inventory.slots, by_variable, on_disk)
        for level, pv in pvs.items():
            variables |= _hybrid_terms(variables, level, pv)
    return RawFile(variables, encoding={"spans": messages, "slots": inventory.slots})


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
    with source.open("rb") as old, target.open("wb") as new:
        for position, span in enumerate(raw.encoding["spans"]):
            new.write(old.read(span.start - old.tell()))
            content = old.read(span.stop - span.start)
            if position in fields:
                values, limits = fields[position]
                with _opened(content) as message:
                    content = message.within(values.reshape(-1), *limits)
                mapped.release(values)
            new.write(content)
        new.write(old.read())


def write_member(
    source: Path, raw: RawFile, dim: str, index: int, attrs: dict[str, Any], target: Path
) -> None:
    chosen = (s.isel({dim: index}, missing_dims="ignore") for s in raw.encoding["slots"].values())
    positions = sorted(position for slots in chosen for position in slots.values.flat)
    with target.open("wb") as file:
        file.writelines(_contents(source, [raw.encoding["spans"][i] for i in positions]))
