"""What a background holds beside quantities: undeclared fills, zeros on land, masks and counters."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import dalib
from tests.support.ensembles import (
    SHAPE,
    K,
    ensemble,
    kalman_mean,
    noise,
    read,
    station,
    warnings_of,
    written,
)

T = 285 + noise()
LAND = np.broadcast_to(np.arange(SHAPE[1]) > 3, SHAPE)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("fill", [-999, -9999, -999.9, 9999, -1e34])
def test_undeclared_land_is_masked_and_comes_back(tmp_path, fill, dtype):
    values = np.where(LAND, fill, T).astype(dtype)
    paths = written(tmp_path, ensemble(t=values))
    result = dalib.analyse(paths, station(column=3.4), in_place=True, inflation={"posterior": 1.2})
    analysis = read(paths, "t")
    assert_allclose(analysis.mean(0)[~LAND], kalman_mean(T, T[:, 2, 3])[~LAND], rtol=1e-6)
    assert_array_equal(analysis[:, LAND], values[:, LAND])
    spread = np.sqrt(T[:, ~LAND].var(axis=0, ddof=1).mean())
    assert result.diagnostics["background_spread"] == pytest.approx(spread, rel=1e-4)
    assert f"{fill:g} in 't'" in warnings_of(result)["undeclared_fill_value"]


@pytest.mark.parametrize(
    ("slope", "fill"), [(0, -999), (0, 1e30), (300, 9999)], ids=["far", "huge", "within the range"]
)
def test_one_fill_in_one_member_leaves_its_point_alone(slope, fill):
    sound = 285 + noise(shape=(60, 70)) + slope * np.arange(70) * (np.arange(70) > 3)
    values = sound.copy()
    values[5, 31, 2] = fill
    result = dalib.analyse(ensemble(t=values), station())
    right = kalman_mean(sound, sound[:, 2, 3])
    right[31, 2] = np.nan
    assert_allclose(result.analysis_mean.t, right)
    assert_array_equal(result.analysis.t[:, 31, 2], values[:, 31, 2])


@pytest.mark.parametrize("land", [np.s_[:, 4:30], np.s_[2, 4]], ids=["a continent", "an island"])
@pytest.mark.parametrize(("fill", "least"), [(-999, -700), (-99.9, -60)])
def test_land_is_found_in_a_variable_that_comes_near_its_fill(fill, least, land):
    sound = np.linspace(least, -least / 2, 200) + noise(shape=(150, 200))
    values = sound.copy()
    values[:, *land] = fill
    y = sound[:, 2, 3].mean() + 1
    result = dalib.analyse(ensemble(t=values), station(y, column=3.4))
    right = kalman_mean(sound, sound[:, 2, 3], y)
    right[land] = np.nan
    assert_allclose(result.analysis_mean.t, right)


def test_a_cap_that_equals_a_fill_stays_data():
    visibility = np.where(noise() + np.arange(7) > 3, 9999, 4500 + 2000 * noise(1))
    result = dalib.analyse(ensemble(t=T, v=visibility), station())
    assert_allclose(result.analysis_mean.v, kalman_mean(visibility, T[:, 2, 3]))


def test_a_small_lake_in_undeclared_land():
    sound = 285 + noise(shape=(150, 200))
    values = np.full(sound.shape, -9999.0)
    values[:, 1:4, 1:4] = sound[:, 1:4, 1:4]
    result = dalib.analyse(ensemble(t=values), station(column=3.4))
    right = kalman_mean(sound, sound[:, 2, 3])
    assert_allclose(result.analysis_mean.t[1:4, 1:4], right[1:4, 1:4])


@pytest.mark.parametrize("members", [3, slice(None)], ids=["one", "all"])
@pytest.mark.parametrize(
    ("value", "field"),
    [
        (99999, 101000 + 100 * noise()),
        (9999, 9900 + 50 * noise()),
        (-999, -1010 + 600 * (np.arange(7) - 3) / 2 + 10 * noise()),
        (2.5e25, 2.5e25 * (1 + noise() / 100)),
    ],
    ids=["pressure", "height", "bathymetry", "molecules"],
)
def test_real_values_that_equal_a_fill_stay_data(value, field, members):
    values = field.copy()
    values[members, 2, 3] = value
    observed = (values[:, 2, 3] + values[:, 2, 4]) / 2
    y, error = observed.mean() + observed.std(), observed.std()
    unit = 1e20 if value > 1e19 else 1  # an observation of that size would be a fill
    H = np.zeros((1, field[0].size))
    H[0, 17:19] = 0.5 / unit
    results = [dalib.analyse(ensemble(t=values), [y / unit], obs_std=error / unit, H=H)]
    if unit == 1:
        results.append(
            dalib.analyse(ensemble(t=values), station(y, error, column=3.5), method="etkf")
        )
    for result in results:
        assert_allclose(result.analysis_mean.t, kalman_mean(values, observed, y, error))


@pytest.mark.parametrize("name", ["thetao", "sosstsst", "tos", "sosaline"])
def test_any_tracer_shows_nemo_s_land(tmp_path, name):
    values = np.where(LAND, 0, T - 270)
    values[2, 0, 0] = 0  # water at 0 degrees
    lon, lat = np.meshgrid(10 + np.arange(7) / 4, 40 + np.arange(6) / 4)
    dataset = xr.Dataset(
        {name: (("member", "y", "x"), values)},
        {"nav_lon": (("y", "x"), lon), "nav_lat": (("y", "x"), lat)},
    )
    table = station(16, variable=name, column=3.4)
    if name == "thetao":
        dataset[name] = dataset[name].expand_dims(deptht=[1.0, 9.0], axis=1)
        table["depth"] = 5
    result = dalib.analyse(paths := written(tmp_path, dataset), table, in_place=True)
    assert result.innovation[0] == pytest.approx(16 - values[:, 2, 3].mean())
    mean = read(paths, name).mean(axis=0).reshape(-1, *SHAPE)[0]
    assert_allclose(mean, kalman_mean(values, values[:, 2, 3], 16), atol=1e-12)


WET = (noise() > 0).astype(float)
STEPS = 100 + np.argsort(np.argsort(T[:, 2, 3])).astype(float)
DISCRETE = {
    "a": (WET, {"flag_values": [0.0, 1.0], "flag_meanings": "dry wet"}),
    "b": (WET * 4, {"flag_masks": [4]}),
    "c": (WET, {"standard_name": "land_binary_mask"}),
    "d": (np.rint(5 + 2 * noise()), {"standard_name": "soil_type"}),
    "e": (np.rint(5 + 2 * noise()), {}),
    "wetdry_mask": (WET, {}),
    "nsteps": (STEPS, {}),
    "f": (STEPS, {"long_name": "number of solver calls"}),
}


def test_masks_categories_and_counters_come_back_as_they_came(tmp_path):
    paths = written(tmp_path, ensemble(t=T, drag=STEPS, **DISCRETE))
    dalib.analyse(paths, station(), in_place=True)
    for name, (values, _) in DISCRETE.items():
        assert_array_equal(read(paths, name), values, name)
    assert read(paths, "drag").mean() == pytest.approx(kalman_mean(STEPS, T[:, 2, 3]))


def test_a_quantity_in_whole_numbers_is_analysed_however_it_is_described():
    depth = np.rint(50 + 5 * noise()), {"units": "m", "long_name": "depth at the last time step"}
    result = dalib.analyse(ensemble(t=T, h=depth), station())
    assert_allclose(result.analysis_mean.h, kalman_mean(depth[0], T[:, 2, 3]))


def test_a_mask_that_is_named_is_analysed():
    result = dalib.analyse(ensemble(t=T, a=DISCRETE["a"]), station(), variables=["t", "a"])
    assert_allclose(result.analysis_mean.a, kalman_mean(WET, T[:, 2, 3]), atol=1e-12)


def test_a_mask_keeps_its_place_where_an_index_counts_on_it():
    index = [WET.size // K + 17]
    result = dalib.analyse(ensemble(a=DISCRETE["a"], t=T), [286], obs_std=1, obs_index=index)
    assert_array_equal(result.analysis.a, WET)
    assert_allclose(result.analysis_mean.t, kalman_mean(T, T[:, 2, 3]))
