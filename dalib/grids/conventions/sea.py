"""What the conventions of ocean models have in common."""

import re

import numpy as np
import xarray as xr

from dalib.core.errors import quoted
from dalib.formats.raw import attr
from dalib.grids.field import Quantity, StoredVariable
from dalib.grids.reading.model_file import ModelFile
from dalib.grids.reading.restart import AnalysedMember
from dalib.grids.standard_names import ABSOLUTE, CONSERVATIVE, POTENTIAL, PRACTICAL, SALINITY

# What a variable's names and units show of the equation of state, the surest first.
_IS_TEOS10 = {
    r"conservative|absolute|_con\b|_abs\b|bigthetao": True,
    "potential|practical|psu": False,
}
_UNITS = {ABSOLUTE: "g/kg", PRACTICAL: "psu"}
_UNSETTLED = (
    "the files do not show whether the model uses TEOS-10 or EOS-80, whose salinities differ by 0.16. "
    "With the option attributes, give {} the standard_name {} for the first, or {} for the second."
)


def _shows_teos10(file: ModelFile, name: str) -> bool | None:
    variable = file.variables[name]
    standard, long, units = (attr(variable, key) for key in ("standard_name", "long_name", "units"))
    for text in (standard, name, long, units):
        for pattern, is_teos10 in _IS_TEOS10.items():
            if re.search(pattern, text.lower()):
                return is_teos10
    return None


def name_water(file: ModelFile, temperature: str, salinity: str, is_teos10: bool | None) -> None:
    """Say which temperature and salinity the model has. `is_teos10` is for a file that does not show.

    If that is None too, they can be observed only by their own names.
    """
    kinds = {temperature: (CONSERVATIVE, POTENTIAL), salinity: (ABSOLUTE, PRACTICAL)}
    shown = {name: _shows_teos10(file, name) for name in kinds if file.has(name)}
    if signs := set(shown.values()) - {None}:
        # MOM6 writes "Potential Temperature" whatever it holds, so a sign of TEOS-10 counts first.
        is_teos10 = True in signs
    for name in shown:
        meaning, variable = kinds[name][0 if is_teos10 else 1], file.variables[name]
        stated = attr(variable, "standard_name")
        file.mark(name, units=attr(variable, "units") or _UNITS.get(meaning, "degC"))
        is_taken = any(attr(v, "standard_name") == meaning for v in file.variables.values())
        is_told = stated in kinds[name] or stated.startswith("sea_surface")
        if is_taken or is_told or (stated and is_teos10 is None):
            continue
        file.mark(name, standard_name=meaning, aliases=SALINITY if meaning == PRACTICAL else "")
        if is_teos10 is None:
            file.mark(name, doubt=_UNSETTLED.format(quoted(name), *kinds[name]))
        else:
            file.remarks.append(f"{name} was taken as {meaning}.")


def follow_alike(file: ModelFile, source: str, *names: str) -> None:
    """Give a variable's other time levels its increment. Only it answers to the standard name."""
    for name in names if file.has(source) else ():
        file.restart.follow(name, lambda values: values, source)
        file.mark(name, standard_name="", restarts_from=source)


def stretch_layers(file: ModelFile, thickness: str, surface: str, dim: str, moving: str) -> None:
    """Share a rise of the surface among the layers where `moving` is not 0, by their thickness."""

    def stretched(member: AnalysedMember) -> xr.Variable:
        layers, rise = member.before(thickness), member.after(surface) - member.before(surface)
        share = layers * (abs(member.before(moving)) > 0)
        return layers + rise * share / share.sum(dim)

    if file.has(thickness) and dim in file.variables[thickness].dims:
        file.restart.recompute(thickness, stretched, surface)


def wet_above(file: ModelFile, counts: str, dim: str, spare: int = 0) -> Quantity:
    """A mask from the number of levels in each column, of which `spare` hold no value."""
    level = StoredVariable.of(np.arange(file.sizes[dim]), dim)
    return file.formula(lambda count, k: k < count - spare, counts, level)


def _zero_in_all(file: ModelFile, tracer: str) -> xr.Variable | None:
    """A member that is all zeros or missing has failed, and has no say. None if there is no such point."""
    is_zero = None
    for member in file.each_member(tracer):
        if (has_value := abs(member) > 0).any():
            is_zero = ~has_value & (member == 0 if is_zero is None else is_zero)
            if not is_zero.any():
                return None
    return is_zero


def dry_where_zero(file: ModelFile, tracer: str, dim: str, names: list[str]) -> None:
    """A restart file has zeros on land and below the floor, and no mask."""
    if names and file.has(tracer) and (dry := _zero_in_all(file, tracer)) is not None:
        file.remarks.append(f"Where {tracer} is 0 in all members was taken as land.")
        file.add(f"wet {tracer}", ~dry)
        mask_levels(file, f"wet {tracer}", dim, names)


def mask_levels(file: ModelFile, wet: str, dim: str, names: list[str]) -> None:
    """The top level's mask serves the variables that have no levels."""
    dims = file.term(wet).dims
    file.mask(wet, [name for name in names if dims <= set(file.variables[name].dims)])
    if dim in dims:
        file.add(f"top of {wet}", file.values(wet).isel({dim: 0}))
        flat = [name for name in names if dims - {dim} <= set(file.variables[name].dims)]
        file.mask(f"top of {wet}", flat)
