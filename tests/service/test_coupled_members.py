"""An ocean and its ice are analysed together, each by its own convention, also on several workers."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import dalib
from assimd import Client
from tests.support.sea import EAST, LAT, LOCAL, LON, NORTH, WARMTH, table
from tests.support.server import Server

FLAT = np.ones((len(LAT), len(LON)))
COLD = table("Temp", -1.5, depth=5)


def ocean(warmth):
    """MOM6, with a layer that has vanished in the cold members."""
    solid, second = ("Layer", "lath", "lonh"), 30 if warmth > 0.5 else 1e-3
    h = np.multiply.outer([20, second, 900 - second], FLAT)
    variables = {"Temp": (solid, warmth + 0 * h), "h": (solid, h, {"units": "m"})}
    variables |= {"sfc": (solid[1:], 0 * FLAT), "Kd_shear": (solid, np.exp(warmth) + 0 * h)}
    return xr.Dataset(variables, {"lonh": ("lonh", LON, EAST), "lath": ("lath", LAT, NORTH)})


def ice(warmth):
    area = np.multiply.outer(np.array([0.5, 0.4]) * (1 - 0.1 * np.exp(warmth) ** 0.5), FLAT)
    lon, lat = np.radians(np.meshgrid(LON, LAT))
    variables = {"aicen": (("ncat", "nj", "ni"), area + 0.04 * (warmth < 0))}
    variables |= {"vicen": (("ncat", "nj", "ni"), variables["aicen"][1] * [[[0.4]], [[2]]])}
    flat = {"tlon": lon, "tlat": lat, "uvel": warmth * FLAT}
    return xr.Dataset(variables | {name: (("nj", "ni"), values) for name, values in flat.items()})


@pytest.fixture
def members(tmp_path):
    paths = []
    for number, warmth in enumerate(WARMTH):
        (folder := tmp_path / f"mem{number}").mkdir()
        for model in (ocean, ice):
            model(warmth).to_netcdf(path := folder / f"{model.__name__}.nc")
            paths.append(path)
    return paths


def test_each_model_keeps_its_own_limits(tmp_path, members):
    out = tmp_path / "out/{folder}/{name}"
    result = dalib.analyse(members, COLD, localization=LOCAL, out=out)
    assert result.provenance["coordinates"]["convention"] == "mom6 and cice"
    assert result.diagnostics["budgets"].keys() == {"Temp", "h", "aicen", "vicen"}
    assert (
        result.diagnostics["limits"]["h"]["n_clipped"]
        and result.diagnostics["budgets"]["aicen"] > 0
    )
    for number, warmth in enumerate(WARMTH):
        sea, floes = (
            xr.load_dataset(tmp_path / f"out/mem{number}/{n}.nc") for n in ("ocean", "ice")
        )
        assert sea.h.min() >= 0 and floes.aicen.sum("ncat").max() <= 1
        assert_allclose(sea.h.sum("Layer"), 920)
        assert_allclose(floes.vicen, floes.aicen * np.array([[[0.4]], [[2]]]))
        assert_array_equal(sea.Kd_shear, ocean(warmth).Kd_shear)
        assert_array_equal(floes.uvel, ice(warmth).uvel)


@pytest.mark.ci
def test_workers_give_the_same_in_tiles(tmp_path, members):
    whole = dalib.analyse(members, COLD, localization=LOCAL)
    oceans = xr.concat(
        [ocean(warmth).assign(h=lambda d, w=warmth: d.h + w) for warmth in WARMTH], "member"
    )
    oceans["h"] = abs(oceans.h)
    with Server(tmp_path / "server", "--workers", "2", tile_values=400) as server:
        tiled = Client(server.url).analyse(members, COLD, localization=LOCAL)
        labelled = Client(server.url).analyse(oceans, COLD).analysis
    assert tiled.diagnostics["method"]["tiles"] > 2
    assert_allclose(tiled.analysis, whole.analysis, atol=1e-10)
    assert tiled.diagnostics["budgets"] == pytest.approx(whole.diagnostics["budgets"], abs=1e-10)
    rise = (labelled.h - oceans.h).sum("Layer")
    assert abs(rise).max() > 0.5
    assert_allclose(labelled.sfc, rise, atol=1e-9)
