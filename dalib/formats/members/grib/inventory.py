"""What a GRIB file's fields are, and how they make up variables with members, times and levels."""

import re
from collections import defaultdict
from itertools import zip_longest
from typing import Any

import numpy as np
import xarray as xr

from dalib.core.errors import quoted, unreadable
from dalib.formats.members.grib.messages import Message
from dalib.formats.times import HOURS, hours_of
from dalib.formats.units import conversion

MEMBER_DIM = "number"
LEVELS: dict[str, dict[str, str]] = {
    "isobaricInhPa": {"units": "hPa", "positive": "down", "standard_name": "air_pressure"},
    "heightAboveGround": {"units": "m", "positive": "up", "standard_name": "height"},
    "heightAboveSea": {"units": "m", "positive": "up", "standard_name": "altitude"},
    "depthBelowSea": {"units": "m", "positive": "down", "standard_name": "depth"},
    "theta": {"units": "K", "positive": "up"},
    "hybrid": {"units": "1", "positive": "down", "standard_name": "model_level_number"},
}
_ORDINARY = (*LEVELS, "surface")
_LIKE_A_MAP = ("regular_ll", "regular_gg", "reduced_ll", "reduced_gg", "mercator")
_ABSENT = 2**31 - 1  # what ecCodes gives for a whole number that is missing
# By short name, the standard names that ecCodes lacks in some centres' tables, or has wrong.
_STANDARD_NAMES = {
    **dict.fromkeys(("u", "10u"), "eastward_wind"),
    **dict.fromkeys(("v", "10v"), "northward_wind"),
    **dict.fromkeys(("ucurr", "uoe"), "eastward_sea_water_velocity"),
    **dict.fromkeys(("vcurr", "von"), "northward_sea_water_velocity"),
    **dict.fromkeys(("uice", "siue"), "eastward_sea_ice_velocity"),
    **dict.fromkeys(("vice", "sivn"), "northward_sea_ice_velocity"),
    "orog": "surface_altitude",
}
# WMO's currents and drifts, by their codes in each edition, which ecCodes often does not know.
_UNNAMED = {
    **dict.fromkeys(("49", "10_1_2"), ("ucurr", "u-component of current")),
    **dict.fromkeys(("50", "10_1_3"), ("vcurr", "v-component of current")),
    "10_2_4": ("uice", "u-component of ice drift"),
    "10_2_5": ("vice", "v-component of ice drift"),
}
_COMPONENT = re.compile(r"(?P<x>\bu\b|eastward|zonal)|(?P<y>\bv\b|northward|meridional)")


def _hours(date: int, time: int) -> float:
    day = date // 10000, date // 100 % 100, date % 100
    return hours_of((*day, time // 100 * 3600 + time % 100 * 60), "proleptic_gregorian")


def _surface(message: Message, which: str, default: float) -> float:
    """The value of the "First" or the "Second" surface of a layer, as edition 2 has it."""
    keys = f"scaledValueOf{which}FixedSurface", f"scaleFactorOf{which}FixedSurface"
    value, digits = (message.get(key, _ABSENT) for key in keys)
    return default if _ABSENT in (value, digits) else value / 10**digits


def _parameter(message: Message) -> tuple[str, dict[str, str]]:
    """A field's name, and the attributes that say what it is."""
    get = message.get
    keys = ("discipline", "parameterCategory", "parameterNumber", "indicatorOfParameter")
    code = "_".join(str(get(key, kind=int)) for key in keys if get(key) is not None)
    short, long_name, units = get("shortName"), get("name"), get("units")
    names = (name for name in (get("cfVarName"), short) if name not in (None, "unknown", "~"))
    name = next(names, f"p{code}")
    if short == "unknown" and code in _UNNAMED and get("table2Version", 0) < 128:
        (short, long_name), units = _UNNAMED[code], "m s-1"
    standard = _STANDARD_NAMES.get(short.lower(), get("cfName", "unknown"))
    attrs = {"long_name": long_name, "units": units, "standard_name": standard}
    return name, {k: v for k, v in attrs.items() if v != "unknown"} | {"aliases": short}


class FieldKeys:
    """What a message's keys say of the one field that it holds."""

    def __init__(self, message: Message) -> None:
        get = message.get
        self.name, self.attrs = _parameter(message)
        self.is_turned = bool(get("uvRelativeToGrid")) and get("gridType") not in _LIKE_A_MAP
        level_type, level = get("typeOfLevel"), get("level", 0.0, float)
        if level_type == "isobaricInPa":
            level_type, level = "isobaricInhPa", level / 100
        elif level_type not in LEVELS:
            level = _surface(message, "First", level)
        self.level_type, self.level = level_type, level
        self.layer = f"{level:g}-{_surface(message, 'Second', get('bottomLevel', 0)):g}"
        self.step_type, self.steps = get("stepType", ""), get("stepRange", "", str)
        self.grid = get("md5GridSection", "")
        kind_of_run = get("typeOfEnsembleForecast", get("marsType", 0, int), int)
        begun = _hours(get("dataDate"), get("dataTime"))
        self.run = get("number", 0), kind_of_run, begun
        self.time = _hours(get("validityDate"), get("validityTime"))


def _told_apart(group: list[FieldKeys]) -> list[list[str]]:
    """Words for each of a parameter's fields, where no axis of levels or of times can hold them.

    That is so where layers share a top, or sums over different periods end together.
    """
    share_a_top = len({h.layer for h in group}) > len({h.level for h in group})
    ends = [(h.run, h.time, h.layer) for h in group]
    share_an_end = len(set(zip(ends, (h.steps for h in group), strict=True))) > len(set(ends))
    return [[h.layer] * share_a_top + [h.steps] * share_an_end for h in group]


def _groups(headers: list[FieldKeys]) -> dict[str, list[int]]:
    """The fields of each variable. A name that several share gains what tells them apart."""
    kinds: dict[tuple[str, ...], list[int]] = defaultdict(list)
    for position, h in enumerate(headers):
        kinds[h.name, h.level_type, h.step_type, h.grid[:6]].append(position)
    groups: dict[str, list[int]] = defaultdict(list)
    for kind, positions in kinds.items():
        alike = [other for other in kinds if other[0] == kind[0]]
        telling = [word for i, word in enumerate(kind) if len({other[i] for other in alike}) > 1]
        more = _told_apart([headers[position] for position in positions])
        for position, words in zip(positions, more, strict=True):
            groups["_".join([kind[0], *telling, *words])].append(position)
    return groups


def _own_attributes(first: FieldKeys, taken: set[str]) -> dict[str, str]:
    """On a surface such as the tropopause, a field leaves its names to one on ordinary levels.

    No instrument that names only the quantity means it. It keeps the quantity's limits.
    """
    attrs = dict(first.attrs)
    if first.level_type not in _ORDINARY:
        if attrs["aliases"] in taken:
            del attrs["aliases"]
        if attrs.get("standard_name") in taken:
            attrs["limits_of"] = attrs.pop("standard_name")
    return attrs


def _pairs(firsts: dict[str, FieldKeys]) -> list[tuple[str, str]]:
    """The x and the y component of each velocity along a turned grid. "" is one that is absent."""
    vectors: dict[tuple[str, ...], tuple[list[str], list[str]]] = defaultdict(lambda: ([], []))
    for key, h in firsts.items():
        words = h.attrs.get("long_name", "").lower()
        match = _COMPONENT.search(words) if h.is_turned else None
        if match and conversion(h.attrs.get("units", "1"), "m s-1") == (1, 0):
            vector = _COMPONENT.sub("", words), h.level_type, h.step_type
            vectors[vector][match.lastgroup == "y"].append(key)
    return [pair for x, y in vectors.values() for pair in zip_longest(x, y, fillvalue="")]


def _mark_component(attrs: dict[str, str], axis: str, pair: tuple[str, str]) -> None:
    """Say that a variable points along an axis of the grid, and which two give the true velocity."""
    if (true := attrs.get("standard_name", "")).startswith(("eastward_", "northward_")):
        *medium, quantity = true.split("_")[1:]
        attrs |= {"standard_name": "_".join([*medium, axis, quantity]), "turned_name": true}
    if all(pair):
        attrs["grid_components"] = " ".join(pair)
    attrs["caution"] = (
        "points along the grid, and is turned to true north only beside the other component."
    )


def _members(headers: list[FieldKeys], groups: dict[str, list[int]], name: str) -> list[Any]:
    """Each field's member: by number if that will do, or also by kind of run, or by its start."""
    for depth in (1, 2, 3):
        members = [header.run[:depth] for header in headers]
        slots = [(member, h.time, h.level) for member, h in zip(members, headers, strict=True)]
        repeated = [k for k, group in groups.items() if len({slots[i] for i in group}) < len(group)]
        if not repeated:
            return members
    raise unreadable(f"{name} has {quoted(repeated[0])} twice for one member, time and level.")


class Inventory:
    """`slots` has, for each variable, the field at each of its members, times and levels."""

    def __init__(self, headers: list[FieldKeys], name: str) -> None:
        groups = _groups(headers)
        members = _members(headers, groups, name)
        everyone = sorted(set(members))
        numbers = np.array([member[0] for member in everyone], np.int32)
        realization = xr.Variable(MEMBER_DIM, numbers, {"standard_name": "realization"})
        self.coordinates = {MEMBER_DIM: realization}
        self.slots: dict[str, xr.Variable] = {}
        firsts = {key: headers[group[0]] for key, group in groups.items()}
        ordinary = [h.attrs for h in firsts.values() if h.level_type in _ORDINARY]
        taken = {attrs.get(key, "") for attrs in ordinary for key in ("aliases", "standard_name")}
        for key, group in groups.items():
            labelled = {(members[i], headers[i].time, headers[i].level): i for i in group}
            self.slots[key] = self._arranged(labelled, everyone, firsts[key])
            self.slots[key].attrs = _own_attributes(firsts[key], taken)
            if (self.slots[key].values < 0).any():
                detail = f"{name} has {quoted(key)} for some of its members, times and levels"
                raise unreadable(f"{detail}, but not for all. Select a whole set with grib_copy.")
        for pair in _pairs(firsts):
            for key, axis in zip(pair, "xy", strict=True):
                if key:
                    _mark_component(self.slots[key].attrs, axis, pair)

    def _axis(self, kind: str, values: list[float], attrs: dict[str, str]) -> str:
        """The name of a coordinate, which is numbered where one of its kind has other values."""
        for number in range(len(self.coordinates) + 1):
            name = f"{kind}_{number}" if number else kind
            known = self.coordinates.setdefault(name, xr.Variable(name, values, attrs))
            if np.array_equal(known.values, values):
                break
        return name

    def _arranged(self, group: dict[Any, int], everyone: Any, first: FieldKeys) -> xr.Variable:
        """`group` has a variable's fields by their member, time and level."""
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
        if level_type in LEVELS or len(levels) > 1:
            dims.append(self._axis(level_type, levels, LEVELS.get(level_type, {"axis": "Z"})))
        arranged = xr.Variable(dims, slots.reshape(slots.shape[: len(dims)]))
        return arranged[0] if is_constant else arranged
