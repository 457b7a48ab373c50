"""Values with no position, and localization by correlation."""

import netCDF4
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dalib
from dalib import InputError
from dalib.core.result import Record
from dalib.plots.names import analysis_plots
from tests.support.parameters import (
    LOCAL,
    NAMED,
    K,
    N,
    assert_same_in_blocks,
    case,
    codes,
    coords,
    copies,
    field_and_drag,
    kalman_mean,
)


@pytest.mark.parametrize("method", LOCAL, ids=str)
@pytest.mark.parametrize("stated", ["by name", "by NaN"])
def test_global_values_get_the_global_filter_and_the_rest_the_local_one(method, stated):
    request, local = case() | {"method": method}, {"radius": 4}
    if stated == "by name":
        own = NAMED | {"localization": local | {"global_variables": ["a", "b"]}}
    else:
        own = {"state_coords": coords(), "localization": local}
    result = assert_same_in_blocks(request | own)
    is_local_only = method == "letkf" or "lekf" in str(method)
    everywhere = dalib.analyse(**request | ({"method": "etkf"} if is_local_only else {}))
    alone = dalib.analyse(
        **request | {"background": request["background"][:, :N]}, localization=local
    )
    assert_allclose(result.analysis[:, N:], everywhere.analysis[:, N:], atol=1e-9)
    assert_allclose(result.analysis[:, :N], alone.analysis, atol=1e-9)
    shown = list(result.diagnostics["parameters"].values())
    assert_allclose([own["analysis_mean"] for own in shown], everywhere.analysis_mean[N:])
    assert_allclose(
        [own["background_spread"] for own in shown], request["background"][:, N:].std(0, ddof=1)
    )
    assert_array_equal(result.parameters_after, result.analysis[:, N:])


@pytest.mark.parametrize(
    "more",
    [
        {"obs_error": "huber"},
        {"R": 2 * np.eye(10) + 0.5},
        {"inflation": {"prior": 1.3, "rtps": 0.5}},
        {"anamorphosis": {"a": "log"}, "bounds": {"b": {"upper": 9}}},
        {"obs_operator": "tanh"},
        {"qc": {"outlier_threshold": 0.5}},
    ],
    ids=lambda more: next(iter(more)),
)
def test_global_values_with_other_options(more):
    request = case() | NAMED | more
    result = dalib.analyse(**request, localization={"radius": 4, "global_variables": ["a", "b"]})
    assert_allclose(result.analysis[:, N:], dalib.analyse(**request).analysis[:, N:], atol=1e-8)


def test_an_observation_of_a_parameter_reaches_everything():
    request = case() | {"obs_index": [N], "observations": [7.0], "state_coords": coords()}
    everywhere = dalib.analyse(**request)
    result = assert_same_in_blocks(request | {"localization": {"radius": 2}})
    assert_allclose(result.analysis, everywhere.analysis, atol=1e-10)
    request |= {
        "obs_ensemble": request["background"][:, [N]],
        "obs_index": None,
        "obs_coords": [np.nan],
    }
    local = {"radius": 2, "global_variables": ["a"]}
    result = assert_same_in_blocks(request | NAMED | {"obs_variable": [1], "localization": local})
    assert_allclose(result.analysis, everywhere.analysis, atol=1e-10)
    assert_allclose(result.residual, everywhere.residual)


def test_which_observations_may_update_a_parameter():
    request = case() | {
        "variable_names": ["u", "v", "a", "b"],
        "state_variable": [0] * 15 + [1] * 15 + [2, 3],
    }
    local = {
        "radius": 4,
        "global_variables": ["a", "b"],
        "variables": {"u": ["u", "a"], "v": ["v", "a", "b"]},
    }
    result, members = dalib.analyse(**request, localization=local), request["background"]
    for column, rows in ((N, slice(None)), (N + 1, slice(5, None))):
        Y, y = members[:, request["obs_index"][rows]], request["observations"][rows]
        assert result.analysis_mean[column] == pytest.approx(kalman_mean(members, Y, y, 2)[column])


def test_interpolation_passes_over_values_with_no_position():
    request = case() | {
        "obs_index": None,
        "obs_coords": np.arange(10) * 2.5,
        "state_coords": coords(),
    }
    result, members = dalib.analyse(**request, localization={"radius": 4}), request["background"]
    Y = np.array([np.interp(request["obs_coords"], np.arange(N), row[:N]) for row in members])
    assert_allclose(
        result.analysis_mean[N:], kalman_mean(members, Y, request["observations"], 2)[N:]
    )


@pytest.mark.parametrize(
    "local", [{}, {"stride": 2, "radius": 900}, {"geometry": "cartesian", "radius": 2}]
)
def test_a_file_s_variable_with_no_horizontal_dimension_is_global(local):
    dataset, station = field_and_drag(soil=(("member", "kind"), [[0.0, 3], [1, 2], [2, 1]]))
    result = dalib.analyse(
        dataset[["drag", "soil", "h"]], station, localization={"radius": 150} | local
    )
    assert result.analysis_mean["drag"] == pytest.approx(3)
    assert_allclose(result.analysis_mean["soil"], [2, 1])
    assert list(result.diagnostics["parameters"]) == ["drag", "soil[0]", "soil[1]"]
    assert "'soil'" in codes(result)["taken_as_global"]


def test_a_field_that_only_lacks_its_coordinates_is_not_taken_for_a_parameter():
    dataset, station = field_and_drag(u=(("member", "j", "i"), np.arange(60.0).reshape(3, 4, 5)))
    with pytest.raises(InputError, match="global_variables"):
        dalib.analyse(dataset, station, localization={"radius": 150})
    result = dalib.analyse(
        dataset, station, localization={"radius": 150, "global_variables": ["u"]}
    )
    assert_allclose(result.increment["u"], 20)


def test_a_table_needs_no_variable_where_the_others_are_parameters():
    dataset, station = field_and_drag()
    result = dalib.analyse(
        dataset[["drag", "h"]], station.drop(columns="variable"), localization={"radius": 150}
    )
    assert result.analysis_mean["drag"] == pytest.approx(3)


def test_a_table_with_times_and_no_rows_leaves_the_background():
    dataset, station = field_and_drag()
    dataset = dataset.assign_coords(time=np.datetime64("2026-01-01"))
    result = dalib.analyse(
        dataset,
        station.assign(time="2026-01-01")[:0],
        localization={"radius": 150},
        allow=["no_observations"],
    )
    assert "no_observations" in codes(result) and result.analysis_mean["drag"] == 2


def test_superobs_beside_observations_of_parameters():
    request = case() | {
        "obs_index": [0, 1, N, N + 1],
        "observations": [1, 2, 6, 4],
        "state_coords": coords(),
    }
    request["qc"] = {"superobs": {"distance": 5}}
    result = dalib.analyse(**request, localization={"radius": 4})
    members = request["background"]
    Y = np.column_stack([members[:, :2].mean(axis=1), members[:, N:]])
    R = np.square(result.merged_std[result.obs_status == 0])
    assert_allclose(result.analysis_mean[N:], kalman_mean(members, Y, np.array([1.5, 6, 4]), R)[N:])


@pytest.mark.parametrize("name", ["wrf temperature", "cam"])
def test_a_parameter_in_a_real_model_s_files(data, tmp_path, name):
    request = copies(data, tmp_path, name)
    for number, path in enumerate(request["background"]):
        with netCDF4.Dataset(path, "r+") as file:
            file.createVariable("drag", "f8")[...] = number**2
    assert "global_variables" in codes(dalib.analyse(**request))["not_analysed"]
    request["localization"] |= {"global_variables": ["drag"], "vertical_radius": 300}
    local = dalib.analyse(**request, allow=["vertical_radius_units"])
    everywhere = dalib.analyse(**request | {"localization": None})
    assert local.diagnostics["parameters"]["drag"] == pytest.approx(
        everywhere.diagnostics["parameters"]["drag"]
    )


def test_values_that_nothing_reached_are_named():
    request = case() | {"localization": {"radius": 3}}
    assert "positions 30, 31." in codes(assert_same_in_blocks(request))["values_unreached"]
    assert "'a', 'b'" in codes(dalib.analyse(**request, **NAMED))["values_unreached"]
    request |= {"obs_index": [0], "observations": [1]}
    assert "3, 4, 5, 6, 7, ..., 27" in codes(assert_same_in_blocks(request))["values_unreached"]


@pytest.mark.parametrize(
    "own", [NAMED, {"state_coords": coords()}, NAMED | {"state_coords": coords()}]
)
def test_every_plot_draws(own):
    local = {"radius": 4, "global_variables": ["a"] if "variable_names" in own else []}
    request = case() | own | {"localization": local}
    result = dalib.analyse(**request)
    inputs = {
        name: np.asarray(request[name])
        for name in ("obs_index", "state_coords", "state_variable")
        if name in request
    }
    record = Record(
        {"diagnostics": result.diagnostics, "provenance": result.provenance}, result.arrays, inputs
    )
    plots = {
        name: plot
        for name, plot in analysis_plots(record).items()
        if name.startswith(("dis", "inc"))
    }
    assert sum(name.startswith("distribution-") for name in plots) == 2
    assert all(plot.draw(record).axes for plot in plots.values())


@pytest.mark.parametrize("method", ["letkf", "denkf", "enkf"])
@pytest.mark.parametrize("local", [{}, {"radius": 7, "taper": "boxcar"}])
def test_each_value_is_updated_by_the_observations_that_it_correlates_with(method, local):
    request = case() | {"method": method, "localization": local | {"correlation_threshold": 0.3}}
    result, members, index = (
        assert_same_in_blocks(request),
        request["background"],
        request["obs_index"],
    )
    kept = np.abs(np.corrcoef(members.T)[:, index]) > 0.3
    kept &= np.abs(np.arange(N + 2)[:, None] - index) <= local.get("radius", np.inf)
    assert 0.1 < kept.mean() < 0.9
    for column, rows in enumerate(kept):
        Y, y = members[:, index[rows]], request["observations"][rows]
        assert result.analysis_mean[column] == pytest.approx(kalman_mean(members, Y, y, 2)[column])
    assert result.diagnostics["n_unreached"] == (~kept.any(axis=1)).sum()


@pytest.mark.parametrize(
    "method", ["eakf", "enkf_n", "mlef", {"name": "lnetf", "rotate": False}], ids=str
)
def test_a_threshold_of_zero_is_the_global_filter(method):
    request = case() | {"method": method}
    result = assert_same_in_blocks(request | {"localization": {"correlation_threshold": 0}})
    assert_allclose(result.analysis, dalib.analyse(**request).analysis, atol=1e-8)


def test_global_values_heed_the_threshold():
    request = case() | NAMED
    local = {"radius": 3, "global_variables": ["a", "b"], "correlation_threshold": 0.3}
    alone = dalib.analyse(**request, localization={"correlation_threshold": 0.3})
    assert_allclose(
        assert_same_in_blocks(request | {"localization": local}).analysis[:, N:],
        alone.analysis[:, N:],
    )


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ({"localization": {}}, "radius is required"),
        ({"localization": {"correlation_threshold": 0.2, "period": 3}}, "period needs"),
        ({"localization": {"correlation_threshold": 0.2, "radius": 9, "stride": 2}}, "stride"),
        ({"localization": {"correlation_threshold": 0.2}, "method": LOCAL[-1]}, "cannot use"),
        (
            {"localization": {"correlation_threshold": "auto"}, "background": np.eye(9, N + 2)},
            "9 members",
        ),
        ({"localization": {"radius": 2, "global_variables": ["c"]}}, "Unknown variable 'c'"),
        ({"localization": {"radius": 9, "global_variables": ["a"], "stride": 2}}, "stride"),
        ({"inflation": {"variables": {"c": 2}}}, "Unknown variable 'c'"),
        ({"obs_perturbations": np.zeros((K, 10))}, "'enkf'"),
        ({"centre": [1, 2]}, "centre has shape"),
        (
            {
                "failed_members": "drop",
                "background": np.where(np.eye(K, 1), 1, np.nan) * np.ones(N + 2),
            },
            "11 of 12",
        ),
        ({"series": "a", "analysis_time": "2026-01-01"}, "kept by a server"),
    ],
)
def test_refusals(more, words):
    with pytest.raises(InputError, match=words):
        dalib.analyse(**case() | NAMED | more)
