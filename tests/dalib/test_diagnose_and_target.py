import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import dalib
from dalib.tools import normality
from tests.support import reference
from tests.support.cases import small_request
from tests.support.needs import first_or_slow


@pytest.mark.parametrize("k", [10, 40, 1500])
@pytest.mark.slow
def test_normality_tests_reject_gaussian_samples_at_their_nominal_rate(k):
    found = dalib.diagnose(np.random.default_rng(k).standard_normal((k, 4000)) * 3 + 7).diagnostics
    assert found["share_rejected"] == pytest.approx(
        dict.fromkeys(found["share_rejected"], 0.05), abs=0.013
    )
    assert len(found["share_rejected"]) == 3


def test_the_mahalanobis_test_has_its_nominal_rate(monkeypatch):
    monkeypatch.setattr(normality, "_REFERENCE_SAMPLES", 19)
    rng = np.random.default_rng(0)
    p = [
        normality.mahalanobis_test(normality.whitened(rng.standard_normal((30, 3))), rng)[1]
        for _ in range(400)
    ]
    assert np.mean(np.array(p) <= 0.1) == pytest.approx(0.1, abs=0.045)


def test_moments_and_negentropy_of_a_known_law():
    law = stats.gamma(20)
    result = dalib.diagnose(law.rvs((100_000, 2), random_state=0))
    exact = stats.norm(scale=law.std()).entropy() - law.entropy()
    assert_allclose(result.skewness, law.stats("s"), atol=0.03)
    assert_allclose(result.kurtosis, law.stats("k"), atol=0.1)
    assert_allclose(result.negentropy, exact, atol=0.004)
    assert result.diagnostics["negentropy_edgeworth"] == pytest.approx(2 * exact, rel=0.1)
    assert result.diagnostics["negentropy_gram_charlier"] == pytest.approx(
        2 * (0.2 / 12 + 0.09 / 48), rel=0.12
    )
    assert normality.histogram_negentropy(
        law.rvs((400_000, 2), random_state=1), 0.5
    ) == pytest.approx(2 * exact, abs=0.006)


@pytest.mark.parametrize(
    ("draw", "words", "suggestion"),
    [
        (lambda rng, shape: rng.standard_normal(shape), "Nothing shows", {"method": "etkf"}),
        (lambda rng, shape: rng.lognormal(0, 0.6, shape), "skewed", {"anamorphosis": "log"}),
        (
            lambda rng, shape: rng.laplace(size=shape),
            "heavy-tailed",
            {"method": "nongaussian_etkf"},
        ),
        (
            lambda rng, shape: rng.choice([-2, 2], shape) + 0.5 * rng.standard_normal(shape),
            "groups",
            {"method": "gaussian_mixture"},
        ),
    ],
)
def test_the_reading_names_the_shape(draw, words, suggestion):
    found = dalib.diagnose(draw(np.random.default_rng(0), (600, 2, 3))).diagnostics
    assert words in found["reading"]
    assert found["suggestions"][0] == suggestion


def test_error_priors_are_gaussian_for_gaussian_innovations_and_share_out_a_skewness():
    gaussian = dalib.diagnose(
        innovations=2 * stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000), R=1
    )
    assert_allclose(
        gaussian.obs_error_density, stats.norm.pdf(gaussian.obs_error_values), atol=2e-3
    )
    d = stats.skewnorm(3).rvs(20_000, random_state=0)
    skewed = dalib.diagnose(innovations=d, R=0.8 * d.var())
    priors = skewed.diagnostics["error_priors"]
    assert priors["obs_error"]["skewness"] > 0 > priors["background_error"]["skewness"]
    for name, share in (("obs_error", 0.8), ("background_error", 0.2)):
        x, density = skewed.arrays[f"{name}_values"], skewed.arrays[f"{name}_density"]
        assert [np.trapezoid(density * x**power, x) for power in range(3)] == pytest.approx(
            [1, 0, share * d.var()], abs=2e-3
        )


def test_targeting_predicts_what_the_kalman_filter_removes():
    background, weight, R = (
        small_request()["background"],
        np.linspace(0, 1, 16),
        np.linspace(0.1, 1, 16),
    )
    result = dalib.target(background, R=R, count=3, importance=weight)

    def left(index):
        return (
            np.diag(
                reference.kalman(
                    background, np.zeros(len(index)), np.eye(16)[index], np.diag(R[index])
                )[1]
            )
            @ weight
        )

    total, picks = background.var(0, ddof=1) @ weight, []
    assert_allclose(result.reduction, [total - left([j]) for j in range(16)])
    for _ in range(3):
        picks.append(min(set(range(16)) - set(picks), key=lambda j: left([*picks, j])))
    assert result.chosen.tolist() == picks
    assert result.chosen_reduction.sum() == pytest.approx(total - left(picks))


@pytest.mark.parametrize("taper", ["gaspari_cohn", "boxcar"])
def test_local_targeting_reports_what_the_letkf_removes(taper):
    background, R = small_request()["background"], np.linspace(0.2, 2, 16)
    local, importance = {"radius": 5, "taper": taper, "max_obs": 4}, np.linspace(1, 2, 16)

    def removed(index):
        result = dalib.analyse(
            background, np.zeros(len(index)), obs_index=index, R=R[index], localization=local
        )
        return (background.var(0, ddof=1) - result.analysis_spread**2) @ importance

    result = dalib.target(background, R=R, count=4, localization=local, importance=importance)
    assert_allclose(result.reduction, [removed([j]) for j in range(16)])
    picks = []
    for total in np.cumsum(result.chosen_reduction):
        picks.append(max(set(range(16)) - set(picks), key=lambda j: removed([*picks, j])))
        assert total == pytest.approx(removed(picks))
    assert result.chosen.tolist() == picks
    with pytest.raises(dalib.UnsupportedError, match="max_obs"):
        dalib.target(background, R=R, count=5, localization=local)


@pytest.mark.parametrize("background_std", first_or_slow([0.5, 0, 3, "like R"]))
def test_innovations_of_unlike_errors_are_judged_each_by_its_own(background_std):
    rng, std = np.random.default_rng(0), np.tile([1.0, 4.0], 1500)
    width = 1.5 * std if background_std == "like R" else np.hypot(std, background_std)

    def is_gaussian(draws):
        return dalib.diagnose(innovations=2 + width * draws, obs_std=0.9 * std).diagnostics[
            "gaussian"
        ]

    assert is_gaussian(rng.standard_normal(3000))
    assert not is_gaussian(rng.standard_t(5, 3000))
