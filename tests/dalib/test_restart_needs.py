"""What any convention can say of a restart: the state, limits, ties, slices and what follows."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import dalib
from dalib.grids import conventions
from tests.support.cases import warning_codes

K, LAYERS, LAT, LON = 12, 3, np.arange(40.0, 46), np.arange(10.0, 18)
BUOY = pd.DataFrame({"variable": ["temp"], "lat": 42, "lon": 13, "value": 13.0, "error_std": 0.3})
LOCAL = {"radius": 300}


class Lake(dalib.Convention):
    name = "lake"

    def recognises(self, file):
        return file.attrs.get("model") == "lake"

    def explain(self, file):
        file.select("step", 1)
        file.restart.analyse("temp", "algae", "h", "area", "volume")
        file.restart.limit("algae", upper=2)
        file.restart.tie_layers("h", "layer")
        file.restart.tie_areas("area", ["volume"], "category")
        file.restart.follow(
            "heat", lambda temp, h: 4 * temp.isel(step=1) * h.sum("layer"), "temp", "h"
        )
        file.restart.follow("twice", lambda heat: 2 * heat, "heat")
        file.derive("cover", "1", "the sum of area", {"area": file.total("area", "category")})


@pytest.fixture(autouse=True)
def lake_is_installed(monkeypatch):
    monkeypatch.setattr(conventions, "_plug_ins", lambda: {"lake": Lake()})


def member(number):
    warmth = np.random.default_rng(number).normal() * np.ones((len(LAT), len(LON)))
    top = 2 * np.exp(-2 * warmth)
    h = np.stack([top, 5 + 0.1 * warmth, 400 - top])
    area = np.stack(
        [0.45 + 0.2 * np.tanh(warmth), 0.25 + 0.05 * np.tanh(warmth), 0.03 / np.exp(warmth / 2)]
    )
    temp = np.stack([5 + warmth, 10 + warmth])
    variables = {
        "temp": (("step", "lat", "lon"), temp),
        "algae": (("lat", "lon"), 1 + np.tanh(warmth)),
        "h": (("layer", "lat", "lon"), h),
        "area": (("lat", "lon", "category"), area.transpose(1, 2, 0)),
        "volume": (("lat", "lon", "category"), area.transpose(1, 2, 0) * [0.3, 1, 2]),
        "heat": (("lat", "lon"), 4 * temp[1] * h.sum(axis=0) + 7),
        "twice": (("lon", "lat"), np.zeros((len(LON), len(LAT)))),
        "rain": (("lat", "lon"), 3 + warmth),
    }
    coords = {
        "lat": ("lat", LAT, {"units": "degrees_north"}),
        "lon": ("lon", LON, {"units": "degrees_east"}),
    }
    return xr.Dataset(variables, coords, {"model": "lake"})


def together(paths):
    return xr.concat(list(map(xr.load_dataset, paths)), "member")


@pytest.fixture
def analysed(tmp_path):
    paths = [tmp_path / f"m{number}.nc" for number in range(K)]
    for number, path in enumerate(paths):
        member(number).to_netcdf(path)

    def run(table=BUOY, **options):
        result = dalib.analyse(paths, table, out=tmp_path / "out/{name}", **options)
        return together(paths), together(tmp_path / "out" / path.name for path in paths), result

    return run


def kalman_increment(values, observed, innovation=None):
    gain = np.cov(values, observed)[0, 1] / (observed.var(ddof=1) + 0.09)
    return gain * (13 - observed.mean() if innovation is None else innovation)


def test_h_reads_the_selected_slice_and_all_slices_are_analysed(analysed):
    before, after, result = analysed(method="etkf")
    observed = before.temp.sel(lat=42, lon=13).values[:, 1]
    assert result.innovation == pytest.approx(13 - observed.mean())
    assert_allclose((after.temp - before.temp).mean("member"), kalman_increment(observed, observed))


@pytest.mark.parametrize("index", [0, -2])
def test_the_option_select_comes_before_the_convention(analysed, index):
    before, _, result = analysed(BUOY.assign(value=6.0), select={"step": index})
    assert result.innovation == pytest.approx(6 - before.temp[:, 0].mean().item())


@pytest.mark.parametrize(
    ("select", "words"),
    [({"stepp": 0}, "step"), ({"step": 2}, "from 0 to 1"), ({"lat": 0}, "by their position")],
)
def test_a_wrong_selection_is_refused(analysed, select, words):
    with pytest.raises(dalib.InputError, match=words):
        analysed(select=select)


def test_without_a_selection_the_refusal_names_the_option(analysed):
    with pytest.raises(dalib.InputError, match=r"'step'.*option select"):
        analysed(convention="cf")


@pytest.mark.parametrize("options", [{}, {"inflation": {"adaptive": {"kind": "field"}}}])
def test_what_is_no_state_comes_back_as_it_was(analysed, options):
    before, after, result = analysed(localization=LOCAL, **options)
    assert_array_equal(after.rain, before.rain)
    assert result.provenance["coordinates"]["carried"] == ["rain"]


def test_what_is_named_or_observed_is_analysed_all_the_same(analysed):
    for options in (
        {"variables": ["temp", "rain"]},
        {"table": BUOY.assign(variable="rain", value=4.0)},
    ):
        before, after, _ = analysed(**options)
        assert (after.rain.mean() - before.rain.mean()).item() > 0.5


def test_what_follows_from_the_state_is_recomputed_and_far_away_unchanged(analysed):
    before, after, result = analysed(localization=LOCAL)
    assert_allclose(after.heat, 4 * after.temp[:, 1] * after.h.sum("layer") + 7)
    assert_allclose(
        after.twice, 2 * (after.heat - before.heat).transpose(..., "lon", "lat"), atol=1e-9
    )
    xr.testing.assert_equal(after.sel(lon=17, lat=45), before.sel(lon=17, lat=45))
    assert result.provenance["coordinates"]["recomputed"] == {
        "heat": ["temp", "h"],
        "twice": ["heat"],
    }


def test_limits_of_the_convention_hold_and_are_reported(analysed):
    _, unlimited, _ = analysed(bounds=None)
    assert (
        unlimited.algae.max() > 2
        and unlimited.h.min() < 0
        and unlimited.area.sum("category").max() > 1
    )
    _, after, result = analysed()
    assert after.algae.max() == 2
    assert result.diagnostics["limits"]["algae"]["source"] == "convention"
    assert after.h.min() > 0
    assert_allclose(after.h.sum("layer"), unlimited.h.sum("layer"), rtol=1e-13)
    assert after.area.min() >= 0 and after.area.sum("category").max() <= 1
    assert_allclose(after.volume, after.area * np.array([0.3, 1, 2]), atol=1e-12)
    assert_allclose(
        result.analysis_mean.sum(),
        sum(after[name].sum() for name in ("temp", "algae", "h", "area", "volume")) / K,
    )


def test_with_rtps_a_column_keeps_its_own_depth_but_for_the_shift_of_the_mean(analysed):
    before, plain, _ = analysed(bounds=None)
    _, after, _ = analysed(inflation={"rtps": 0.9})
    shift = (plain.h - before.h).sum("layer").mean("member")
    assert_allclose(after.h.sum("layer"), before.h.sum("layer") + shift, rtol=1e-13)


@pytest.mark.parametrize("options", [{}, {"localization": LOCAL}])
def test_ties_give_the_same_in_blocks(analysed, monkeypatch, options):
    _, whole, _ = analysed(**options)
    monkeypatch.setattr("dalib.analysis.pipeline._FILE_BLOCK_VALUES", 1000)
    _, in_blocks, result = analysed(**options)
    assert result.diagnostics["method"]["tiles"] > 4
    xr.testing.assert_allclose(in_blocks, whole, rtol=1e-9)


def test_a_tied_variable_is_analysed_with_its_partners(analysed):
    before, after, result = analysed(variables=["temp", "area"])
    assert "variables_added" in warning_codes(result.diagnostics)
    assert_allclose(after.volume, after.area * np.array([0.3, 1, 2]), atol=1e-12)
    assert_array_equal(after.algae, before.algae)


@pytest.mark.parametrize("select", [None, {"category": 0}])
def test_a_sum_over_categories_can_be_observed(analysed, select):
    before, _, result = analysed(BUOY.assign(variable="cover", value=0.7), select=select)
    assert result.innovation == pytest.approx(0.7 - before.area.sum("category").mean().item())


def test_one_file_of_all_members_has_what_was_recomputed(tmp_path, analysed):
    _, after, _ = analysed()
    dalib.analyse([tmp_path / f"m{number}.nc" for number in range(K)], BUOY, out=tmp_path / "a.nc")
    xr.testing.assert_allclose(xr.load_dataset(tmp_path / "a.nc"), after)


def test_a_dataset_comes_back_with_what_was_recomputed(analysed):
    before, after, _ = analysed()
    xr.testing.assert_allclose(dalib.analyse(before, BUOY).analysis, after)


def test_what_cannot_be_recomputed_is_named_and_nothing_is_written(tmp_path):
    paths = [tmp_path / f"m{number}.nc" for number in range(K)]
    for number, path in enumerate(paths):
        member(number).assign(heat=("depth", [1.0, 2])).to_netcdf(path)
    with pytest.raises(dalib.InputError, match="'heat' cannot be recomputed"):
        dalib.analyse(paths, BUOY, out=tmp_path / "new_{name}")
    assert sorted(tmp_path.iterdir()) == sorted(paths)
