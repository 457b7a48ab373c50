"""MITgcm's NetCDF pickups and output (pkg/mnc), with `grid.t*.nc` as their grid.

Whatever the fluid and the coordinates, ini_mnc_vars.F labels them as those of an ocean on the sphere.
"""

import xarray as xr

from dalib.formats.raw import attr, decoded
from dalib.grids.conventions.sea import dry_where_zero, follow_alike, name_water
from dalib.grids.reading.model_file import ModelFile
from dalib.localization.geometry import angles_of, unit_vectors

_POINTS = {"C": ("Y", "X"), "W": ("Y", "Xp1"), "S": ("Yp1", "X")}  # centres, and two faces
_OF_PICKUPS = ("gUnm1", "gVnm1", "gTnm1", "gSnm1", "EtaH", "dEtaHdt")
_LEAST_PRESSURE = 5e4  # Pa, at the lowest level. No level lies at as many metres
_COLDEST_AIR = 150  # K. No sea has as many degC


def recognises(file: ModelFile) -> bool:
    is_stepped = file.has("iter") and {"X", "Y"} <= file.sizes.keys()
    return "MITgcm_version" in file.attrs or file.has_dim("[XY]p1") or is_stepped


def _place_faces(file: ModelFile, lon: str, lat: str) -> None:
    """The grid file has the cells' corners, between which the velocities lie."""
    east, north = (file.values(name).transpose("Yp1", "Xp1").values for name in (lon, lat))
    corners = unit_vectors(east.ravel(), north.ravel()).reshape(*east.shape, 3)
    for point, sums in (("W", corners[1:] + corners[:-1]), ("S", corners[:, 1:] + corners[:, :-1])):
        names = f"lon {point}", f"lat {point}"
        for name, angles in zip(names, angles_of(sums.reshape(-1, 3)), strict=True):
            file.add(name, xr.Variable(_POINTS[point], angles.reshape(sums.shape[:2])))
        file.place(*names)


def _positions(file: ModelFile) -> None:
    """The axes are true, in degrees or metres, unless the grid is curvilinear (mnc_cw_cvars.F)."""
    centres = file.first("xC", "XC"), file.first("yC", "YC")
    corners = file.first("xG", "XG"), file.first("yG", "YG")
    for axis in ("X", "Xp1", "Y", "Yp1"):
        file.mark(axis, axis=axis[0])
    if any(
        attr(file.variables[x], "units") not in ("", "none") for x in ("X", "Xp1") if file.has(x)
    ):
        for name in (*centres, *corners):
            file.variables.pop(name, None)
        return
    file.place(*centres)
    if file.has(*corners):
        _place_faces(file, *corners)


def _cells(file: ModelFile) -> None:
    for point, dims in _POINTS.items():
        if share := file.first(f"hFac{point}", f"HFac{point}"):
            shares = file.values(share)
            file.mask(share, file.on(*map(str, shares.dims)))
            file.add(f"column of {share}", shares.max([d for d in shares.dims if d not in dims]))
            file.mask(f"column of {share}", file.on(*dims))
    if area := file.first("rAc", "rA"):
        file.weigh(area, file.on(*_POINTS["C"]))


def _exceeds(file: ModelFile, name: str, least: float) -> bool:
    return file.has(name) and bool((decoded(file.first_member(name), name) > least).any())


def explain(file: ModelFile) -> None:
    _positions(file)
    _cells(file)
    temperature, salinity = file.first("Temp", "THETA"), file.first("S", "SALT")
    if in_pressure := _exceeds(file, "Z", _LEAST_PRESSURE):
        for axis in ("Z", "Zl", "Zu", "Zp1"):
            file.mark(axis, units="Pa", positive="down")
        file.mark("Eta", units="Pa")  # the anomaly of the pressure at the ground
        file.remarks.append("Z and Eta were taken as pressures in Pa.")
    if _exceeds(file, temperature, _COLDEST_AIR):
        file.mark(temperature, standard_name="air_potential_temperature", units="K")
        file.remarks.append(f"{temperature} was taken as the air's potential temperature in K.")
        file.restart.limit(salinity)  # which is then the humidity
    else:
        name_water(file, temperature, salinity, is_teos10=False)
        if not (in_pressure or file.first("hFacC", "HFacC")):
            dry_where_zero(file, temperature, "Z", file.on(*_POINTS["C"]))
    if file.first(*_OF_PICKUPS):  # the tendencies of the last step stay (write_pickup.F)
        file.restart.analyse("U", "V", "Temp", "S", "Eta")
        # With a nonlinear free surface, the cells' thickness comes from EtaH (read_pickup.F).
        follow_alike(file, "Eta", "EtaH")
