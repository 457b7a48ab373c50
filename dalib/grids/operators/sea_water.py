"""The temperature and salinity that an instrument reports, from those that a model stores.

They are related by TEOS-10 (IOC, SCOR and IAPSO 2010). In its letters, t is the in-situ temperature,
pt the potential and CT the conservative one, all in degC; SP is the practical salinity and SA the
absolute one in g/kg; and p is the sea's pressure in dbar.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from dalib.core.errors import InputError, quoted
from dalib.core.types import Floats, Ints
from dalib.formats.raw import attr
from dalib.formats.units import conversion, spelt
from dalib.grids.field import Field
from dalib.grids.operators.base import Equivalents, GridOperator, Interpolator
from dalib.grids.operators.sources import Sources
from dalib.grids.reading.cf import data_names
from dalib.grids.reading.describing import Describer
from dalib.grids.reading.model_file import AT_SURFACE
from dalib.grids.standard_names import (
    ABSOLUTE,
    CONSERVATIVE,
    IN_SITU,
    POTENTIAL,
    PRACTICAL,
    SALINITY,
)
from dalib.observations.table import LEVEL_KINDS, Observations

_SALINITIES = (ABSOLUTE, PRACTICAL, SALINITY)
# What can be observed, with its units and what it follows from.
_SOURCES = {
    IN_SITU: ("K", (POTENTIAL, CONSERVATIVE)),
    POTENTIAL: ("K", (CONSERVATIVE,)),
    CONSERVATIVE: ("K", (POTENTIAL,)),
    PRACTICAL: ("psu", (ABSOLUTE,)),
    ABSOLUTE: ("g/kg", (PRACTICAL, SALINITY)),
}
_STANDARD_OCEAN = 35.16504  # g/kg, for a practical salinity of 35
_KELVIN = 273.15


def _to_teos10(field: Field) -> tuple[float, float] | None:
    """Return the scale and offset to degC or g/kg. CF lets only a salinity state no units."""
    if field.standard_name in _SALINITIES:
        return conversion(field.units, "g/kg", of_salinity=True)
    return conversion(field.units, "degC") if spelt(field.units) else None


def _converted(name: str, stored: dict[str, Floats], p: Floats, lon: Floats, lat: Floats) -> Floats:
    """Return the quantity `name` in its units, from those `stored`, each (k, r) in degC or g/kg."""
    import gsw

    def absolute(SP: Any) -> Any:  # with no position, the sea is of standard composition
        SA = gsw.SA_from_SP(SP, p, lon, lat)
        return np.where(np.isnan(SA), gsw.SR_from_SP(SP), SA)

    if name == PRACTICAL:
        SP = gsw.SP_from_SA(stored[ABSOLUTE], p, lon, lat)
        return np.where(np.isnan(SP), gsw.SP_from_SR(stored[ABSOLUTE]), SP)
    SA = stored.get(ABSOLUTE, absolute(stored.get(PRACTICAL, stored.get(SALINITY, np.nan))))
    if name == ABSOLUTE:
        return np.asarray(SA)
    SA = np.where(np.isnan(SA), _STANDARD_OCEAN, np.maximum(SA, 0))
    if name == CONSERVATIVE:
        return np.asarray(gsw.CT_from_pt(SA, stored[POTENTIAL]) + _KELVIN)
    pt = stored[POTENTIAL] if POTENTIAL in stored else gsw.pt_from_CT(SA, stored[CONSERVATIVE])
    return np.asarray((gsw.pt_from_t(SA, pt, 0, p) if name == IN_SITU else pt) + _KELVIN)


def _pressure(name: str, part: Equivalents, observations: Observations) -> Floats:
    """Return p at observations of the quantity `name`. A variable with no levels is at the surface."""
    import gsw

    field, kind = part.field, LEVEL_KINDS[observations.level_kind[part.rows[0]]]
    level, lat = (observations.location[role][part.rows] for role in ("level", "lat"))
    if kind not in ("depth", "pressure"):
        if known := sorted(field.scales.keys() & {"depth", "pressure"}):
            kind, level = known[0], part.of_quantity(field.scales[known[0]].levels)
        elif field.level_axes and name == IN_SITU:
            raise InputError(
                f"The in-situ temperature needs the depths of the levels of {quoted(field.name)}. Send "
                "them as grid, or give their axis units and a standard_name with the option attributes.",
                field="background",
            )
        else:
            return np.zeros(len(level))
    if kind == "pressure":
        return level / 1e4
    return np.asarray(gsw.p_from_z(-np.fmax(level, 0), np.nan_to_num(lat, nan=45)))


def _dims(field: Field) -> set[str]:
    return set(field.dims).difference(field.selected)


def _derive(
    describer: Describer, fields: list[Field], suffix: str, analysed: set[str]
) -> list[str]:
    """Add to the file's derivations what these fields give, and return the names."""
    file, names, stated = describer.file, [], [field.standard_name for field in fields]
    sole = {f.standard_name: f for f in fields if stated.count(f.standard_name) == 1}
    usable = {name: field for name, field in sole.items() if _to_teos10(field)}
    stated += [PRACTICAL] if SALINITY in stated else []
    for name, (units, sources) in _SOURCES.items():
        parts = [usable[source] for source in sources if source in usable][:1]
        if not parts or name in stated or name + suffix in file.derived:
            continue
        if name not in _SALINITIES:
            salinities = (usable[salinity] for salinity in _SALINITIES if salinity in usable)
            parts += [salinity for salinity in salinities if _dims(salinity) == _dims(parts[0])][:1]
        elif parts[0].name not in analysed:  # it is then passed over, as a stored salinity is
            continue
        terms: Any = {part.name: part.values for part in parts}
        file.derive(name + suffix, units, f"{' and '.join(terms)}, by TEOS-10", terms)
        names.append(name + suffix)
    return names


class SeaWater(GridOperator):
    """H interpolates the stored temperature and salinity, and converts them at the observation.

    Where H must be linear, it reads the stored variable alone, and the observation is converted
    by the mean difference between the two.
    """

    def variables(self, sources: Sources) -> list[Field]:
        describer, wanted = sources.describer, sources.wanted
        file, starts = describer.file, {field.name: field.start for field in sources.stored}
        of_sea = [
            describer.field(name)
            for name in data_names(file.variables)
            if attr(file.variables[name], "standard_name") in (*_SOURCES, SALINITY)
            and name not in file.grid.added
        ]
        with_levels = [f for f in of_sea if f.vertical and not f.vertical.is_at_surface]
        at_surface = [f for f in of_sea if not f.vertical or f.vertical.is_at_surface]
        names = _derive(describer, with_levels, "", set(starts))
        names += _derive(describer, at_surface, AT_SURFACE, set(starts))
        fields = []
        for field in (describer.derived(n) for n in names if n.removesuffix(AT_SURFACE) in wanted):
            parts = tuple(replace(part, start=starts.get(part.name, -1)) for part in field.parts)
            first = parts[0].name
            fields.append(
                replace(field, parts=parts, aliases=(first,), combine=None, stands_for=first)
            )
        return fields

    def takes(self, field: Field, interpolator: Interpolator) -> bool:
        return bool(field.parts) and field.combine is None and field.standard_name in _SOURCES

    def equivalents(self, field: Field, rows: Ints, interpolator: Interpolator) -> Equivalents:
        observations, first, stored = interpolator.observations, field.parts[0], {}
        parts = [interpolator.interpolate(part, rows, by_member=True) for part in field.parts]
        for part in parts:
            scale, offset = _to_teos10(part.field) or (1, 0)
            stored[part.field.standard_name] = np.asarray(part.by_member) * scale + offset
        p = _pressure(field.standard_name, parts[0], observations)
        lon, lat = (observations.location[role][rows] for role in ("lon", "lat"))
        values = _converted(field.standard_name, stored, p, lon, lat)
        is_shifted = first.start >= 0 and (_to_teos10(first) or (1, 0))[0] == 1
        if interpolator.by_member or not (interpolator.must_be_linear and is_shifted):
            return Equivalents(field, rows, parts[0].stencil, values, is_dry=parts[0].is_dry)
        difference = np.ma.masked_invalid(values - np.asarray(parts[0].by_member)).mean(axis=0)
        return interpolator.interpolate(first, rows).plus(difference.filled(0))
