"""A split analysis equals the unsplit one."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import random_array

import dalib
from dalib.analysis.request import Request
from dalib.analysis.tiles import FIELDS, STATE_ARRAYS, Plan, count_tiles, prepare
from tests.support.cases import smooth_ensemble


def flattened(document, prefix=""):
    if isinstance(document, dict):
        return {
            k: v
            for key, item in document.items()
            for k, v in flattened(item, f"{prefix}.{key}").items()
        }
    return (
        {prefix: document}
        if not isinstance(document, list)
        else flattened(dict(enumerate(document)), prefix)
    )


def cases():
    rng, grid = np.random.default_rng(0), np.argwhere(np.ones((24, 30))).astype(float)
    states = smooth_ensemble(rng, 9, grid, 5).reshape(9, 24, 30)
    index = rng.integers(0, 600, 150)
    y = states[0].ravel()[index] + 0.3 * rng.standard_normal(150)
    y[3], y[4] = np.nan, 30
    background, truth = states[1:].copy(), states[0].copy()
    background[:, 5, 5:9], background[2, 12, :3], truth[0] = np.nan, 1e20, np.nan
    index[:2] = 155, 360
    base = {
        "background": background,
        "observations": y,
        "obs_index": index,
        "R": 0.1,
        "truth": truth,
        "seed": 1,
    }
    base |= {"localization": {"radius": 4, "period": [24, None]}, "qc": {"outlier_threshold": 6}}
    lonlat = grid[:, ::-1] * [12, 7] - [180, 80]
    H = random_array((150, 720), density=0.002, rng=rng).tocsr()
    names = {"variable_names": ["a", "b"], "state_variable": (grid[:, 1] > 9).astype(int)}
    return {
        "grid": base
        | {
            "inflation": {"prior": 1.2, "posterior": 1.1, "unobserved": "keep"},
            "evaluate_only": np.arange(150) % 9 == 0,
        },
        "float32 in Fortran order": base
        | {"background": np.asfortranarray(background, np.float32), "method": "nongaussian_etkf"},
        "variables": base
        | names
        | {"localization": {"radius": 5, "max_obs": 6, "variables": {"a": ["a"]}}},
        "sphere": base
        | {
            "state_coords": lonlat,
            "localization": {"radius": 2500, "geometry": "sphere"},
            "obs_error": "huber",
        },
        "matrix": base
        | {
            "obs_index": None,
            "H": H,
            "obs_coords": 1.3 * grid[index],
            "method": dalib.ETKF(rotate=True),
        },
        "obs_ensemble": base
        | {
            "obs_index": None,
            "obs_ensemble": states[1:].reshape(8, -1)[:, index] ** 3,
            "obs_coords": grid[index],
            "inflation": {"rtps": 0.5},
        },
    }


@pytest.mark.parametrize("name", cases())
def test_tiles_give_the_unsplit_result(name):
    request = Request.read(cases()[name])
    whole, count = request.run(), count_tiles(request, 900)
    document, arrays = prepare(request, count)
    plan = Plan(
        document,
        arrays | {name: request.arrays[name] for name in STATE_ARRAYS if name in request.arrays},
    )
    tiles = [plan.analyse(index, 1) for index in range(count)]
    joined = plan.join(tiles, 1)
    assert joined.diagnostics["method"]["tiles"] == 7
    for array in ("analysis", *FIELDS):
        side_by_side = np.concatenate([tile[array] for _, tile in tiles], axis=-1).reshape(
            whole.arrays[array].shape
        )
        (assert_array_equal if name not in ("matrix", "sphere") else assert_allclose)(
            side_by_side, whole.arrays[array]
        )
    for array in whole.arrays.keys() - {"analysis", *FIELDS}:
        assert_allclose(joined.arrays[array], whole.arrays[array], atol=1e-12)
    figures = [flattened(result.diagnostics | {"method": {}}) for result in (joined, whole)]
    assert figures[0] == pytest.approx(figures[1])


@pytest.mark.parametrize(
    "change", [{"localization": None}, {"method": "eakf"}, {"bounds": {"lower": -99}}]
)
def test_an_analysis_whose_parts_depend_on_each_other_is_not_split(change):
    assert count_tiles(Request.read(cases()["grid"] | change), 900) == 0
