"""The option `bias` in one analysis."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dalib
from dalib.analysis.debiasing.regression import Patches, Term, fit
from tests.support.cases import warning_codes
from tests.support.command import assimd
from tests.support.platforms import BIASES, ERROR, OPTION, SEA, STEP, dataset, one_analysis
from tests.support.satellites import Sounder, air, rows

MANY = {"buoy": 300, "A": 300, "B": 300}


def analysed(request, table=None, /, **options):
    options = {"bias": OPTION, "localization": {"radius": 500}} | options
    table = request["observations"] if table is None else table
    return dalib.analyse(**request | {"observations": table} | options)


def coefficients(result, name="sst"):
    return pd.DataFrame(result.diagnostics["bias"][name])


def assert_learnt(result, biases=BIASES):
    """To four standard deviations of the difference between two means of 300 observations."""
    miss = (coefficients(result) - pd.DataFrame(biases)).abs()
    assert (miss.loc["constant"] < 4 * ERROR * (2 / 300) ** 0.5).all(), miss
    assert (miss.loc["scan_angle"] < 4 * ERROR * (2 / 300) ** 0.5 / 29).all(), miss


@pytest.fixture
def given():
    return one_analysis(1, counts=MANY)


def test_the_regression_is_the_dense_one_with_a_covariance_of_patches():
    rng, n = np.random.default_rng(0), 100
    Y, std, x = rng.standard_normal((n, 5)), rng.uniform(0.5, 1, n), rng.random((n, 1))
    S = Patches.of(Y, std, x[:, 0].argsort().argsort(), 8)
    patch = S.slots // S.U.shape[1]
    assert np.ptp(patch) == 7 and (np.diff(patch[np.argsort(x[:, 0])]) >= 0).all()
    inverse = np.linalg.inv(Y @ Y.T * (patch[:, None] == patch) + np.diag(std**2))
    some, d = np.arange(20, n), rng.standard_normal(n)
    term = Term(some, some % 3, rng.standard_normal((80, 2)), np.tile(np.eye(2), (3, 1, 1)))
    A = term.design(n).toarray()
    assert_allclose(S.information(term)[1], (A.T @ inverse @ A)[2:4, 2:4])
    expected = np.linalg.solve(np.eye(6) + A.T @ inverse @ A, A.T @ inverse @ d)
    assert_allclose(fit([term], S, d)[0][0].ravel(), expected)


def test_state_and_coefficients_are_those_of_one_kalman_filter_over_both():
    """The groups see different places, so their mean innovations are far from their biases."""
    request, rng = one_analysis(2, members=8), np.random.default_rng(2)
    X = request["background"].sst.values.reshape(8, -1)
    mean, X = X.mean(axis=0), (X - X.mean(axis=0)) / 7**0.5
    index, truth = np.arange(0, X.shape[1], 2), mean + rng.standard_normal(8) @ X
    A = np.column_stack([(is_high := (truth - mean)[index] > 0), ~is_high]) * 1.0
    y = truth[index] + A @ [1, -0.6] + ERROR * rng.standard_normal(len(index))
    where = {"lat": index // 32 * STEP, "lon": index % 32 * STEP, "error_std": ERROR}
    table = pd.DataFrame(where | {"value": y, "platform": np.where(is_high, "A", "B")})
    result = analysed(request, table, bias={"sst": {"by": "platform"}}, localization=None)

    both = np.hstack([X[:, index].T, A]) / ERROR
    normal = both.T @ both + np.diag([1] * 8 + [0, 0])
    joint = np.linalg.solve(normal, both.T @ (y - mean[index]) / ERROR)
    assert_allclose(coefficients(result).loc["constant"], joint[8:], atol=2e-3)
    assert_allclose(result.analysis_mean.sst.values.ravel(), mean + joint[:8] @ X, atol=5e-3)
    assert abs((y - mean[index])[is_high].mean() - joint[8]) > 0.2
    assert "bias_not_anchored" in warning_codes(result.diagnostics)


@pytest.mark.parametrize("model_bias", [0, 2])
def test_the_bias_is_subtracted_and_the_model_s_is_not_taken_for_it(given, model_bias):
    given["background"].sst.values += model_bias
    table, result = given["observations"], analysed(given)
    assert_learnt(result)
    assert not {code for code in warning_codes(result.diagnostics) if "bias" in code}
    terms = coefficients(result).T.reindex(table.platform).fillna(0).set_index(table.index)
    assert_allclose(result.obs_bias, terms.constant + terms.scan_angle * table.scan_angle.fillna(0))
    by_hand = analysed(given, table.assign(value=table.value - result.obs_bias), bias=None)
    assert_allclose(result.analysis.sst, by_hand.analysis.sst)


def test_anchors_may_be_given_in_several_ways_and_rows_in_any_order(given):
    table, expected = given["observations"], coefficients(analysed(given))
    is_buoy = table.platform == ""
    named = table.assign(platform=table.platform.replace("", "Buoy"))
    renamed = named.assign(variable=np.where(is_buoy, "in situ", "sst"))
    mapped = {"table": {"variables": {"in situ": "sst", "satellite": "sst"}}}
    listed = {"sst": OPTION["sst"] | {"anchors": ["buoy"]}}
    for name, observations, options in [
        ("sst", table.sample(frac=1, random_state=0), {}),
        ("sst", [table[~is_buoy], table[is_buoy].drop(columns=["platform", "scan_angle"])], {}),
        ("sst", table.replace({"platform": {"": "NA"}}), {}),
        ("sst", named, {"bias": listed}),
        ("sst", renamed, mapped),
        ("sst", renamed, mapped | {"bias": {"sst": OPTION["sst"] | {"anchors": "in situ"}}}),
        ("satellite", renamed.replace("sst", "satellite"), mapped),
        ("sea_surface_temperature", table, {}),
    ]:
        result = analysed(given, observations, **{"bias": {name: OPTION["sst"]}} | options)
        assert_allclose(coefficients(result, name), expected, rtol=1e-6)
        assert result.diagnostics["bias_state"][name]["n_anchors"] == 300


def test_a_large_new_bias_is_learnt_and_gross_errors_teach_nothing():
    biases = BIASES | {"A": {"constant": 40.0, "scan_angle": 0.5}}
    request = one_analysis(3, counts=MANY, biases=biases)
    table = request["observations"]
    clean = analysed(request, table.drop(range(300, 340)))
    assert_learnt(clean, biases)
    assert not clean.obs_status.any() and "large_bias" in warning_codes(clean.diagnostics)
    table.loc[300:319, "value"], table.loc[338:339, "scan_angle"] = -999, [-999, 1e7]
    table.loc[320:337, "value"] += 15
    dirty = analysed(request, table)
    assert dirty.obs_status[300:340].tolist() == [1] * 20 + [2] * 18 + [8] * 2
    assert_allclose(coefficients(dirty), coefficients(clean), atol=1e-3)


def test_groups_of_one_observation_leave_the_ensemble_nearly_as_it_is():
    request = one_analysis(4, counts={f"station {i}": 1 for i in range(30)}, biases={})
    request["observations"]["value"] += 3
    result = analysed(request, bias={"sst": {"by": "platform"}})
    figures = result.diagnostics
    assert figures["analysis_spread"] > 0.9 * figures["background_spread"]
    assert np.abs(result.increment.sst).max() < 0.2 and result.obs_bias.mean() > 2.5


def test_withheld_rows_are_corrected_and_change_nothing_else():
    biases = BIASES | {"new": {"constant": 3.0, "scan_angle": 0.01}}
    request = one_analysis(5, counts=MANY | {"new": 300}, biases=biases)
    table = request["observations"]
    table["evaluate_only"] = (table.platform == "new") | (table.index % 20 == 0)
    result, without = analysed(request), analysed(request, table[~table.evaluate_only])
    assert_learnt(result, biases)
    assert_allclose(result.analysis.sst, without.analysis.sst, rtol=1e-13)
    assert np.abs(result.obs_bias - table.put_in).max() < 0.2


def test_predictors_may_be_huge_constant_collinear_or_in_other_units(given):
    table, plain = given["observations"], analysed(given)
    table = table.assign(pa=1e9 + 1e3 * table.scan_angle, year=2026.0, twice=2 * table.scan_angle)
    for predictors in (["pa"], ["scan_angle", "year"], ["scan_angle", "twice"]):
        result = analysed(given, table, bias={"sst": {"by": "platform", "predictors": predictors}})
        assert_allclose(result.obs_bias, plain.obs_bias, atol=1e-3)
        is_warned = "bias_not_determined" in warning_codes(result.diagnostics)
        assert is_warned == (len(predictors) > 1)
    first, second = table[:450], table[450:].assign(scan_angle=table.scan_angle / 1000)
    in_units = [
        part.rename(columns={"scan_angle": f"Scan angle ({units})"})
        for part, units in ((first, "m"), (second, "km"))
    ]
    assert_allclose(coefficients(analysed(given, in_units)), coefficients(plain), rtol=1e-6)


def test_several_columns_make_a_group(given):
    table = given["observations"].replace({"platform": {"B": "B/1"}})
    table["channel"] = np.where(table.platform == "", "", np.where(table.index % 2, "7.0", "8"))
    table["value"] += 5 * (table.channel == "8")
    result = analysed(given, table, bias={"sst": OPTION["sst"] | {"by": ["platform", "channel"]}})
    expected = {"A/7": 1, "A/8": 6, r"B\/1/7": -0.6, r"B\/1/8": 4.4}
    assert coefficients(result).loc["constant"].to_dict() == pytest.approx(expected, abs=0.15)
    assert result.diagnostics["bias_state"]["sst"]["n_anchors"] == 300


@pytest.mark.slow
def test_many_groups_are_sampled_and_learnt():
    names = [f"channel {i}" for i in range(1500)]
    biases = {name: {"constant": i % 7 - 3.0} for i, name in enumerate(names)}
    request = one_analysis(
        6, members=10, counts={"buoy": 300} | dict.fromkeys(names, 80), biases=biases
    )
    result = analysed(request, bias={"sst": {"by": "platform"}}, localization=None)
    groups = result.diagnostics["bias_state"]["sst"]["groups"].values()
    assert sum(group["n_obs"] for group in groups) == pytest.approx(100_000, rel=0.01)
    assert np.std(result.obs_bias - request["observations"].put_in) < 2 * ERROR / 50**0.5


def test_a_position_in_the_state_tells_the_variable(given):
    table, members = given["observations"], given["background"]
    index = members.sst[0].size + (32 * table.lat + table.lon) / STEP
    table = table.drop(columns=["variable", "lat", "lon"]).assign(obs_index=index.astype(int))
    both = members.rename(sst="air").copy(deep=True).assign(sst=members.sst)
    both.air.attrs = {"units": "K"}
    assert_learnt(analysed({"background": both}, table))


def test_a_derived_variable_has_a_bias(given):
    members = given["background"].sst
    wind = {
        name: (members - SEA + mean).assign_attrs(units="m/s", standard_name=name)
        for name, mean in (("eastward_wind", 3), ("northward_wind", 4))
    }
    table, truth = given["observations"], given["truth"].sst - SEA
    at = truth.sel({axis: table[axis].to_xarray() for axis in ("lat", "lon")}).values
    speed = table.value - SEA - at + np.hypot(at + 3, at + 4)
    background = given["background"].assign(wind).drop_vars("sst")
    table = table.assign(variable="wind_speed", value=speed)
    result = analysed({"background": background}, table, bias={"wind_speed": OPTION["sst"]})
    assert_allclose(coefficients(result, "wind_speed").loc["constant"], [1, -0.6], atol=0.1)


def test_radiances_are_anchored_channel_by_channel():
    """The model is too warm aloft, which the second channel sees and the first hardly does."""
    rng, members, operators = np.random.default_rng(0), air(), {"tb": Sounder()}
    table = rows("tb", 0.0, 0.1, lat=rng.uniform(40, 50, 600), lon=rng.uniform(0, 12, 600))
    table["channel"], table["platform"] = [1, 6] * 300, np.repeat(["reference", "A", "B"], 200)
    table["sensorZenithAngle"] = 0.0
    truth = members.isel(member=0).copy(deep=True)
    bias = table.platform.map({"reference": 0, "A": 1, "B": -0.5}) * table.channel
    table["value"] = dalib.observe(truth, table, operators=operators).value + bias
    members.t.loc[{"lev": [500, 300]}] += 3
    model = {"by": ["platform", "channel"], "anchors": ["reference"]}
    result = dalib.analyse(members, table, operators=operators, bias={"tb": model}, method="etkf")
    expected = {"A/1": 1, "A/6": 6, "B/1": -0.5, "B/6": -3}
    assert coefficients(result, "tb").loc["constant"].to_dict() == pytest.approx(expected, abs=0.05)


@pytest.mark.parametrize("name", ["enkf", "eakf", "enoi", "3dvar", "lnetf", "free_run"])
def test_other_methods_take_it(given, name):
    options = {
        "enoi": {"static_ensemble": given["background"]},
        "3dvar": {"method": {"name": name, "B": 0.25}, "localization": None},
        "free_run": {"localization": None},
    }
    if name == "enoi":
        given["background"] = dataset(given["background"].sst.values.mean(axis=0, keepdims=True))
    result = analysed(given, **{"method": name} | options.get(name, {}))
    assert_allclose(coefficients(result).loc["constant"], [1, -0.6], atol=0.15)


@pytest.mark.parametrize("grouping", [None, "superobs", "thinning"])
def test_the_feedback_shows_it_and_stays_truthful(given, tmp_path, grouping):
    table = given["observations"].assign(bias="mine")
    given["background"].to_netcdf(tmp_path / "members.nc")
    table.to_csv(tmp_path / "obs.csv", index=False)
    flags = "--set", "bias.sst.by=platform", "--set", "bias.sst.predictors=scan_angle"
    flags += ("--set", f"qc.{grouping}.distance=30") if grouping else ("--set", "qc.k_factor=2")
    outputs = "--feedback", "feedback.csv", "--radius", "500", "--local"
    done = assimd("analyse", "members.nc", "obs.csv", *flags, *outputs, cwd=tmp_path)
    assert done.returncode == 0 and "bias of sst" in done.stdout, done.stderr
    feedback = pd.read_csv(tmp_path / "feedback.csv")
    last = ["reason", "bias"] + ["moderated_std"] * (grouping is None)
    assert list(feedback)[-len(last) :] == last and (feedback.input_bias == "mine").all()
    at = {axis: table[axis].to_xarray() for axis in ("lat", "lon")}
    assert_allclose(feedback.background, given["background"].sst.mean("member").sel(at))
    assert_allclose(feedback.observed - feedback.bias - feedback.background, feedback.innovation)
    expected = table[["value", "put_in"]]
    if grouping == "superobs":
        merged = expected.groupby(feedback.group).transform("mean")
        expected = merged.where(feedback.status == "used", expected)
    assert_allclose(feedback.observed, expected.value)
    assert_allclose(feedback.bias, expected.put_in, atol=0.2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bias": {"sts": {}}}, "variable 'sts'.*'sst'"),
        ({"bias": {"sst": {"by": "platfrom"}}}, "column 'platfrom'.*'platform'"),
        ({"bias": {"sst": {"predictors": ["angle"]}}}, "column 'angle'"),
        ({"bias": {"sst": {"predictors": ["platform"]}}}, "'platform' is 'A'"),
        ({"bias": {"sst": {"predictors": ["Constant"]}}}, "always a term 'constant'"),
        ({"bias": {"sst": {"predictors": ["lat", "lat"]}}}, "twice"),
        ({"bias": {"SST": {}, "sst": {}}}, "one variable twice"),
        ({"obs_error": "lognormal"}, "lognormal"),
        ({"R": 0.1 + np.eye(900)}, "correlated"),
    ],
)
def test_mistakes_are_named(given, options, message):
    with pytest.raises(dalib.InputError, match=message):
        analysed(given, **options)


def test_plain_arrays_have_no_columns():
    with pytest.raises(dalib.InputError, match="a table"):
        dalib.analyse([[0.0], [1.0]], observations=[1], R=1, bias=OPTION)
