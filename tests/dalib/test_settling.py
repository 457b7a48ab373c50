"""Anamorphosis under accurate observations that contradict the ensemble or each other."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import expit, logit, softmax

import dalib
from dalib.experiments.running import run_here
from tests.support.command import assimd, contents

MAPS = {"log": (np.log, np.exp), "logit": (logit, expit)}


def analysed(members, y, transform, **request):
    bounds = {"lower": 0, "upper": 1} if transform == "logit" else None
    return dalib.analyse(members, y, anamorphosis=transform, bounds=bounds, **request).analysis


def empirical(sample):
    """The map of a sample to its normal scores, and its inverse."""
    x, z = np.sort(sample), stats.norm.ppf((np.arange(len(sample)) + 0.5) / len(sample))
    x = np.concatenate([[x[0] - 1e4 * x.std()], x, [x[-1] + 1e4 * x.std()]])
    z = np.concatenate([[z[0] - 1e4], z, [z[-1] + 1e4]])
    return lambda values: np.interp(values, x, z), lambda scores: np.interp(scores, z, x)


def by_quadrature(z, back, y, std):
    def cost(grid):
        misses = (back(grid)[:, None] - y) / std
        return ((grid - z.mean()) / z.std(ddof=1)) ** 2 + np.square(misses).sum(axis=1)

    coarse = np.linspace(-40, 40, 80_001)
    near = coarse[(values := cost(coarse)) < values.min() + 60]
    grid = np.linspace(near[0] - 1e-3, near[-1] + 1e-3, 20_001)
    mass = softmax(-cost(grid) / 2)
    return mass @ grid, np.sqrt(mass @ (grid - mass @ grid) ** 2)


@pytest.mark.parametrize("local", [None, {"radius": 2}])
@pytest.mark.parametrize("std", [0.3, 0.03, 0.001])
@pytest.mark.parametrize(
    ("transform", "y"),
    [("log", [1, 20]), ("log", [0.05, 0.4, 20]), ("log", [400]), ("log", [-0.3, -0.1]),
     ("log", [-0.5, 0.9]), ("logit", [0.1, 0.9]), ("logit", [1.2]), ("logit", [-0.5, 0.9]),
     ("empirical", [1, 2.7]), ("empirical", [0.05, 0.4, 9])],
    ids=str,
)  # fmt: skip
def test_one_value_gets_its_true_posterior(transform, y, std, local):
    draws = 0.5 * np.random.default_rng(0).standard_normal(30)
    members = expit(draws) if transform == "logit" else np.exp(draws)
    forward, back = MAPS.get(transform) or empirical(members)
    request = {"obs_index": [0] * len(y), "obs_std": std, "localization": local}
    found = forward(analysed(members[:, None], y, transform, **request))
    mean, spread = by_quadrature(forward(members), back, y, std)
    assert found.mean() == pytest.approx(mean, abs=0.1 * spread)
    assert found.std(ddof=1) == pytest.approx(spread, rel=0.1)


def by_importance_sampling(z, back, y, std, rng):
    """In the two dimensions that the members span, from a wide Gaussian about the mode."""
    _, singular, rows = np.linalg.svd((z - z.mean(axis=0)) / (len(z) - 1) ** 0.5)
    modes = singular[:2, None] * rows[:2]

    def misses(w):
        return np.concatenate([w, (back(z.mean(axis=0) + w @ modes) - y) / std], axis=-1)

    fit, draws = optimize.least_squares(misses, [0, 0]), rng.standard_normal((20_000, 2))
    w = fit.x + 2 * draws @ np.linalg.cholesky(np.linalg.inv(fit.jac.T @ fit.jac)).T
    mass = softmax((np.square(draws).sum(axis=1) - np.square(misses(w)).sum(axis=1)) / 2)
    assert mass @ mass < 1e-3
    states = z.mean(axis=0) + w @ modes
    return mass @ states, np.sqrt(mass @ (states - mass @ states) ** 2)


@pytest.mark.parametrize("local", [None, {"radius": 100, "taper": "boxcar"}])
@pytest.mark.parametrize("std", [0.02, 0.002])
@pytest.mark.parametrize("fault", ["far", "rough", "gross"])
@pytest.mark.parametrize("transform", MAPS)
def test_so_do_correlated_values_that_cannot_fit_them(transform, fault, std, local):
    rng, (forward, back) = np.random.default_rng(0), MAPS[transform]
    modes = 0.5 * np.array([np.ones(12), np.linspace(-1, 1, 12)])
    z = rng.standard_normal((31, 2)) @ modes
    z, truth = z[1:], z[0] + {"far": 3, "rough": 0.5 * rng.standard_normal(12), "gross": 0}[fault]
    y = back(truth) + std * rng.standard_normal(12)
    y[5] *= 3 if fault == "gross" else 1
    found = forward(analysed(back(z), y, transform, obs_std=std, localization=local))
    mean, spread = by_importance_sampling(z, back, y, std, rng)
    assert (np.abs(found.mean(axis=0) - mean) < 0.2 * spread).all()
    assert_allclose(found.std(axis=0, ddof=1), spread, rtol=0.15)


@pytest.mark.parametrize("std", [1e-10, 1e-30])
def test_exact_observations_beside_ordinary_ones_are_met(std):
    x = np.exp(0.6 * smooth_fields(21, 12, 1.5))
    request = {"obs_index": [*range(12), 0], "obs_std": [std] * 12 + [0.2]}
    found = analysed(x[1:], [*x[0], x[0, 0] + 0.3], "log", **request)
    assert_allclose(found.mean(axis=0), x[0], rtol=1e-8)


def smooth_fields(count, size, length):
    kernel = np.exp(-(((np.arange(size)[:, None] - np.arange(size)) / length) ** 2))
    kernel /= np.linalg.norm(kernel, axis=0)
    return np.random.default_rng(0).standard_normal((count, size)) @ kernel


def test_sound_observations_of_rain_settle_with_few_members():
    rain = np.maximum(smooth_fields(11, 300, 4), 0) ** 2
    y = rain[0, ::2] + 0.1 * np.random.default_rng(1).standard_normal(150)
    request = {"obs_index": np.arange(0, 300, 2), "obs_std": 0.1, "localization": {"radius": 12}}
    found = dalib.analyse(
        rain[1:], y, anamorphosis="empirical", bounds={"lower": 0}, truth=rain[0], **request
    ).diagnostics
    assert found["analysis_rmse"] < 0.6 * found["background_rmse"]


def rough_case(size):
    """Five members, and nearly exact observations that are far rougher than they are."""
    members = np.exp(0.7 * smooth_fields(5, size, 4))
    return members, np.exp(np.random.default_rng(1).standard_normal(size))


@pytest.mark.parametrize(
    ("method", "transform", "size", "advice"),
    [("letkf", "empirical", 150, "climate"), ("eakf", "log", 40, "Use 'letkf'")],
)
def test_what_does_not_settle_is_an_error(method, transform, size, advice):
    request = {"obs_std": 0.002, "method": method, "localization": {"radius": 8}}
    with pytest.raises(dalib.NumericalError, match=advice) as raised:
        analysed(*rough_case(size), transform, **request)
    assert (raised.value.code, raised.value.field) == ("anamorphosis_unsettled", "anamorphosis")


def test_the_command_then_names_the_variable_and_writes_nothing(tmp_path):
    members, y = rough_case(150)
    for number, member in enumerate(members):
        field = xr.Dataset({"dye": ("x", member)}, {"x": np.arange(150.0)})
        field.to_netcdf(tmp_path / f"mem{number}.nc")
    rows = "".join(f"dye,{x},{value},0.002\n" for x, value in enumerate(y))
    (tmp_path / "obs.csv").write_text(f"variable,x,value,error_std\n{rows}")
    before = contents(tmp_path)
    options = "--radius", 8, "--set", "anamorphosis=empirical", "--set", "qc.outlier_threshold=null"
    files = *(f"mem{number}.nc" for number in range(5)), "obs.csv"
    run = assimd("analyse", *files, *options, "--local", "--in-place", cwd=tmp_path)
    assert run.returncode == 2 and "does not settle" in run.stderr and "'dye'" in run.stderr
    assert contents(tmp_path) == before


def test_an_experiment_counts_that_run_as_failed_and_goes_on():
    local = {"method": "letkf", "localization": {"radius": 8}}
    spec = {
        "model": "lorenz96",
        "ensemble_size": 4,
        "observations": {"variance": 1e-6},
        "initial_std": "climate",
        "cycles": 5,
        "burn_in": 0,
        "filters": [local | {"anamorphosis": "empirical"}, local],
        "seed": 0,
    }
    transformed, plain = run_here(spec, 1, lambda _: None).document["runs"]
    assert (transformed["blow_ups"], plain["blow_ups"]) == (1, 0)
    assert "does not settle" in transformed["failures"][0]["reason"]
