"""A split analysis equals the unsplit one, in one process and when its blocks are handed over."""

from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import random_array
from scipy.stats import kstest

import dalib
from dalib.analysis.pipeline import Request
from dalib.core.options import name_of
from dalib.filters import METHODS
from tests.support.cases import smooth_ensemble
from tests.support.combinations import NO_COVARIANCE, Case, completed, is_refused, offered
from tests.support.splitting import assert_same, handed_over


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
    climate = rng.lognormal(0, 1, 200)
    conditional = {"name": "empirical", "climate": climate, "covariate": "b", "bins": 2}
    conditional["climate_covariate"] = climate * rng.lognormal(0, 1, 200)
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
        "columns, transformed": base
        | {
            "background": np.exp(background.clip(max=5)),
            "observations": np.exp(y),
            "state_coords": grid[:, ::-1],
            "localization": {"radius": 4, "vertical_radius": 6},
            "variable_names": ["a", "b"],
            "state_variable": 1 * (grid[:, 0] >= 12),
            "anamorphosis": {"a": conditional, "b": "log"},
            "bounds": {"lower": 0.3, "clip_background": True},
            "inflation": {"adaptive": {"std": 0.5}},
        },
        "additive": base | {"inflation": {"additive": 0.1, "adaptive": {"scheme": "anderson"}}},
        "adaptive field": base
        | {"R": 0.01, "inflation": {"adaptive": {"kind": "field", "std": 0.5}, "prior": 0.5}},
    }


@pytest.mark.parametrize("name", cases())
def test_blocks_give_the_unsplit_result(name):
    request = Request.read(cases()[name])
    whole, streamed, joined = request.run(), request.run(900), handed_over(request, 900)
    assert streamed.diagnostics["method"]["tiles"] == 7
    assert_same(streamed, whole)
    assert_array_equal(joined.analysis, streamed.analysis)
    assert joined.diagnostics == streamed.diagnostics
    if name in ("grid", "float32 in Fortran order", "variables", "obs_ensemble"):
        assert_array_equal(streamed.analysis, whole.analysis)


@pytest.mark.parametrize(
    "method", [m for m in METHODS if "localization" in m.features], ids=name_of
)
@pytest.mark.slow
def test_blocks_give_it_with_every_pair_of_features(method):
    split = 0
    for pair in list(combinations(offered(method), 2))[METHODS.index(method) % 3 :: 3]:
        features = completed({"localization", *pair}, method)
        if name_of(method) == "tapered_enkf" and features & NO_COVARIANCE:
            continue
        if not is_refused(features, method) and not {"robust_errors", "lognormal"} <= features:
            given = Case.draw(features, name_of(method), 8).request()
            if "B" in method.model_fields:  # a whole matrix is not split
                given["method"]["B"] = np.diag(given["method"]["B"]).tolist()
            request = Request.read(given)
            if len(request.blocks(16)) > 1:
                assert_same(handed_over(request, 16), request.run())
                split += 1
    assert split > 50


VARIANCES = list(np.linspace(0.1, 2, 720))
LIMITED = {"name": "vlkf", "climate_mean": 0.1, "climate_variance": VARIANCES}
WIDE = [  # each with the cases that it refuses
    ({"name": "eakf"}, {"variables"}),
    ({"name": "lekf", "rank": 3}, set()),
    (LIMITED, {"obs_ensemble", "columns, transformed"}),
    (LIMITED | {"pseudo_index": [400, 7, 9, 430]}, {"columns, transformed"}),
    (
        {"name": "3dvar", "B": VARIANCES, "ensemble_weight": 0.6},
        {"obs_ensemble", "columns, transformed"},
    ),
]


@pytest.mark.parametrize(
    ("method", "name"),
    [(m, name) for m, refused in WIDE for name in cases() if name not in refused],
)
def test_so_do_those_of_a_method_that_looks_beyond_a_local_domain(method, name):
    request = Request.read(cases()[name] | {"method": method, "obs_error": None})
    joined = handed_over(request, 900)
    assert joined.diagnostics["method"]["tiles"] == 7
    assert_same(joined, request.run())


def positive(request):
    background = np.exp(request["background"].clip(max=5) / 2)
    return request | {"background": background, "observations": np.exp(request["observations"] / 2)}


def streaming_cases():
    """What needs no whole state although it is not linear, or draws noise, or has no radius."""
    given = {name: case | {"method": "etkf"} for name, case in cases().items()}
    grid, matrix, observed = given["grid"], given["matrix"], given["obs_ensemble"]
    correlated = 0.3 * np.eye(150) + 0.1 * np.exp(-np.abs(np.arange(150) - np.arange(150)[:, None]))
    return {
        "plain": grid,
        "additive": matrix | {"inflation": {"additive": VARIANCES, "prior": 1.1}},
        "obs_operator": grid | {"obs_operator": {"name": "power", "exponent": 1.5}},
        "obs_operator after a matrix": matrix | {"obs_operator": "tanh"},
        "lognormal": positive(grid) | {"obs_error": "lognormal"},
        "lognormal obs_ensemble": positive(observed)
        | {"obs_ensemble": np.exp(observed["obs_ensemble"] / 20), "obs_error": "lognormal"}
        | {"inflation": {}},
        "correlated": matrix | {"R": correlated},
        "no observations": grid | {"observations": [], "obs_index": [], "evaluate_only": None},
    }


def assert_splits_alike(given):
    request = Request.read(given, threads=2)
    whole, streamed, joined = request.run(), request.run(1500), handed_over(request, 1500)
    assert streamed.diagnostics["method"].pop("tiles") >= 4 <= joined.diagnostics["method"]["tiles"]
    assert_same(streamed, whole)
    assert_same(joined, whole)
    assert streamed.diagnostics["method"] == pytest.approx(whole.diagnostics["method"])


@pytest.mark.parametrize("name", streaming_cases())
@pytest.mark.parametrize("method", ["etkf", "lnetf"])
@pytest.mark.parametrize("scope", [{}, {"localization": None}], ids=["local", "global"])
def test_noise_and_nonlinear_observations_are_split_too(name, method, scope):
    assert_splits_alike(streaming_cases()[name] | scope | {"method": method})


@pytest.mark.parametrize("name", ["obs_operator", "obs_operator after a matrix"])
@pytest.mark.parametrize("scope", [{}, {"localization": None}], ids=["local", "global"])
def test_a_minimum_under_obs_operator_is_found_block_by_block(name, scope):
    assert_splits_alike(streaming_cases()[name] | scope | {"method": "mlef"})


STATIC = np.random.default_rng(1).standard_normal((5, 24, 30))
GLOBAL = [
    *({"method": name} for name in ("denkf", "enkf", "tapered_enkf", "enkf_n", "eakf", "rhf")),
    *({"method": name} for name in ("nongaussian_etkf", "mlef", "getkf", "local_mixture")),
    *({"method": name} for name in ("bootstrap_pf", "merging_pf", "free_run")),
    {"method": {"name": "bootstrap_pf", "resample_below": 0}, "weights": np.arange(1, 9), "R": 99},
    {"method": {"name": "eakf", "sampling_error_correction": True, "rotate": True}},
    {"method": {"name": "3dvar", "B": VARIANCES}},
    {"method": {"name": "3dvar", "B": VARIANCES, "ensemble_weight": 0.5}},
    {"method": {"name": "enoi", "ensemble_weight": 0.5}, "static_ensemble": STATIC},
    {"method": "enkf", "obs_perturbations": np.random.default_rng(2).standard_normal((8, 150))},
    {"obs_error": "huber", "inflation": {"adaptive": {"scheme": "anderson"}}},
]


@pytest.mark.parametrize("options", GLOBAL, ids=lambda options: str(options.get("method"))[:40])
@pytest.mark.parametrize("name", ["plain", "additive"])
def test_a_global_transform_is_applied_block_by_block(name, options):
    assert_splits_alike(streaming_cases()[name] | {"localization": None} | options)


def test_additive_noise_is_white_and_follows_the_seed():
    def noise(seed):
        options = {"method": "free_run", "inflation": {"additive": 4}, "seed": seed}
        request = {"background": np.zeros((200, 500)), "observations": [], "R": 1} | options
        return Request.read(request).run(50_000).analysis / 2

    draws, limit = noise(1), 5 / np.sqrt(200 * 500)
    assert_array_equal(noise(1), draws)
    assert kstest(draws.ravel(), "norm").statistic < limit / 2
    for other in (noise(2), np.roll(draws, 1, 0), np.roll(draws, 1, 1), np.roll(draws, 250, 1)):
        assert abs(np.mean(draws * other)) < limit


def test_members_that_are_checked_whole_are_still_updated_by_block():
    background = np.random.default_rng(0).standard_normal((12, 8))
    request = Request.read(
        {"background": background, "observations": [0, 1], "obs_ensemble": background[:, :2]}
        | {"obs_coords": [0, 1], "R": 1, "method": "lnetf", "seed": 1}
        | {"localization": {"radius": 3}, "inflation": {"prior": 1.1}}
    )
    assert len(request.blocks(24)) == 4
    assert_same(request.run(24), request.run())


def test_a_block_holds_all_levels_and_variables_of_its_places():
    request = Request.read(cases()["columns, transformed"])
    across = request.problem.ensemble.coords[:, 0]
    blocks = list(request.blocks(900))
    assert sorted(np.concatenate([block.columns for block in blocks])) == list(range(720))
    assert sum(len(np.unique(across[block.columns])) for block in blocks) == 30


def test_all_blocks_of_many_members_turn_alike():
    background = np.random.default_rng(0).standard_normal((300, 1)) * np.arange(1, 5)
    options = {"method": dalib.ETKF(rotate=True), "localization": {"radius": 9, "taper": "boxcar"}}
    request = Request.read(
        {"background": background, "observations": [1, 2, 3, 4], "R": 9} | options
    )
    assert_allclose(np.corrcoef(request.run(300).analysis.T), 1)


@pytest.mark.parametrize(
    "change",
    [
        {"localization": None, "method": "left_sqrt"},
        {"localization": None, "method": LIMITED},
        {"localization": None, "method": {"name": "bootstrap_pf", "jitter": 1}},
        {"localization": None, "obs_index": None, "H": lambda member: member.ravel()[:150]},
        {"method": {"name": "enkf", "perturbations": "decorrelated"}},
    ],
)
def test_an_analysis_whose_parts_depend_on_each_other_is_not_split(change):
    assert len(Request.read(cases()["grid"] | change).blocks(900)) == 1


def test_a_collapse_of_the_global_values_weights_is_reported_from_blocks():
    rng = np.random.default_rng(0)
    coords = np.append(np.arange(60.0), np.nan)[:, None]
    request = {"background": rng.standard_normal((12, 61)), "state_coords": coords, "seed": 1}
    request |= {"observations": np.zeros(60), "obs_index": np.arange(60), "R": 0.5}
    request |= {"method": "lnetf", "localization": {"radius": 1}}
    for block_values in (10**6, 120):
        diagnostics = Request.read(request).run(block_values).diagnostics
        assert diagnostics["method"]["effective_sample_size"] > 5  # of the local domains
        assert "weight_collapse" in [warning["code"] for warning in diagnostics["warnings"]]
    assert diagnostics["method"]["tiles"] > 2
