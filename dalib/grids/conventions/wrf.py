"""WRF's input, output and restart files, and those of its metgrid."""

from functools import partial
from typing import Any

import numpy as np

from dalib.formats.moisture import VAPOUR_FACTOR
from dalib.grids.conventions import air
from dalib.grids.conventions.wrf_projection import explain_cells, explain_winds
from dalib.grids.reading.model_file import ModelFile
from dalib.grids.reading.restart import AnalysedMember

_GRAVITY, _BASE_THETA = 9.81, 300.0  # as WRF has them
_LAYERS, _INTERFACES, _METGRID = "bottom_top", "bottom_top_stag", "num_metgrid_levels"
_DYNAMICS = ("U", "V", "W", "PH", "MU", "T", "THM")
# A restart does not recompute P and AL (start_em.F). WRFDA updates the rest too (xatowrf).
_DIAGNOSED = ("P", "AL", "PSFC", "T2", "TH2", "Q2", "U10", "V10")
# The arrays moist, scalar and tracer go by their names in the Registry, and chem by its units.
_TRACERS = (
    r"QN?(VAPOR|CLOUD|RAIN|ICE\d?|SNOW|GRAUP(EL)?|HAIL)|QN(DROP|CCN|WFA|IFA|BCA)|QRIMEF|CWM"
    r"|QV(GRAUPEL|HAIL)|Q(IR|IB|VOLI|AOLI)\d?|ff\di\d\d|tr17_\d|tracer_\d+|smoke"
)


def recognises(file: ModelFile) -> bool:
    is_marked = bool(file.attrs.keys() & {"MAP_PROJ", "WEST-EAST_GRID_DIMENSION"})
    is_marked |= bool(file.first("XLAT", "XLAT_M", "Times"))
    return is_marked and file.has_dim("west_east.*")


def _present(file: ModelFile, name: str) -> str:
    """A restart file has two time levels of some variables, and the second is the present."""
    return file.first(name, f"{name}_2")


def _levels(file: ModelFile) -> None:
    pressure = file.formula(np.add, "P", "PB") if file.has("P", "PB") else None
    is_staggered = {_LAYERS, _INTERFACES} <= file.sizes.keys()
    if pressure:
        file.levels(_LAYERS, "pressure", pressure, "P + PB")
        if is_staggered:
            on_interfaces = file.between(pressure, _LAYERS, _INTERFACES)
            file.levels(_INTERFACES, "pressure", on_interfaces, "P + PB")
    if file.has(geopotential := _present(file, "PH"), "PHB"):
        altitude = file.formula(lambda a, b: (a + b) / _GRAVITY, geopotential, "PHB")
        file.levels(_INTERFACES, "altitude", altitude, "(PH + PHB) / g")
        if is_staggered:
            on_layers = file.between(altitude, _INTERFACES, _LAYERS)
            file.levels(_LAYERS, "altitude", on_layers, "(PH + PHB) / g")
            if pressure:
                file.derive("geopotential_height", "m", "(PH + PHB) / g", {"P": on_layers})
    elif not pressure:
        reason = "WRF's levels follow from P and PB, or from PH and PHB, and the file lacks them."
        file.refuse("vertical", file.on(_LAYERS) + file.on(_INTERFACES), reason)
    if file.has("PRES"):
        file.levels(_METGRID, "pressure", "PRES", "PRES")


def _theta(stored: Any, vapour: Any = 0) -> Any:
    return (stored + _BASE_THETA) / (1 + VAPOUR_FACTOR * vapour)


def _at_same_temperature(moist: str, member: AnalysedMember) -> Any:
    before, vapour = member.before(moist), member.before("QVAPOR")
    return before + VAPOUR_FACTOR * _theta(before, vapour) * (member.after("QVAPOR") - vapour)


def _thermodynamics(file: ModelFile) -> None:
    """Since version 4 the state is THM, and T is only written out."""
    dry, moist = _present(file, "T"), _present(file, "THM")
    caution = "is a potential temperature less 300 K. A thermometer observes air_temperature."
    file.mark(dry, caution=caution, restarts_from=moist)
    file.mark(moist, caution=caution)
    sources = [moist or dry]
    if moist and file.attrs.get("USE_THETA_M", 1) == 1:
        sources = [moist, "QVAPOR"] if file.has("QVAPOR") else [dry]
        file.restart.recompute(moist, partial(_at_same_temperature, moist), "QVAPOR")
    if file.has(*sources):
        file.restart.follow(dry, _theta, *sources)
        theta = file.formula(_theta, *sources)
        file.derive("air_potential_temperature", "K", sources[0], {sources[0]: theta})
    for name in ("QVAPOR", "Q2"):
        file.mark(name, standard_name="humidity_mixing_ratio", units="kg kg-1")


def _state(file: ModelFile) -> None:
    tracers = air.matching(file, _TRACERS)
    tracers += air.in_units(file, _LAYERS, lambda units: units.endswith(("ppmv", "kg-dryair")))
    file.restart.limit(*tracers, "Q2", "RH", "SPECHUMD")
    air.limit_physics(file)
    is_written_out = file.has(_present(file, "THM"), "QVAPOR")
    dynamics = [_present(file, name) for name in _DYNAMICS if name != "T" or not is_written_out]
    for name in _DYNAMICS:
        file.mark(f"{name}_1", restarts_from=f"{name}_2")
        file.restart.follow(f"{name}_1", np.positive, f"{name}_2")
    if not file.has("XLAT_M") and not file.on(_METGRID):  # all of metgrid's fields are real's input
        air.declare_state(file, [*dynamics, *_DIAGNOSED, *tracers], "west_east|south_north")


def explain(file: ModelFile) -> None:
    explain_cells(file)
    if file.has("Times"):
        file.mark("XTIME", units="minutes")
        file.times("Times")
    file.name_all(PSFC="surface_air_pressure", HGT="surface_altitude", HGT_M="surface_altitude")
    file.name_all(T2="air_temperature", TT="air_temperature")
    file.name_all(GHT="geopotential_height", RH="relative_humidity")
    file.mark(_present(file, "W"), standard_name="upward_air_velocity")
    file.mark("HGT_M", units="m")
    _levels(file)
    _thermodynamics(file)
    explain_winds(file, *(_present(file, name) or file.first(name * 2) for name in "UV"))
    air.explain_soil(file, "soil_layers_stag", "ZS", "PSFC", "HGT")
    _state(file)
