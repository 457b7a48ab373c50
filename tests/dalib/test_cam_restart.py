"""CAM's initial files, of the finite-volume core and of the spectral elements."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import dalib
from dalib.formats.raw import RawFile
from dalib.grids.conventions import cam
from dalib.grids.reading.model_file import ModelFile
from tests.support.air import DEPARTURES, analysed, changed, kalman_shift
from tests.support.grids import EAST, NORTH, km

LAT, LON = np.linspace(-90, 90, 19), np.arange(0.0, 360, 15)
SLAT, SLON = LAT[1:] - 5, LON - 7.5
CONSTITUENTS = {"Q", "CLDLIQ", "NUMICE", "so4_a1", "O3"}
SONDE = {"lon": 356.0, "lat": 42.0, "pressure (hPa)": 500, "units": "m/s", "error_std": 0.3}
LOCAL = {"radius": 3000}


def initial(d, across=("lat", "lon"), shape=LAT.shape + LON.shape):
    def field(value, units, levels=(3,)):
        dims = ("time", "lev", *across) if levels else ("time", *across)
        return dims, np.full((1, *levels, *shape), float(value)), {"units": units}

    return xr.Dataset({
        "hyam": ("lev", [0.2, 0.1, 0]), "hybm": ("lev", [0, 0.5, 0.95]), "P0": ((), 1e5, {"units": "Pa"}),
        "PS": field(1e5 + 50 * d, "Pa", ()),
        "T": field(260 + d, "K"),
        **{name: field(1e-4 * (1 - d), "kg/kg") for name in (*CONSTITUENTS, "QCWAT")},
        "CLOUD": field(0.5 - 0.4 * d, "fraction"),
        "PBLH": field(500 + 100 * d, "m", ()),
    })  # fmt: skip


def finite_volume(d):
    axes = {"lat": (LAT, NORTH), "lon": (LON, EAST), "slat": (SLAT, NORTH), "slon": (SLON, EAST)}
    member = initial(d).assign_coords({name: (name, *axis) for name, axis in axes.items()})
    ones = xr.ones_like(member["T"].isel(lat=0, lon=0, drop=True))
    east = ones * (member.slat / 10 + d) * xr.ones_like(member.lon)
    north = ones * xr.ones_like(member.lat) * (((member.slon + 180) % 360 - 180) / 10 - d)
    winds = {"US": east, "VS": north}
    return member.assign({k: (v.dims, v.values, {"units": "m/s"}) for k, v in winds.items()})


def spectral_elements(d):
    lon, lat = (values.ravel() for values in np.meshgrid(LON, SLAT))
    member = initial(d, ("ncol_d",), lon.shape)
    wind = (member["T"] - 250).assign_attrs(units="m/s")
    return member.assign(U=wind, V=wind, lon_d=("ncol_d", lon, EAST), lat_d=("ncol_d", lat, NORTH))


def ensemble(kind=finite_volume):
    return [kind(d) for d in DEPARTURES]


@pytest.mark.parametrize("lacking", [[], ["slat", "slon"]])
@pytest.mark.parametrize(
    ("name", "right"), [("eastward_wind", 4.2), ("northward_wind", -0.4), ("U", 4.2), ("VS", -0.4)]
)
def test_staggered_winds_are_observed_where_they_lie(tmp_path, name, right, lacking):
    members = [each.drop_vars(lacking) for each in ensemble()]
    result = analysed(tmp_path, members, SONDE | {"variable": name, "value": 0.0})[2]
    assert result.innovation == pytest.approx(-right)


def test_the_speed_of_staggered_winds_is_observed(tmp_path):
    result = analysed(tmp_path, ensemble(), SONDE | {"variable": "wind_speed", "value": 0.0})[2]
    assert result.innovation == pytest.approx(-np.hypot(4.2 + DEPARTURES, 0.4 + DEPARTURES).mean())


def test_the_finite_volume_core_can_start_from_the_analysis(tmp_path):
    row = SONDE | {"variable": "eastward_wind", "lon": 0.0, "lat": 75.0, "value": 9.5}
    before, after, _ = analysed(tmp_path, ensemble(), row, localization=LOCAL)
    assert changed(before, after) == {"US", "VS", "T", "PS"} | CONSTITUENTS
    increment = (after - before).mean("member").isel(time=0, lev=0)
    assert_allclose(increment.US.sel(slat=75, lon=0), kalman_shift(1, 2, 0.3))
    assert ((increment.VS != 0) == (km(SLON, LAT[:, None], 0, 75) < 3000)).all()
    # read_inidat in fv/dyn_comp.F90 wants these dimensions. process_inidat there wants these units,
    # and would itself raise the constituents and average T and PS at the poles.
    assert after.US.dims[2:] == ("lev", "slat", "lon") and after.VS.dims[2:] == (
        "lev",
        "lat",
        "slon",
    )
    assert all(after[name].units == "kg/kg" and after[name].min() == 0 for name in CONSTITUENTS)
    assert all(after[name].sel(lat=90).std("lon").max() < 1e-9 for name in ("T", "PS"))


def test_staggered_winds_are_localized_by_their_pressure(tmp_path):
    row = SONDE | {"variable": "eastward_wind", "pressure (hPa)": 600, "value": 5.0}
    options = {"localization": LOCAL | {"vertical_radius": 300}, "vertical_units": "hPa"}
    before, after, _ = analysed(tmp_path, ensemble(), row, **options)
    for name in ("US", "VS"):
        is_changed = (after[name] != before[name]).values.any(axis=(0, 1, 3, 4))
        assert is_changed.tolist() == [False, True, False]


def test_a_named_wind_on_the_cells_reaches_the_staggered_one(tmp_path):
    members = [m.assign(U=(m["T"] - 250).assign_attrs(units="m/s")) for m in ensemble()]
    row = SONDE | {"variable": "eastward_wind", "value": 11.0}
    assert changed(*analysed(tmp_path, members, row, variables=["U"])[:2]) == {"U", "US"}


def test_the_spectral_elements_state_is_analysed_within_its_limits(tmp_path):
    row = SONDE | {"variable": "eastward_wind", "value": 12.0}
    before, after, result = analysed(tmp_path, ensemble(spectral_elements), row, localization=LOCAL)
    assert result.innovation == pytest.approx(2)
    assert changed(before, after) == {"U", "V", "T", "PS"} | CONSTITUENTS
    assert all(after[name].min() == 0 for name in CONSTITUENTS)


def test_a_history_file_without_the_dynamics_is_analysed_whole(tmp_path):
    members = [each[["hyam", "hybm", "PS", "CLOUD", "PBLH"]] for each in ensemble()]
    row = {"variable": "PS", "lon": 10, "lat": 40, "value": 100020.0, "error_std": 30}
    assert changed(*analysed(tmp_path, members, row)[:2]) == {"PS", "CLOUD", "PBLH"}


@pytest.mark.parametrize("names", [{"T": "PT", "CLOUD": "DELP"}, {"CLOUD": "dpQ"}])
def test_a_restart_file_is_refused_for_an_initial_file(tmp_path, names):
    members = [each.rename(names) for each in ensemble()]
    with pytest.raises(dalib.InputError, match="inithist"):
        analysed(tmp_path, members, SONDE | {"variable": "US", "value": 4.0})


def test_a_history_file_of_the_land_is_not_taken_for_cams():
    land = finite_volume(0)[["T", "PS"]].rename(T="TSOI", PS="PBOT", lev="levgrnd")
    assert not cam.recognises(ModelFile(RawFile(dict(land.variables)), "member", ()))
