"""What the conventions of atmospheric models have in common."""

import re
from collections.abc import Callable, Iterable

import numpy as np

from dalib.formats.raw import attr
from dalib.grids.reading.model_file import ModelFile

# WRF and MPAS share their physics, whose fields one names in capitals and the other does not.
_AMOUNTS = r"(?i)(rain|snow|graupel|hail)n?cv|(rain|snow|graupel|hail)nc|rain(c|sh)|snowh?|canwat"
_TURBULENCE = r"(?i)tke(_[12]|_pbl)?|qke(_adv)?|pblh|hpbl"
_FRACTIONS = r"(?i)snowc|cldfrac?|seaice|xice|albedo|smois|sh2o"


def matching(file: ModelFile, pattern: str) -> list[str]:
    """Return the variables whose whole name matches a regular expression."""
    return [name for name in file.variables if re.fullmatch(pattern, name)]


def in_units(file: ModelFile, dim: str, units: Callable[[str], bool]) -> list[str]:
    """Return the variables along `dim` whose units pass a test."""
    return [name for name in file.on(dim) if units(attr(file.variables[name], "units"))]


def declare_state(file: ModelFile, state: Iterable[str], across: str) -> None:
    """Name the state. What has no dimension that matches `across` may be a user's parameter.

    Such a variable counts as state too, unless WRF's attribute shows that the model wrote it.
    """
    if state := set(filter(file.has, state)) - file.grid.added:
        file.restart.analyse(*state)
        for name in file.on(file.member_dim):
            variable = file.variables[name]
            is_field = any(re.match(across, str(dim)) for dim in variable.dims)
            if not is_field and "FieldType" not in variable.attrs:
                file.restart.analyse(name)


def limit_physics(file: ModelFile) -> None:
    """Give limits to the fields of the physics, which are analysed only if observed or named."""
    file.restart.limit(*matching(file, _AMOUNTS), *matching(file, _TURBULENCE))
    file.restart.limit(*matching(file, _FRACTIONS), upper=1)


def explain_soil(file: ModelFile, dim: str, depths: str, pressure: str, ground: str) -> None:
    """Give the soil's layers their depths. For the air's localization they lie at the ground."""
    if file.has(depths):
        file.levels(dim, "depth", depths, depths)
        if file.has(pressure):
            file.levels(dim, "pressure", pressure, pressure)
        if file.has(ground):
            file.levels(dim, "altitude", file.formula(np.subtract, ground, depths), ground)
    water, liquid = file.first("SMOIS", "smois"), file.first("SH2O", "sh2o")
    temperature = file.first("TSLB", "tslb")
    file.mark(water, standard_name="volume_fraction_of_condensed_water_in_soil")
    file.mark(temperature, standard_name="soil_temperature")
    file.restart.follow(liquid, np.positive, water)  # so that the soil's ice stays as it is
    if land := file.first("LANDMASK", "landmask"):
        file.mask(land, filter(None, (water, liquid, temperature)))
