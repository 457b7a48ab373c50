"""Every method, with every pair of features and some larger sets, against an answer found apart."""

from itertools import combinations, combinations_with_replacement, permutations, product

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dalib
from dalib.core.options import name_of
from dalib.filters import METHODS
from dalib.filters.base import Method
from tests.support import answers
from tests.support.combinations import (
    CYCLING_STATE,
    LOWER,
    NO_COVARIANCE,
    Case,
    completed,
    is_refused,
    offered,
)
from tests.support.needs import first_or_slow

FEW, MANY = 14, 10_000
OWN_ANSWERS = {
    "nongaussian_etkf": (answers.by_transform, FEW),
    "enkf_n": (answers.by_transform, FEW),
    "denkf": (answers.by_transform, FEW),
    "3dvar": (answers.by_transform, FEW),
    "enoi": (answers.by_gain_form, FEW),
    "getkf": (answers.by_gain_form, FEW),
    "rhf": (answers.by_quantiles, FEW),
    "lnetf": (answers.by_weighing, 30),
    "local_mixture": (answers.by_kernels, FEW),
    "tapered_enkf": (answers.by_tapered_gain, MANY),
    "truncated_gaussian": (answers.by_rejection, MANY // 4),
    "max_entropy": (answers.by_climate, FEW),
    "direct_insertion": (answers.by_definition, FEW),
    "free_run": (answers.by_definition, FEW),
    "climatology": (answers.by_definition, MANY),
}


def answer_for(method):
    """The function that knows it, and the members that it takes. A new method falls under these."""
    if name_of(method) in OWN_ANSWERS:
        return OWN_ANSWERS[name_of(method)]
    if method.kalman == "exact":
        return answers.by_transform, FEW
    assert method.kalman == "sampling", "add this method's answer to OWN_ANSWERS"
    return (answers.by_weighing if method().needs.exact_H else answers.by_kalman), MANY


def distinct(sets, method):
    """A request has one law of errors."""
    found = {frozenset(completed(features, method)) for features in sets}
    return sorted((s for s in found if s and not {"robust_errors", "lognormal"} <= s), key=sorted)


def pairs_of(method):
    return distinct(combinations_with_replacement(offered(method), 2), method)


def some_pairs(method):
    """Each method has another share of them. Those that need thousands of members have fewer."""
    step = 8 if answer_for(method)[1] <= 100 else 100
    return pairs_of(method)[METHODS.index(method) % step :: step]


def all_the_rest(method):
    """The other pairs, and a seeded sample of the sets of four that the method takes."""
    larger = distinct(combinations(offered(method), 4), method)
    larger = [features for features in larger if not is_refused(features, method)]
    sample, tried = np.random.default_rng(0).permutation(len(larger))[:60], some_pairs(method)
    return [pair for pair in pairs_of(method) if pair not in tried] + [larger[i] for i in sample]


def additive_noise(case):
    """The draws themselves, whose variance test_inflation checks."""
    if "additive" not in case.features:
        return 0
    request = {"R": 1, "seed": case.seed, "inflation": {"additive": 0.05}, "method": "free_run"}
    noise = dalib.analyse(case.members, [], **request).analysis - case.members
    return noise - case.weights @ noise


def setting_of(case, method, result):
    factor, noise = 1.5 if "prior" in case.features else 1.0, additive_noise(case)
    if "adaptive_inflation" not in case.features:
        return answers.Setting(case, factor, noise)
    first, is_serial = (
        answers.Setting(case, factor * CYCLING_STATE, noise),
        "inverse_gamma" in case.features,
    )
    learn = answers.serial_factor if is_serial else answers.learnt_factor
    if is_serial:
        follow_order(first, lambda: learn(first, method().needs.exact_H) - result.inflation_factor)
    learnt = learn(first, method().needs.exact_H) if case.used.any() else CYCLING_STATE
    assert_allclose(result.inflation_factor, np.squeeze(learnt), rtol=1e-4)
    return first if is_serial else answers.Setting(case, factor * result.inflation_factor, noise)


def after_the_update(setting, name, mean, variance):
    """Relaxation, posterior inflation, and the values that are kept as they came."""
    features, before = setting.case.features, setting.X.var(axis=0, ddof=1)
    untouched = np.isclose(mean, setting.mean, rtol=0, atol=1e-13) & ~setting.tapers.any(axis=1)
    if "relaxation" in features:
        variance = (0.4 * variance**0.5 + 0.6 * before**0.5) ** 2
    if "posterior" in features and name != "truncated_gaussian":
        variance = 1.4 * variance
    if "keep" in features:
        variance = np.where(untouched, setting.given.var(axis=0, ddof=1), variance)
    return mean, variance


def follow_order(setting, errors):
    """Groups come in an order of their own, which a serial update follows."""

    def miss(order):
        setting.order = order
        return np.nansum(np.abs(errors()))

    if setting.case.features & {"thinning", "superobs"} and len(setting.y):
        setting.order = min(permutations(range(len(setting.y))), key=miss)


def check(method, features):
    name, (answer, members) = name_of(method), answer_for(method)
    case = Case.draw(features, name, members)
    request = case.request()
    repeats_itself = name == "max_entropy" and "repeated" in features and case.used.any()
    is_indefinite = name == "tapered_enkf" and features & NO_COVARIANCE and case.used.any()
    if is_refused(features, method) or repeats_itself or is_indefinite:
        with pytest.raises(dalib.UnsupportedError):
            dalib.analyse(**request)
        return
    result = dalib.analyse(**request, threads=1)
    assert_array_equal(result.obs_status.reshape(-1, len(case.y)).min(axis=0), case.status)
    assert (result.obs_status == 0).sum() == case.used.sum()
    known = ~np.isnan(request["background"]).any(axis=0)
    assert_array_equal(result.analysis[:, ~known], request["background"][:, ~known])
    analysis = result.analysis
    if "bounds" in features and method.finish is Method.finish:
        analysis = dalib.analyse(**request | {"bounds": None}, threads=1).analysis
        assert_allclose(result.analysis[:, known], np.maximum(analysis[:, known], LOWER))
    if "A" in case.method:
        assert (analysis[:, :2].sum(axis=1) <= 5).all()

    setting = setting_of(case, method, result)
    z, weights = np.log(analysis) if setting.logs else analysis, result.arrays.get("weights")
    if name in ("eakf", "ensrf", "rhf"):
        follow_order(setting, lambda: answer(setting, name)[0] - z.mean(axis=0))
    mean, variance, count = answer(setting, name)
    if name != "rhf":
        mean, variance = after_the_update(setting, name, mean, variance)
    spread = np.sqrt(np.diag(np.cov(z[:, known].T, aweights=weights)))
    # Five standard errors. Expectation propagation is itself an approximation, in both versions.
    is_matched = setting.logs and not setting.is_curved and not method().needs.exact_H
    tolerance = (5 / count**0.5 + (0.05 if is_matched else 1e-6)) * variance[known] ** 0.5 + 1e-9
    assert (np.abs(np.average(z, 0, weights) - mean)[known] <= tolerance).all(), "mean"
    assert (np.abs(spread - variance[known] ** 0.5) <= tolerance).all(), "spread"


@pytest.mark.parametrize("feature_sets", first_or_slow([some_pairs, all_the_rest]))
@pytest.mark.parametrize("method", METHODS, ids=name_of)
def test_every_pair_of_features_is_right_or_refused(method, feature_sets):
    failures = {}
    for features in feature_sets(method):
        try:
            check(method, features)
        except (AssertionError, dalib.DalibError, pytest.fail.Exception) as error:
            failures[" + ".join(sorted(features))] = " ".join(str(error).split())[:100]
    assert not failures, "\n".join(f"{pair}: {error}" for pair, error in failures.items())


def in_units(request, scale):
    """The request with each value of the state, and all that describes it, times its scale."""
    seen, both = scale[request["obs_index"]], np.outer(scale, scale)
    factors = {"background": scale, "static_ensemble": scale, "observations": seen}
    factors |= {"R": np.outer(seen, seen), "B": both, "Q": both, "A": 1 / scale, "means": scale}
    factors |= {"covariances": both, "climate_mean": scale, "climate_variance": scale**2}

    def scaled(options):
        inner = {key: scaled(options[key]) for key in options.keys() & {"method", "climate"}}
        own = {key: (options[key] * factors[key]).tolist() for key in options.keys() & factors}
        return options | inner | own

    return scaled(request)


@pytest.mark.parametrize("method", METHODS, ids=name_of)
def test_no_ridge_or_tolerance_depends_on_the_units(method):
    """Powers of two leave the rounding as it is. 5 members span less than the state."""
    for features, members in product([set(), {"localization"}], [5, 40]):
        if is_refused(features := completed(features, method), method):
            continue
        request = Case.draw(features, name_of(method), members).request()
        plain = dalib.analyse(**request)
        for powers in ([-50] * 6, [50] * 6, [-30, 20, -30, 0, 20, -30]):
            found = dalib.analyse(**in_units(request, scale := 2.0 ** np.array(powers)))
            assert_allclose(found.analysis_mean / scale, plain.analysis_mean, rtol=1e-9)
            assert_allclose(found.analysis_spread / scale, plain.analysis_spread, atol=1e-9)
