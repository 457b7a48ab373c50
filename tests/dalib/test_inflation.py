import numpy as np
import pytest
from numpy.testing import assert_allclose

import dalib
from tests.support.cases import small_request
from tests.support.needs import first_or_slow


def test_relaxation_to_the_prior_perturbations_and_spread():
    request = small_request()
    request["background"][:, 4] = 2
    plain = dalib.analyse(**request, inflation={"prior": 1.21})
    before, after = (
        1.1 * (request["background"] - request["background"].mean(0)),
        plain.analysis - plain.analysis_mean,
    )
    rtpp = dalib.analyse(**request, inflation={"prior": 1.21, "rtpp": 0.3})
    assert_allclose(rtpp.analysis, plain.analysis_mean + 0.7 * after + 0.3 * before)
    rtps = dalib.analyse(**request, inflation={"prior": 1.21, "rtps": 0.3})
    assert_allclose(rtps.analysis_spread, 0.7 * plain.analysis_spread + 0.3 * before.std(0, ddof=1))
    assert_allclose(rtps.analysis_mean, plain.analysis_mean)
    assert rtps.diagnostics["dfs"] == pytest.approx(plain.diagnostics["dfs"])


def test_additive_inflation_adds_its_variance_and_keeps_the_mean():
    background = np.random.default_rng(0).standard_normal((20_000, 2))
    result = dalib.analyse(background, [], R=1, inflation={"additive": [0, 3]}, seed=1)
    assert_allclose(result.analysis_spread**2, background.var(0) + np.array([0, 3]), rtol=0.04)
    assert_allclose(result.analysis_mean, background.mean(0), atol=1e-12)


@pytest.mark.parametrize("kind", ["scalar", "field"])
def test_adaptive_inflation_learns_the_factor_when_its_state_is_sent_back(kind):
    rng, factor = np.random.default_rng(0), None
    needed = np.where(np.arange(200) < 100, 1.5, 4) if kind == "field" else np.full(200, 3.0)
    for _ in range(150):
        result = dalib.analyse(
            rng.standard_normal((30, 200)),
            np.sqrt(needed + 0.25) * rng.standard_normal(200),
            R=0.25,
            localization={"radius": 20},
            inflation={"adaptive": {"kind": kind, "std": 0.2}},
            inflation_factor=factor,
        )
        factor = result.inflation_factor
    learnt = np.broadcast_to(factor, 200)
    assert_allclose([learnt[10:70].mean(), learnt[130:190].mean()], needed[[0, -1]], rtol=0.2)


def test_the_learnt_factor_is_the_one_applied():
    request = small_request()
    request["observations"] += 3
    adapted = dalib.analyse(
        **request, inflation={"adaptive": {"std": 1}, "prior": 1.1}, inflation_factor=1.3
    )
    assert adapted.inflation_factor > 1.3
    assert_allclose(
        adapted.analysis,
        dalib.analyse(**request, inflation={"prior": 1.1 * adapted.inflation_factor}).analysis,
    )


@pytest.mark.parametrize("kind", first_or_slow(["scalar", "field"]))
@pytest.mark.parametrize("scheme", ["anderson", "inverse_gamma"])
def test_the_serial_schemes_learn_it_too_and_grow_surer(scheme, kind):
    rng, carried = np.random.default_rng(0), {}
    needed = np.where(np.arange(60) < 30, 1.5, 4) if kind == "field" else np.full(60, 3.0)
    adaptive = {"scheme": scheme, "kind": kind, "min_std": 0.2 if kind == "field" else 0.05}
    for _ in range(400):
        result = dalib.analyse(
            rng.standard_normal((60, 60)), np.sqrt(needed + 0.25) * rng.standard_normal(60), R=0.25,
            localization={"radius": 1}, inflation={"adaptive": adaptive}, **carried,
        )  # fmt: skip
        carried = {name: result.arrays[name] for name in ("inflation_factor", "inflation_std")}
    learnt = np.broadcast_to(result.inflation_factor, 60)
    assert_allclose([learnt[:30].mean(), learnt[30:].mean()], needed[[0, -1]], rtol=0.2)
    assert adaptive["min_std"] <= result.inflation_std.min() < 0.4


@pytest.mark.parametrize("scheme", ["anderson", "inverse_gamma"])
def test_however_large_an_innovation_it_raises_the_factor(scheme):
    background, inflation = np.array([[-1.0], [0], [1]]), {"adaptive": {"scheme": scheme}}
    factors = [
        dalib.analyse(background, [y], R=1, inflation=inflation).inflation_factor
        for y in (2, 10, 1e3, 1e8)
    ]
    assert (np.diff([1, *np.ravel(factors)]) >= 0).all()
    assert factors[-1] > 1.5


@pytest.mark.parametrize("scheme", ["gaussian", "anderson", "inverse_gamma"])
def test_damping_draws_the_factor_towards_1_before_it_is_used(scheme):
    damped, plain = (
        dalib.analyse(
            **small_request(),
            inflation={"adaptive": {"scheme": scheme, "damping": damping}},
            inflation_factor=factor,
        )
        for damping, factor in ((0.75, 3), (1, 2.5))
    )
    assert_allclose(damped.analysis, plain.analysis)
    assert_allclose(damped.inflation_factor, plain.inflation_factor)


@pytest.mark.parametrize(
    ("adaptive", "arrays"),
    [
        ({"min_std": 0.01}, {}),
        ({"scheme": "anderson", "min_std": 0.7}, {}),
        ({"scheme": "anderson", "min_std": 0.1, "max_std_growth": 1.2}, {}),
        ({}, {"inflation_std": 0.5}),
        ({"scheme": "anderson"}, {"inflation_std": [0.5, 0.5]}),
    ],
)
def test_a_setting_that_the_scheme_would_ignore_is_refused(adaptive, arrays):
    with pytest.raises(dalib.InputError, match="_std"):
        dalib.analyse(**small_request(), inflation={"adaptive": adaptive}, **arrays)
