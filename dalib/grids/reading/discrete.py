"""Masks, categories and counters. A weighted sum of members makes no sense of them."""

import re

import numpy as np
import xarray as xr

from dalib.core.types import Array
from dalib.formats.raw import attr, base_name
from dalib.formats.units import spelt
from dalib.grids import standard_names
from dalib.grids.members import VariableMembers
from dalib.grids.reading.clocks import is_clock
from dalib.grids.reading.model_file import ModelFile

_FLAGS = {"flag_values", "flag_masks", "flag_meanings"}
_WORDS = re.compile(
    r"(mask|flags?|count(er|s)?|steps?|iter(ations?)?|index|idx|type?|categor(y|ies)|class|seed|cycles?"
    r"|land_?use)(?![a-z])|\b(number of|code table)\b|^(n|nt|it|kt|nn?_\w+|num_\w+)\b"
)
_FEWEST = 8  # points that make a map, and not a list of parameters


def is_declared_discrete(name: str, variable: xr.Variable, member_dim: str) -> bool:
    standard_name = attr(variable, "standard_name")
    is_named = standard_names.is_discrete(standard_name) or standard_name == "forecast_period"
    return is_named or bool(variable.attrs.keys() & _FLAGS) or is_clock(name, variable, member_dim)


def _has_fractions(values: Array) -> bool:
    return bool((np.abs(values - np.rint(values)) > 0).any())


def _is_whole(variable: VariableMembers) -> bool:
    """Return whether it holds whole numbers alone. The search ends at the first that is none."""
    spans = (span for member in range(len(variable.members)) for span in variable.of_member(member))
    with np.errstate(invalid="ignore"):
        return not (_has_fractions(variable.sample()) or any(map(_has_fractions, spans)))


def _is_map(variable: VariableMembers) -> bool:
    sample = variable.sample()
    varies = np.fmax.reduce(sample, axis=1) > np.fmin.reduce(sample, axis=1)
    return variable.size >= _FEWEST and bool(varies.any())


def _is_named_so(name: str, variable: xr.Variable, is_unitless: bool) -> bool:
    """What has units may be described in any words, as a temperature "at the last step"."""
    keys = ("long_name", "description") if is_unitless else ("units",)
    about = (attr(variable, key) for key in keys)
    return bool(_WORDS.search(" ".join((base_name(name), *about)).lower()))


def undeclared_discrete(file: ModelFile, names: list[str], wanted: set[str]) -> set[str]:
    """Return the variables of whole numbers that a name shows to be such, or that are a map of classes.

    Whole numbers alone show nothing: a parameter may have them. So may all that was typed or rounded,
    unless other variables have fractions. `wanted` are those that the request treats as quantities.
    """
    named, maps = set(), set()
    for name in set(names) - wanted:
        variable, members = file.variables[name], file.members(name)
        if attr(variable, "standard_name") not in ("", "unknown"):
            continue
        is_unitless = spelt(attr(variable, "units")) in ("", "1")
        if _is_named_so(name, variable, is_unitless) and _is_whole(members):
            named.add(name)
        elif is_unitless and _is_whole(members) and _is_map(members):
            maps.add(name)
    if maps and all(_is_whole(file.members(name)) for name in set(names) - named - maps):
        maps.clear()
    return named | maps
