"""Each observation's effect on a forecast, and its share of the degrees of freedom for signal."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dalib
from dalib.tools import impacts as module
from tests.support.cases import covariance, smooth_ensemble

N, P = 40, 16


def cycle(M, **options):
    """The request for the impacts of an analysis that a linear model then forecasts."""
    rng = np.random.default_rng(0)
    truth, *background = smooth_ensemble(rng, 13, np.arange(N, dtype=float)[:, None], 6)
    index, background = rng.choice(N, P, replace=False), np.array(background)
    y = truth[index] + 0.5 * rng.standard_normal(P)
    y[2], y[5] = np.nan, 50
    shared = {"obs_index": index, "R": 0.25} | options
    result = dalib.analyse(
        background, y, **shared, qc={"outlier_threshold": 6}, inflation={"prior": 1.2}
    )
    return shared | {
        "analysis": result.analysis,
        "forecast": result.analysis @ M.T,
        "background_forecast": background @ M.T,
        "truth": M @ truth,
        "innovation": result.innovation,
        "obs_status": result.obs_status,
        "importance": rng.uniform(0, 2, N),
    }


def change_of(given):
    errors = (
        given[name].mean(axis=0) - given["truth"] for name in ("forecast", "background_forecast")
    )
    after, before = (np.nansum(given["importance"] * error**2) for error in errors)
    return after - before


@pytest.mark.parametrize(
    "R", [0.25, covariance(np.random.default_rng(0), P)], ids=["diagonal", "full"]
)
def test_on_a_linear_model_they_add_up_to_the_change_of_the_error(R):
    given = cycle(np.random.default_rng(1).standard_normal((N, N)), R=R)
    given["truth"][7] = np.nan
    result = dalib.impacts(**given, obs_type=np.arange(P) % 2, type_names=["ship", "buoy"])
    figures = result.diagnostics
    assert result.impact.sum() == pytest.approx(change_of(given), rel=1e-10)
    assert (figures["impact"], figures["error_change"]) == pytest.approx([change_of(given)] * 2)
    assert_array_equal(result.impact == 0, given["obs_status"] != 0)
    assert figures["types"]["buoy"]["impact"] == pytest.approx(result.impact[1::2].sum())
    assert (figures["types"]["buoy"]["n_obs_used"], figures["warnings"]) == (7, [])


def test_each_is_the_forecast_of_that_observations_part_of_the_increment():
    given = cycle(M := np.random.default_rng(1).standard_normal((N, N)))
    gain = np.cov(given["analysis"].T)[:, given["obs_index"]] / 0.25
    both = (
        given["forecast"].mean(axis=0)
        + given["background_forecast"].mean(axis=0)
        - 2 * given["truth"]
    )
    expected = np.where(
        given["obs_status"], 0, given["innovation"] * ((given["importance"] * both) @ M @ gain)
    )
    assert_allclose(dalib.impacts(**given).impact, expected, rtol=1e-9)


@pytest.mark.parametrize("block_values", [10**6, 100])
@pytest.mark.parametrize("applied", [False, True])
def test_local_ones_are_near_the_change_where_nothing_moves(monkeypatch, applied, block_values):
    given = cycle(np.diag(np.linspace(0.5, 2, N)), localization={"radius": 12})
    whole = dalib.impacts(**given)
    assert whole.impact.sum() == pytest.approx(change_of(given), rel=0.1)
    monkeypatch.setattr(module, "BLOCK_VALUES", block_values)
    if applied:
        index = given.pop("obs_index")
        given |= {"obs_ensemble": given.pop("analysis")[:, index], "obs_coords": index}
        given["background_forecast"] = given["background_forecast"].mean(axis=0)
    assert_allclose(dalib.impacts(**given).impact, whole.impact, atol=1e-12)


def test_a_sum_far_from_the_real_change_is_named():
    (warning,) = dalib.impacts(**cycle(np.eye(N)) | {"R": 0.01}).diagnostics["warnings"]
    assert warning["code"] == "impacts_unexplained"


@pytest.mark.parametrize(
    ("change", "field"),
    [
        ({"truth": None}, "truth"),
        ({"analysis": None}, "analysis"),
        ({"forecast": np.ones((5, N))}, "analysis"),
        ({"forecast": np.full((12, N), np.inf)}, "forecast"),
        ({"background_forecast": np.ones(N + 1)}, "background_forecast"),
        ({"importance": -1}, "importance"),
        ({"obs_status": [0]}, "obs_status"),
        ({"obs_type": np.arange(P), "type_names": ["a"]}, "obs_type"),
        ({"type_names": ["a"]}, "obs_type"),
        ({"localization": {"radius": 3, "stride": 2}}, "localization"),
        ({"localization": {"radius": 3}, "R": np.eye(P) + 0.1}, "R"),
    ],
)
def test_what_cannot_be_used_is_refused(change, field):
    with pytest.raises(dalib.InputError) as refusal:
        dalib.impacts(**cycle(np.eye(N)) | change)
    assert refusal.value.field == field


def observed(p, n=N, members=10):
    rng = np.random.default_rng(0)
    place = rng.uniform(0, n - 1, p)
    background = smooth_ensemble(rng, members, np.arange(n, dtype=float)[:, None], 4)
    return {
        "background": background,
        "observations": rng.standard_normal(p),
        "obs_coords": place,
        "R": 0.5,
    }


@pytest.mark.parametrize("correlated", [False, True])
@pytest.mark.parametrize("local", [None, {"radius": 8}])
@pytest.mark.parametrize(
    "method",
    [
        "etkf", "denkf", "eakf", "getkf", {"name": "eakf", "sampling_error_correction": True},
        {"name": "3dvar", "B": 0.5, "ensemble_weight": 0.5}, {"name": "enoi", "ensemble_weight": 0.5},
    ],
    ids=str,
)  # fmt: skip
def test_a_share_of_the_dfs_is_how_far_the_analysis_there_follows_that_observation(
    method, local, correlated
):
    given = observed(6) | {"method": method, "localization": local}
    given["evaluate_only"] = np.arange(6) == 1
    if "enoi" in str(method):
        given["static_ensemble"] = observed(6, members=7)["background"][::-1] ** 2
    if "sampling_error_correction" in method and not local:  # which counts at their own positions
        given["obs_coords"] = given["obs_coords"].round()
    if correlated:
        given["R"] = covariance(np.random.default_rng(0), 6)
    if correlated and "eakf" in str(method) and (local or method != "eakf"):
        with pytest.raises(dalib.UnsupportedError):
            dalib.analyse(**given)
        return
    result = dalib.analyse(**given)
    for i, step in enumerate(np.eye(6)):
        moved = dalib.analyse(**given | {"observations": given["observations"] + step})
        assert result.obs_dfs[i] == pytest.approx(
            1 - (moved.residual - result.residual)[i], abs=1e-8
        )
    assert result.obs_dfs.sum() == pytest.approx(result.diagnostics["dfs"])


@pytest.mark.parametrize(("method", "p"), [("letkf", 5000), ("eakf", 600)])
def test_where_the_dfs_is_an_estimate_the_shares_stay_close(method, p):
    given = observed(p, 400) | {"method": method, "localization": {"radius": 8}}
    result, chosen = dalib.analyse(**given), np.argsort(given["obs_coords"])[p // 20 :: p // 5]
    step = np.isin(np.arange(p), chosen)  # which are too far apart to matter to each other
    moved = dalib.analyse(**given | {"observations": given["observations"] + step})
    assert_allclose(
        result.obs_dfs[chosen], 1 - (moved.residual - result.residual)[chosen], rtol=0.25
    )
    assert result.obs_dfs.sum() == pytest.approx(result.diagnostics["dfs"])
