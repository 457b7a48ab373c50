"""CLM, which is part of CTSM. Each grid cell has several columns, and each column several patches."""

from functools import partial

import numpy as np
import xarray as xr

from dalib.core.errors import InputError
from dalib.core.types import Floats
from dalib.grids.field import Quantity, StoredVariable
from dalib.grids.reading.model_file import ModelFile
from dalib.grids.reading.restart import AnalysedMember

_SUBGRID = {"grid1d": "gridcell", "land1d": "landunit", "cols1d": "column", "pfts1d": "pft"}
_WATER, _CROP = ("H2OSOI_LIQ", "H2OSOI_ICE"), 2  # the landunit 1 is natural vegetation
_SOIL = (*_WATER, "T_SOISNO")  # along levtot, which has the slots for snow and then the soil
# They are scaled in this order, so the two that give the factor come last.
_AMOUNTS = ("DZSNO", "ZSNO", "ZISNO", "INT_SNOW", "H2OSNO_NO_LAYERS", "SNOW_DEPTH", "H2OSNO")
_COVER = ("frac_sno", "frac_sno_eff")
_MOISTURE = ("volume_fraction_of_condensed_water_in_soil", "soil_moisture", "H2OSOI")
_MOST = 10  # the factor by which one analysis may change a pack of snow


def recognises(file: ModelFile) -> bool:
    return bool(file.first("cols1d_lon", "pfts1d_lon")) or file.has_dim("levgrnd|levsoi|levtot")


def _snow_slots(file: ModelFile) -> int:
    sizes, total = file.sizes, file.sizes["levtot"]
    soil = sizes.get("levmaxurbgrnd") or sizes.get("levgrnd") or {20: 15, 37: 25}.get(total)
    if "levsno" not in sizes and soil is None:
        raise InputError(
            f"The background does not show how many of the {total} layers along 'levtot' are for "
            "snow. Keep DZSNO in the members, or send a whole restart file of CLM as grid.",
            field="background",
        )
    return sizes.get("levsno", total - (soil or 0))


def _soil_layers(count: int) -> tuple[Floats, Floats]:
    """Return the depths and thicknesses in m of the two usual soils (initVerticalMod.F90)."""
    if count == 15:
        depths = 0.025 * (np.exp(0.5 * (np.arange(15) + 0.5)) - 1)
        return depths, np.r_[depths[:2].mean(), np.gradient(depths)[1:]]
    thickness = np.cumsum([0.02] * 4 + [0.04] * 9 + [0.1] * 7)
    thickness = np.r_[thickness, thickness[-1] + (25 * np.arange(1, 6)) ** 1.5 / 100]
    return thickness.cumsum() - thickness / 2, thickness


def _moisture(liquid: Floats, ice: Floats, thickness: Floats, is_soil: Floats) -> Floats:
    return np.where(is_soil > 0, (liquid / 1000 + ice / 917) / thickness, np.nan)


def _soil(file: ModelFile, is_soil: Quantity) -> None:
    slots = _snow_slots(file)
    numbers = np.arange(file.sizes["levtot"]) + 1.0 - slots  # as in the model, 1 is the soil's top
    file.add("levtot", xr.Variable("levtot", numbers), standard_name="model_level_number", axis="Z")
    is_soil = file.formula(lambda column, number: column * (number > 0), is_soil, "levtot")
    file.mask(is_soil, set(_SOIL).intersection(file.on("levtot")))
    file.mark("T_SOISNO", standard_name="soil_temperature", units="K", aliases="TSOI")
    if (count := file.sizes["levtot"] - slots) not in (15, 25):
        return
    file.remarks.append(f"The soil was taken to have CLM's usual {count} layers.")
    above = numbers[:slots] - 1  # any depth above the ground will do for what is masked
    depths, dz = (StoredVariable.of(np.r_[above, each], "levtot") for each in _soil_layers(count))
    file.levels("levtot", "depth", depths, f"CLM's usual {count} layers of soil")

    for name in _MOISTURE if file.has(*_WATER) else ():
        part = file.formula(_moisture, *_WATER, dz, is_soil)
        file.derive(name, "m3 m-3", " and ".join(_WATER), {_WATER[0]: part})


def _repartitioned(file: ModelFile, name: str, member: AnalysedMember) -> xr.Variable:
    """One factor scales a member's whole pack, which so keeps its layers, densities and cover.

    Empty slots stay empty, as CheckSnowConsistency in WaterStateType.F90 demands.
    """
    before = member.before(name)
    measure = next((key for key in ("H2OSNO", "SNOW_DEPTH") if key in member.new), None)
    if measure and name not in _COVER:
        old = member.before(measure)
        ratio = (member.after(measure) / old).where(old > 0, 1).clip(1 / _MOST, _MOST)
        before = before.where(abs(before) > 1e30, before * ratio)  # 1e36 marks an unused slot
    return before.where(file.values("levtot") < 1, member.after(name)) if name in _WATER else before


def _restart(file: ModelFile) -> None:
    file.restart.analyse(*_SOIL)
    file.restart.limit(*_WATER, "leafc", "leafn", "tlai", "elai")
    file.step_counters += filter(file.has, ("timemgr_rst_curr_ymd", "timemgr_rst_curr_tod"))
    flags = (name if file.has(name) else 1 for name in ("cols1d_ityplun", "cols1d_active"))
    is_soil = file.formula(lambda kind, active: (kind <= _CROP) & (active > 0), *flags)
    if "levtot" in file.sizes:
        _soil(file, is_soil)
    snow = list(filter(file.has, (*_COVER, *_AMOUNTS)))
    file.mask(is_soil, snow)
    for name in (*(name for name in _WATER if name in file.on("levtot")), *snow):
        file.restart.mend(name, partial(_repartitioned, file, name), *snow)
    for name in set(snow) - {"H2OSNO"}:
        file.mark(name, restarts_from="SNOW_DEPTH")


def explain(file: ModelFile) -> None:
    for prefix, dim in _SUBGRID.items():
        file.place(f"{prefix}_lon", f"{prefix}_lat")
        if file.has(f"{prefix}_lon", f"{prefix}_lat"):
            file.share(dim, file.first(f"{prefix}_wtxy", f"{prefix}_wtgcell") or None)
    for name in ("levgrnd", "levsoi", "levlak", "levdcmp"):
        file.mark(name, standard_name="depth", positive="down", axis="Z")
    file.name_all(TSOI="soil_temperature", H2OSNO="surface_snow_amount", TLAI="leaf_area_index")
    file.name_all(SNOW_DEPTH="surface_snow_thickness", FSNO="surface_snow_area_fraction")
    file.mark("H2OSOI", standard_name=_MOISTURE[0], aliases=_MOISTURE[1])
    if file.has("area", "landfrac"):
        land = file.formula(np.multiply, "area", "landfrac")
        file.weigh(land, file.on(*land.dims))
    if file.has_dim("levtot") or file.first("SNLSNO", "cols1d_wtxy"):
        _restart(file)
