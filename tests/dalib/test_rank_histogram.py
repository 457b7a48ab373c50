"""The rank histogram filter where members lie on a bound, and sampling error correction."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import softmax
from scipy.stats import norm

import dalib
from dalib.analysis.pipeline import Request
from dalib.solvers.sampling_error import correction_table

PROBIT = {"name": "rhf", "regression": "probit"}


def rain(members=30, size=12):
    """Smooth, and dry in about half of the members."""
    noise = np.random.default_rng(0).standard_normal((members, size + 3))
    return np.maximum(sum(noise[:, i : i + size] for i in range(4)), 0) ** 1.5


@pytest.mark.parametrize("truncated", [True, False])
@pytest.mark.parametrize("y", [0.05, 2.0])
def test_many_members_of_a_mixed_law_give_bayess_posterior(y, truncated):
    x = np.maximum(norm.ppf(np.arange(1, 4001) / 4001, 1), 0)
    method = PROBIT | {"truncated_errors": truncated}
    result = dalib.analyse(x[:, None], [y], obs_std=0.5, method=method, bounds={"lower": 0})
    mass = softmax(norm.logpdf(y, x, 0.5) - truncated * norm.logcdf(x / 0.5))
    # The dry members share one quantile. All others have their own.
    order = np.flatnonzero(x > 0)
    expected = np.interp((order + 1) / 4001, np.cumsum(mass) - mass / 2, x)
    assert_allclose(result.analysis[order[:-10], 0], expected[:-10], atol=0.005)
    assert np.ptp(result.analysis[x == 0]) == 0


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("offset", [0, 271.35])
def test_members_keep_to_both_bounds_and_stay_exactly_on_them(dtype, offset):
    background = (np.minimum(rain(), 3) + offset).astype(dtype)
    lower, upper = float(background.min()), float(background.max())
    result = dalib.analyse(
        background, offset + np.array([0.1, 2.9, 1]), obs_index=[1, 6, 9], obs_std=0.7, method=PROBIT,
        bounds={"lower": lower, "upper": upper}, localization={"radius": 5},
    )  # fmt: skip
    assert result.diagnostics["method"]["n_clipped"] == 0
    assert result.diagnostics["warnings"] == []
    gaps = np.minimum(result.analysis - dtype(lower), dtype(upper) - result.analysis)
    assert ((gaps == 0) | (gaps > 1e-9)).all()
    assert (result.analysis[:, 1] == lower).sum() > (background[:, 1] == lower).sum()
    assert (result.analysis[:, 6] == lower).sum() < (background[:, 6] == lower).sum()


@pytest.mark.parametrize("regression", ["linear", "probit"])
def test_the_order_of_the_members_does_not_matter_and_a_useless_observation_does_nothing(
    regression,
):
    background, order = rain(), np.random.default_rng(1).permutation(30)
    background[:, 4] = 0
    method = {"name": "rhf", "regression": regression}
    request = {
        "observations": [1, 2, 0.5],
        "obs_index": [2, 4, 7],
        "method": method,
        "bounds": {"lower": 0},
    }
    one, other = (dalib.analyse(own, **request, R=1) for own in (background, background[order]))
    assert_allclose(one.analysis[order], other.analysis, atol=1e-10)
    assert_array_equal(one.analysis[:, 4], 0)
    assert_allclose(dalib.analyse(background, **request, R=1e24).analysis, background, atol=1e-9)


def test_an_observation_far_outside_the_members_moves_them_into_the_tail():
    background = np.linspace(0, 1, 10)[:, None]
    analysis = dalib.analyse(background, [1e6], R=1e-12, method="rhf").analysis[:, 0]
    assert (np.diff(analysis) > 0).all()
    assert background[-2, 0] < analysis[0] < 1 < analysis[-1] < 2


def test_the_flat_law_sets_a_gross_error_aside():
    background = rain()
    result = dalib.analyse(
        background, [90], obs_index=[3], R=1, method="rhf", obs_error="gaussian_flat"
    )
    assert_allclose(result.analysis, background, atol=1e-9)


def test_an_observation_beyond_a_bound_is_named_unless_its_errors_may_go_there():
    def codes(**method):
        request = {"obs_index": [3], "R": 1, "method": PROBIT | method, "bounds": {"lower": 0}}
        return [
            own["code"] for own in dalib.analyse(rain(), [-0.5], **request).diagnostics["warnings"]
        ]

    assert (codes(), codes(truncated_errors=False)) == (["observations_beyond_bounds"], [])


def test_bounds_go_by_variable_also_for_a_global_one_and_in_blocks():
    background = np.hstack([rain(), -rain(), rain()[:, 5:6]])
    request = Request.read({
        "background": background, "observations": [0.1, -0.9], "obs_index": [5, 17], "R": 0.3,
        "variable_names": ["rain", "free", "rate"], "state_variable": np.repeat([0, 1, 2], [12, 12, 1]),
        "state_coords": np.arange(25) % 12, "localization": {"radius": 4, "global_variables": ["rate"]},
        "method": PROBIT, "bounds": {"rain": {"lower": 0}, "rate": {"lower": 0}},
    })  # fmt: skip
    whole = request.run()
    assert whole.diagnostics["method"]["n_clipped"] == 0
    assert (whole.analysis_mean[12:24] < 0).all()
    assert whole.increment[-1] < -0.5
    assert_allclose(request.run(200).analysis, whole.analysis, atol=1e-12)


@pytest.mark.parametrize("members", [4, 7, 33, 500])
def test_the_table_of_any_size_has_the_true_correlations_of_a_sample(members):
    rng, count = np.random.default_rng(0), 4_000_000 // members
    rho, (x, noise) = rng.uniform(-1, 1, count), rng.standard_normal((2, members, count))
    x, y = (own - own.mean(axis=0) for own in (x, rho * x + np.sqrt(1 - rho**2) * noise))
    r = (x * y).sum(axis=0) / np.linalg.norm(x, axis=0) / np.linalg.norm(y, axis=0)
    expected, kept = correction_table(members)
    misses = rho * np.sign(r) - np.interp(np.abs(r), np.linspace(0, 1, 201), expected)
    for low in (0, 0.3, 0.6):
        own = misses[(low < np.abs(r)) & (np.abs(r) < low + 0.3)]
        assert abs(own.mean()) < 4 * own.std() / len(own) ** 0.5
    assert (np.diff(kept) >= 0).all()
    assert (kept[0], kept[-1]) == (pytest.approx(0, abs=0.02), 1)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"background": rain(3)}, "at least 4"),
        ({"observations": np.ones(5001), "obs_index": np.zeros(5001, int)}, "at most 5,000"),
    ],
)
def test_what_the_correction_cannot_do_is_refused(change, cause):
    method = {"name": "ensrf", "sampling_error_correction": True}
    with pytest.raises(dalib.InputError, match=cause):
        dalib.analyse(
            **{"background": rain(), "observations": np.ones(12), "R": 1, "method": method} | change
        )
