"""Land models: CLM's columns, soil and snow, and layers that have no coordinate, such as JULES's."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import dalib

K, SLOTS, SOIL = 8, 12, 25
LON, LAT = np.repeat([10.0, 11, 10, 11], 3), np.repeat([50.0, 50, 51, 51], 3)
# Each cell has natural vegetation, a crop and a lake.
WEIGHTS, KINDS = np.tile([0.2, 0.6, 0.2], 4), np.tile([1, 2, 5], 4)
TOP = [0.02, 0.04, 0.06]  # the thicknesses of CLM5's first layers, centred at 0.01, 0.04 and 0.09 m


def restart(number):
    """Members have no snow, too little for a layer, or one or two layers."""
    rng, count = np.random.default_rng(number), max(number % 4 - 1, 0)
    wet = rng.normal() + 0.2 * rng.normal(size=(12, 1))
    dz = np.where(np.arange(SLOTS) >= SLOTS - count, 0.03 + number / 300, 0) * np.ones((12, 1))
    loose = np.full(12, 0.5 * (number % 4 == 1))
    soil = np.ones((12, SOIL)) * np.resize(TOP, SOIL)
    levtot, levsno = ("column", "levtot"), ("column", "levsno")
    below = np.cumsum(dz[:, ::-1], axis=1)[:, ::-1]
    variables = {
        "H2OSOI_LIQ": (levtot, np.hstack([10 * dz, soil * (250 + 30 * wet)])),
        "H2OSOI_ICE": (levtot, np.hstack([200 * dz, soil * 20 * np.exp(-2 * wet)])),
        "T_SOISNO": (levtot, np.hstack([265.0 * (dz > 0), 275 + wet + np.arange(SOIL) / 5])),
        "DZSNO": (levsno, dz),
        "ZSNO": (levsno, np.where(dz > 0, dz / 2 - below, 0)),
        "ZISNO": (levsno, np.where(dz > 0, -below, 0)),
        "SNLSNO": ("column", np.full(12, -count, "i4")),
        "SNOW_DEPTH": ("column", dz.sum(axis=1) + loose / 100),
        "H2OSNO_NO_LAYERS": ("column", loose),
        "frac_sno": ("column", np.full(12, 0.3 * (number % 4))),
        "T_GRND": ("column", 274 + wet[:, 0] + KINDS),
        "cols1d_lon": ("column", LON),
        "cols1d_lat": ("column", LAT),
        "cols1d_wtxy": ("column", WEIGHTS),
        "cols1d_ityplun": ("column", KINDS),
        "timemgr_rst_curr_ymd": ((), 20110102),
    }
    return xr.Dataset(variables)


def table(variable, value, error, lon=10, lat=50, **more):
    row = {"lon": lon, "lat": lat, "value": value, "error_std": error}
    return pd.DataFrame({"variable": [variable], **row, **more})


@pytest.fixture
def analysed(tmp_path):
    def run(make, observed, **options):
        paths = [tmp_path / f"m{number}.nc" for number in range(K)]
        for number, path in enumerate(paths):
            make(number).to_netcdf(path)
        result = dalib.analyse(paths, observed, out=tmp_path / "out/{name}", **options)
        written = [tmp_path / "out" / path.name for path in paths]
        both = (xr.concat(map(xr.load_dataset, each), "member") for each in (paths, written))
        return *both, result

    return run


def of_soil(values):
    """Return the first cell's mean over its vegetation and its crop."""
    return 0.25 * values.values[:, 0] + 0.75 * values.values[:, 1]


def kalman_mean(prior, value, error):
    gain = prior.var(ddof=1) / (prior.var(ddof=1) + error**2)
    return prior.mean() + gain * (value - prior.mean())


def assert_restartable(members):
    is_layer = np.arange(-SLOTS, 0) >= members.SNLSNO.values[..., None]
    ice, liquid = (members[name].values for name in ("H2OSOI_ICE", "H2OSOI_LIQ"))
    # WaterStateType.F90: CheckSnowConsistency
    assert not members.H2OSNO_NO_LAYERS.values[members.SNLSNO < 0].any()
    assert not (ice + liquid)[..., :SLOTS][~is_layer].any()
    # SnowHydrologyMod.F90 and SoilHydrologyMod.F90 stop at a negative mass, and divide by a thickness.
    assert min(ice.min(), liquid.min()) >= 0
    assert_array_equal(members.DZSNO > 0, is_layer)
    has_layers = is_layer.any(axis=2)
    for depth in (members.DZSNO.sum("levsno"), -members.ZISNO.min("levsno")):
        assert_allclose(depth.values[has_layers], members.SNOW_DEPTH.values[has_layers])


def test_an_observation_sees_all_columns_of_a_cell_by_their_weights(analysed):
    before, _, result = analysed(restart, table("T_GRND", 277, 1))
    assert result.innovation == pytest.approx(
        277 - (before.T_GRND[:, :3] @ before.cols1d_wtxy[0, :3]).mean().item()
    )


def test_between_cells_their_means_are_interpolated(analysed):
    before, _, result = analysed(restart, table("T_GRND", 277, 1, lon=10.25))
    weights = np.repeat([0.75, 0.25], 3) * WEIGHTS[:6]
    assert result.innovation == pytest.approx(
        277 - (before.T_GRND.values[:, :6] @ weights).mean(), abs=1e-3
    )


def test_a_run_at_one_site_is_one_cell(analysed):
    before, _, result = analysed(
        lambda n: restart(n).isel(column=[0, 1, 2]), table("T_GRND", 277, 1)
    )
    assert result.innovation == pytest.approx(277 - (before.T_GRND.values @ WEIGHTS[:3]).mean())


def test_columns_without_weights_are_not_guessed_at(analysed):
    with pytest.raises(dalib.InputError, match="their weights as grid"):
        analysed(lambda n: restart(n).drop_vars("cols1d_wtxy"), table("T_GRND", 277, 1))


@pytest.mark.parametrize("where", [{"level": 2}, {"depth": 0.04}])
@pytest.mark.parametrize("name", ["T_SOISNO", "soil_temperature"])
def test_the_soil_is_counted_from_its_top_and_has_depths(analysed, name, where):
    before, after, _ = analysed(restart, table(name, 276, 0.5, **where))
    prior, posterior = (of_soil(each.T_SOISNO[..., SLOTS + 1]) for each in (before, after))
    assert posterior.mean() == pytest.approx(kalman_mean(prior, 276, 0.5))


@pytest.mark.parametrize("options", [{}, {"localization": {"radius": 200, "vertical_radius": 1}}])
def test_soil_moisture_changes_the_soil_and_neither_snow_nor_lakes(analysed, options):
    before, after, result = analysed(restart, table("H2OSOI", 0.3, 0.005, depth=0), **options)
    water = (before.H2OSOI_LIQ / 1000 + before.H2OSOI_ICE / 917)[..., SLOTS] / TOP[0]
    assert result.innovation == pytest.approx(0.3 - of_soil(water).mean())
    assert_restartable(after)
    assert (after.H2OSOI_LIQ != before.H2OSOI_LIQ)[:, 0, SLOTS].all()
    for same in ({"levtot": slice(SLOTS)}, {"column": KINDS == 5}):
        xr.testing.assert_equal(after.isel(same), before.isel(same))


@pytest.mark.parametrize("value", [0.01, 0.1])
def test_an_observed_snow_depth_scales_each_pack_as_a_whole(analysed, value):
    before, after, _ = analysed(restart, table("SNOW_DEPTH", value, 0.02))
    assert_restartable(after)
    depth = before.SNOW_DEPTH.values
    prior = depth[:, 0]  # of all columns
    shrinking = 0.02 / np.sqrt(prior.var(ddof=1) + 0.02**2)
    free = kalman_mean(prior, value, 0.02) + shrinking * (prior - prior.mean())
    limited = np.maximum(free, 0) * free.mean() / np.maximum(free, 0).mean()  # keeps the mean
    assert_allclose(after.SNOW_DEPTH[:, 0], np.clip(limited, prior / 10, prior * 10))
    assert np.sign((after.SNOW_DEPTH - depth).sum()) == np.sign(value - prior.mean())
    assert_allclose(after.H2OSOI_ICE[..., :SLOTS], 200 * after.DZSNO)
    assert_array_equal(after.frac_sno, before.frac_sno)


@pytest.mark.parametrize("name", ["DZSNO", "frac_sno", "H2OSNO_NO_LAYERS"])
def test_snow_that_is_named_stays_consistent(analysed, name):
    observed = table("T_SOISNO", 276, 0.2, level=1)
    before, after, _ = analysed(restart, observed, variables=["T_SOISNO", name])
    assert_restartable(after)
    assert (after.DZSNO != before.DZSNO).any()
    assert_allclose(after.H2OSOI_ICE[..., :SLOTS], 200 * after.DZSNO)


def test_an_older_restart_keeps_the_sum_of_its_snow(analysed):
    def older(number):
        member = restart(number)
        return member.assign(H2OSNO=210 * member.DZSNO.sum("levsno") + member.H2OSNO_NO_LAYERS)

    before, after, _ = analysed(older, table("H2OSNO", 15, 3))
    assert_restartable(after)
    in_layers = (after.H2OSOI_ICE + after.H2OSOI_LIQ)[..., :SLOTS].sum("levtot")
    assert_allclose(after.H2OSNO, in_layers + after.H2OSNO_NO_LAYERS)
    assert after.H2OSNO.mean() > before.H2OSNO.mean()


def test_a_restart_of_another_day_is_refused(analysed):
    def make(number):
        return restart(number).assign(timemgr_rst_curr_ymd=20110102 - (number == 3))

    with pytest.raises(dalib.InputError, match="20110101"):
        analysed(make, table("T_GRND", 277, 1))


def test_a_history_file_is_read_at_its_depths(analysed):
    def history(number):
        wet = 0.25 + 0.02 * np.random.default_rng(number).normal()
        values = (wet + np.array([0, 0.03, 0.06]))[:, None, None] * np.ones((2, 2))
        dims = ("levsoi", "lat", "lon")
        fields = {
            "H2OSOI": (dims, values, {"units": "mm3/mm3"}),
            "QSOIL": (dims[1:], values[0] / 9),
        }
        levels = ("levsoi", [0.01, 0.04, 0.09], {"units": "m", "axis": "Y"})
        return xr.Dataset(fields, {"levsoi": levels, "lat": [50.0, 51], "lon": [10.0, 11]})

    before, after, result = analysed(history, table("soil_moisture", 0.3, 0.02, depth=0.025))
    assert result.innovation == pytest.approx(0.3 - before.H2OSOI[:, :2].mean().item())
    assert (after.QSOIL != before.QSOIL).all()


@pytest.fixture
def jules(data):
    real = xr.load_dataset(data / "real/jules/jules_hour.nc").isel(time=[0])
    return lambda number: real.map(
        lambda v: v * (1 + (number - 3.5) / 50) if "x" in v.dims else v, keep_attrs=True
    )


def at_point(jules, name, **more):
    point = jules(0).isel(x=300, y=0)
    value = point[name].max().item() if name == "esoil" else point[name][0, 1].item()
    return table(name, value, 2.0, point.longitude.item(), point.latitude.item(), **more)


def test_jules_is_observed_and_localized_by_the_number_of_a_layer(analysed, jules):
    observed = at_point(jules, "smcl", level=2)
    before, after, _ = analysed(jules, observed, localization={"radius": 5, "vertical_radius": 1.5})
    prior, posterior = (each.smcl.values[:, 0, 1, 0, 300] for each in (before, after))
    assert posterior.mean() == pytest.approx(kalman_mean(prior, observed.value[0], 2), rel=1e-5)
    is_changed = (after.smcl != before.smcl).values[0, 0, :, 0]
    assert is_changed[:, 300].tolist() == [True, True, True, False]
    assert not is_changed[:, 0].any()


def test_the_tiles_of_jules_ask_for_select(analysed, jules):
    with pytest.raises(dalib.InputError, match=r'select.*\{"tile": 0\}'):
        analysed(jules, at_point(jules, "esoil"))
    observed = at_point(jules, "esoil")
    before, _, result = analysed(jules, observed, select={"tile": 2})
    mean = before.esoil[:, 0, 2, 0, 300].mean().item()
    assert result.innovation == pytest.approx(observed.value[0] - mean, rel=1e-4, abs=1e-12)


def test_the_depths_of_numbered_layers_are_asked_for_as_grid(analysed, jules, tmp_path):
    observed = at_point(jules, "smcl", depth=0.225)
    with pytest.raises(dalib.InputError, match=r"only numbered.*as grid a coordinate 'soil'"):
        analysed(jules, observed)
    depths = ("soil", [0.05, 0.225, 0.675, 2], {"units": "m", "standard_name": "depth"})
    xr.Dataset(coords={"soil": depths}).to_netcdf(tmp_path / "grid.nc")
    before, _, result = analysed(jules, observed, grid=tmp_path / "grid.nc")
    mean = before.smcl[:, 0, 1, 0, 300].mean().item()
    assert result.innovation == pytest.approx(observed.value[0] - mean, rel=1e-4)


def layered(dim, **coords):
    def make(number):
        values = (np.arange(3.0) + np.sin(number))[:, None, None] * np.ones((2, 2))
        return xr.Dataset(
            {"w": ((dim, "lat", "lon"), values)}, {"lat": [50.0, 51], "lon": [10.0, 11], **coords}
        )

    return make


@pytest.mark.parametrize("dim", ["soil", "soil_layers_stag", "nSoilLevels", "snow", "layer", "nz"])
@pytest.mark.parametrize("is_labelled", [False, True])
def test_a_dimension_that_plainly_counts_layers_is_numbered(analysed, dim, is_labelled):
    make = layered(dim, **{dim: [1, 2, 3]} if is_labelled else {})
    before, _, result = analysed(make, table("w", 2, 1, level=3))
    assert result.innovation == pytest.approx(2 - before.w[:, 2].mean().item())


@pytest.mark.parametrize("dim", ["soilt", "soil_type", "time_levels", "pft", "elev", "k"])
def test_any_other_dimension_asks_for_select(analysed, dim):
    with pytest.raises(dalib.InputError, match="option select"):
        analysed(layered(dim), table("w", 2, 1, level=3))


@pytest.mark.parametrize(("height", "is_reached"), [(10, True), (3000, False)])
def test_numbered_soil_lies_at_the_surface_below_the_air(analysed, height, is_reached):
    def make(number):
        heights = ("height", [10.0, 1000, 3000], {"units": "m", "standard_name": "height"})
        air = layered("height", height=heights)(number)
        return air.assign(ground=layered("soil")(number).w)

    options = {
        "localization": {"radius": 500, "vertical_radius": 500},
        "surface_variables": "at_surface",
    }
    before, after, _ = analysed(make, table("w", 2, 1, height=height), **options)
    assert ((after.ground != before.ground) == is_reached).all()
