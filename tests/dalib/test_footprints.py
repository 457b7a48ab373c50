"""The mean over a disc, against dense sums over the interpolated field."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from pyproj import Geod
from scipy.interpolate import LinearNDInterpolator

import dalib
from dalib import InputError
from tests.support.air import together
from tests.support.satellites import K, background_of, rows, sea

SPHERE = Geod(a=6371e3, b=6371e3)


def disc(lon, lat, diameter):
    """Some 30,000 points of a square lattice."""
    x, y = np.meshgrid(*[np.linspace(-1, 1, 200)] * 2)
    x, y = (axis[np.hypot(x, y) <= 1] for axis in (x, y))
    angles, metres = np.degrees(np.arctan2(x, y)), 500 * diameter * np.hypot(x, y)
    return SPHERE.fwd(np.full(len(x), lon), np.full(len(x), lat), angles, metres)[:2]


def mean_over(field, lon, lat, diameter):
    lons, lats = (xr.DataArray(axis, dims="p") for axis in disc(lon, lat, diameter))
    return field.interp(lon=lons, lat=lats).mean("p")


def test_the_mean_of_noise_has_less_spread_and_a_row_without_a_footprint_is_a_point():
    ssh, table = sea().ssh, rows("ssh", [1.3, 1.31, 1.32], 0.01, lat=45.1, lon=4.1)
    table["footprint (m)"] = [150e3, 0, None]
    result = dalib.analyse(sea(), table, method="etkf")
    expected = mean_over(ssh, 4.1, 45.1, 150)
    point = ssh.interp(lon=4.1, lat=45.1).mean().item()
    assert_allclose(background_of(result, table), [expected.mean(), point, point], atol=1e-3)
    each = [dalib.observe(sea().isel(member=j), table).value[0] for j in range(K)]
    assert_allclose(each, expected, atol=0.03 * ssh.std().item())


def test_a_real_front_on_nemo_s_grid(data):
    paths = sorted((data / "real/nemo").glob("nemocut_m*.nc"))
    mean = together(paths).isel(time_counter=0)
    lon, lat = (mean[name].values.ravel() for name in ("nav_lon", "nav_lat"))
    tos = mean.tos.where(mean.tos < 1e10).mean("member").values.ravel()
    field = LinearNDInterpolator(np.column_stack([lon, lat]), tos)
    table = rows("tos", [20.0], lat=38.0, lon=-68.0, footprint=450)
    expected = field(*disc(-68, 38, 450)).mean()
    assert abs(field(-68, 38) - expected) > 0.1
    assert background_of(dalib.analyse(paths, table), table) == pytest.approx(expected, abs=0.02)


def test_land_is_left_out_but_the_centre_and_half_of_the_disc_must_be_wet():
    members = sea()
    members["ssh"] = (members.ssh * 0 + members.ssh.isel(lat=0, lon=0)).assign_attrs(units="m")
    table = rows("ssh", 1.3, lat=[45, 45, 40.01, 45], lon=[8.8, 10, 0.01, 4], footprint=200)
    result = dalib.analyse(members, table)
    assert_array_equal(result.obs_status, [0, 5, 3, 0])
    assert_allclose(background_of(result, table)[[0, 3]], members.ssh.mean().item())


def test_a_disc_reaches_over_the_pole_and_the_date_line():
    coords = {"lat": np.arange(60, 90.1, 0.5), "lon": np.arange(-180, 180, 2.0)}
    lat, lon = (np.radians(xr.DataArray(v, {k: v}, k)) for k, v in coords.items())
    state = xr.Dataset({"x": np.cos(lat) * np.cos(lon)})
    table = rows("x", 0, lat=[89.0, 70], lon=[0, 180], footprint=1000)
    shrinks = (1 + np.cos(500 / 6371)) / 2  # the mean of a unit vector over a cap
    expected = shrinks * np.cos(np.radians([89, 70])) * [1, -1]
    assert_allclose(dalib.observe(state, table).value, expected, atol=1e-4)


def test_a_plane_grid_must_state_its_units():
    axes = {name: (name, np.arange(0, 1e5, 1e3), {"units": "m"}) for name in "yx"}
    state = xr.Dataset(coords=axes)
    state["h"] = ((state.y - 5e4) ** 2 + 3 * (state.x - 5e4) ** 2) / 1e6
    table = rows("h", [0.0], x=5e4, y=5e4, footprint=40)
    # The disc adds R^2 / 4 to each square, and linear interpolation a sixth of the step's square.
    assert dalib.observe(state, table).value[0] == pytest.approx(4 * (100 + 1 / 6), abs=0.05)
    with pytest.raises(InputError, match="states their units"):
        dalib.observe(state, table, attributes={"x": {"units": None}})


def test_it_is_of_any_operator():
    members = sea().assign(mdt=(1 + 0 * sea().lat + (sea().lon - 4) ** 2).assign_attrs(units="m"))
    operators = {
        "sla": {"name": "anomaly", "of": "ssh", "reference": "mdt"},
        "total": {"name": "sum", "of": "temp", "over": "depth"},
        "layer": {"name": "kernel", "of": "temp"},
    }
    kernel = {"weight_1": 2, "level_1 (m)": 20}
    table = rows(list(operators), [0.1, 40, 20], lat=45, lon=4, footprint=120, **kernel)
    fields = members.ssh - members.mdt, members.temp.sum("depth"), 2 * members.temp.sel(depth=20)
    expected = [mean_over(field.mean("member"), 4, 45, 120) for field in fields]
    result = dalib.analyse(members, table, operators=operators, method="eakf")
    assert_allclose(background_of(result, table), expected, atol=0.02)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"footprint": -5}, "between 0 and 5000 km"),
        ({"footprint": "wide"}, "'footprint' is 'wide'"),
        ({"footprint (K)": 5}, "cannot be converted to 'km'"),
        ({"footprint": 5, "obs_index": 3}, "no obs_index"),
    ],
)
def test_a_footprint_that_is_none_is_refused(columns, message):
    with pytest.raises(InputError, match=message):
        dalib.analyse(sea(), rows("ssh", [1.3], lat=45, lon=4, **columns))
