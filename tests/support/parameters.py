"""A field with parameters, as arrays and as files."""

import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import dalib
from dalib.analysis.pipeline import Request
from tests.support.real import CASES

K, N = 12, 30
LOCAL = [
    "letkf", "denkf", "enkf", "enkf_n", "eakf", "nongaussian_etkf", "mlef", {"name": "lekf", "rank": 3},
    {"name": "lnetf", "rotate": False}, {"name": "3dvar", "B": 0.3, "ensemble_weight": 0.5},
    {"name": "vlkf", "climate_mean": 0, "climate_variance": 50},
]  # fmt: skip
NAMED = {"variable_names": ["u", "a", "b"], "state_variable": [0] * N + [1, 2]}


def case(seed=0):
    """A field and two parameters, which it depends on."""
    rng = np.random.default_rng(seed)
    parameters = rng.standard_normal((K, 2))
    field = rng.standard_normal((K, N)) + 0.5 * parameters[:, :1]
    index = np.arange(0, N, 3)
    members = np.hstack([field, parameters + 5])
    return {
        "background": members,
        "observations": rng.standard_normal(len(index)),
        "obs_index": index,
        "R": 2.0,
        "seed": 1,
    }


def coords():
    return np.append(np.arange(N), [np.nan, np.nan])


def codes(result):
    return {warning["code"]: warning["message"] for warning in result.diagnostics["warnings"]}


def kalman_mean(members, Y, y, R):
    X, A = members - members.mean(axis=0), Y - Y.mean(axis=0)
    total = A.T @ A + (len(X) - 1) * R * np.eye(len(y))
    return members.mean(axis=0) + X.T @ A @ np.linalg.solve(total, y - Y.mean(axis=0))


def in_blocks(request):
    return Request.read(request).selected().run(block_values=60)


def assert_same_in_blocks(request):
    whole, split = dalib.analyse(**request), in_blocks(request)
    assert split.diagnostics["method"]["tiles"] > 1
    for name, values in whole.arrays.items():
        assert_allclose(split.arrays[name], values, atol=1e-10, err_msg=name)
    assert codes(split) == codes(whole)
    assert split.diagnostics["dfs"] == pytest.approx(whole.diagnostics["dfs"])
    return whole


def field_and_drag(**more):
    field = 10 + np.array([-1.0, 0, 1])[:, None, None] * np.ones((3, 4, 5))
    variables = {
        "h": (("member", "lat", "lon"), field, {"units": "m"}),
        "drag": ("member", [1.0, 2, 3]),
    }
    places = {
        "lat": ("lat", np.arange(4.0), {"units": "degrees_north"}),
        "lon": ("lon", np.arange(5.0), {"units": "degrees_east"}),
    }
    station = pd.DataFrame(
        {"lon": [1.5], "lat": [2.0], "variable": ["h"], "value": [12.0], "error_std": [1.0]}
    )
    return xr.Dataset(variables | more, places), station


def copies(data, tmp_path, name):
    request = CASES[name].request(data, tmp_path)
    return request | {
        "background": [shutil.copyfile(p, tmp_path / p.name) for p in request["background"]]
    }
