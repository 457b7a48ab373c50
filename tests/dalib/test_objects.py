"""`dalib.analyse` takes what the client takes: xarray objects, DataFrames and paths."""

import io
import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import dalib
from tests.support.cases import SMALLEST, small_request
from tests.support.files import STATIONS, forecast
from tests.support.server import npz

OPTIONS = {"localization": {"radius": 3000}, "inflation": {"prior": 1.1}}


@pytest.fixture
def frame():
    return pd.read_csv(io.StringIO(STATIONS))


@pytest.fixture
def from_files(tmp_path):
    forecast().to_netcdf(tmp_path / "background.nc", engine="netcdf4")
    (tmp_path / "stations.csv").write_text(STATIONS)
    return dalib.analyse(str(tmp_path / "background.nc"), tmp_path / "stations.csv", **OPTIONS)


def flat(dataset):
    return np.hstack([dataset[name].values.reshape(6, -1) for name in ("t", "ps")])


def test_a_dataset_and_a_frame_give_a_dataset_and_are_left_alone(frame, from_files):
    background = forecast()
    result = dalib.analyse(background, frame, **OPTIONS)
    assert_array_equal(flat(result.analysis), from_files.analysis)
    assert result.diagnostics == from_files.diagnostics
    assert np.abs(result.increment.t).max() > 0.1
    xr.testing.assert_identical(
        result.analysis.drop_vars(["t", "ps"]), background.drop_vars(["t", "ps"])
    )
    xr.testing.assert_allclose(result.analysis_mean.t, result.analysis.t.mean("number"))
    xr.testing.assert_identical(background, forecast())
    assert result.provenance["checksums"].keys() == {
        "background: background.nc",
        "observations: observations.csv",
    }


def test_members_may_be_a_list_of_files_or_of_datasets(tmp_path, frame, from_files):
    members = [forecast()[["t", "ps"]].isel(number=i) for i in range(6)]
    for i, member in enumerate(members):
        member.to_netcdf(tmp_path / f"{i}.nc", engine="netcdf4")
    paths = [tmp_path / f"{i}.nc" for i in range(6)]
    assert_array_equal(dalib.analyse(paths, frame, **OPTIONS).analysis, from_files.analysis)
    assert_array_equal(flat(dalib.analyse(members, frame, **OPTIONS).analysis), from_files.analysis)


def test_a_table_may_be_indexed_split_or_a_dataset(frame, from_files):
    for table in (frame.set_index(["lat", "lon"]), [frame[:2], frame[2:]], frame.to_xarray()):
        result = dalib.analyse(forecast(), table, localization=dalib.Localization(radius=3000))
        assert_allclose(result.innovation, from_files.innovation)


def test_a_data_array_with_its_members_last_and_a_truth(frame):
    t, frame = forecast().t, frame[frame.variable == "t"]
    result = dalib.analyse(t.transpose(..., "number"), frame, truth=t.isel(number=0), **OPTIONS)
    assert result.analysis.dims == ("level", "lat", "lon", "number")
    xr.testing.assert_allclose(
        result.analysis_mean, dalib.analyse(t, frame, **OPTIONS).analysis_mean
    )
    expected = float(np.sqrt(((result.analysis_mean - t.isel(number=0)) ** 2).mean()))
    assert result.diagnostics["analysis_rmse"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "status"),
    [
        ("lat,lon,ps\ndegrees_north,degrees_east,Pa\n15,20,101100\n30,40,101200\n", [0, 0]),
        ("My stations,,\nlat,lon,ps\n15,20,1011\n30,40,1012\n", [0, 0]),
        ("lat,lon,ps\n15,20,1011\n,,\n30,40,1012\n", [0, 0]),
        ("station,lat,lon,ps\na,15,20,1011\nb,30,40,1012\nMean,22.5,30,1011.5\n", [0, 0, 8]),
    ],
    ids=["units", "title", "blank", "summary"],
)
def test_rows_of_a_frame_that_are_no_observations_count_as_in_its_file(text, status):
    result = dalib.analyse(forecast(), pd.read_csv(io.StringIO(text)), obs_std="1 hPa")
    mean = forecast().ps.mean("number")
    assert result.obs_status.tolist() == status
    assert_allclose(result.innovation[:2], [1011 - mean[5, 1], 1012 - mean[4, 2]])


def test_a_frame_may_have_a_column_of_lists(frame):
    tagged = [frame.assign(tags=[[tag]] * len(frame)) for tag in "ab"]
    one, other = (dalib.analyse(forecast(), table) for table in tagged)
    assert_array_equal(one.innovation, dalib.analyse(forecast(), frame).innovation)
    assert one.provenance["checksums"] != other.provenance["checksums"]


def test_single_precision_in_a_frame_stands_for_its_decimals(frame):
    frame["qc"] = np.float32([0.1, 0.1, 0.2, 0.1, 0.3])
    result = dalib.analyse(forecast(), frame, table={"max_qc": 0.1})
    assert result.obs_status.tolist() == [0, 0, 4, 0, 4]


def test_an_index_outside_the_time_window_counts_for_its_own_variable():
    times = ["2024-03-01T06:00", "2024-03-01T01:00"]
    table = pd.DataFrame({"obs_index": [5, 500], "value": [260.0, 1010], "time": times})
    result = dalib.analyse(forecast(), table, R=1, analysis_time=times[0], time_window=[2, 2])
    counts = result.diagnostics["observations"]
    assert {name: counts[name]["outside_window"] for name in counts} == {"t": 0, "ps": 1}


def test_observations_of_a_sole_variable_are_known_again_as_arrays_or_as_a_table():
    background, table = forecast()[["ps"]], {"obs_index": [5, 50], "value": [1011.0, 1010]}
    by_arrays = dalib.analyse(background, table["value"], obs_index=table["obs_index"], R=1)
    by_table = dalib.analyse(background, pd.DataFrame(table), R=1)
    assert by_arrays.provenance["assimilated"] == by_table.provenance["assimilated"]


def test_dates_and_coordinates_that_are_not_dimensions_are_understood():
    times = pd.to_datetime(["2024-03-01T00:00", "2024-03-01T06:00"])
    values = np.add.outer([-1.0, 0, 1], [[0, 10], [6, 16]])
    place = {"lon": ("cell", [0.0, 10]), "lat": ("cell", [0.0, 0]), "time": times}
    background = xr.DataArray(values, place, ("member", "time", "cell"))
    table = pd.DataFrame(
        {"lon": [10], "lat": [0], "time": times[:1] + pd.Timedelta("2h"), "value": [15]}
    )
    assert_allclose(dalib.analyse(background, table, obs_std=1).innovation, 3)


def test_arrays_that_happen_to_be_labelled_mean_what_they_did():
    request = small_request() | {"localization": {"radius": 4}}
    plain = dalib.analyse(**request)
    labelled = {
        "background": xr.DataArray(request["background"], dims=("a", "b")),
        "observations": pd.DataFrame({"y": request["observations"]}),
    }
    result = dalib.analyse(**request | labelled)
    assert (result.analysis.dims, result.increment.dims) == (("a", "b"), ("b",))
    assert_array_equal(result.analysis, plain.analysis)
    assert result.diagnostics == plain.diagnostics
    by_frame = dalib.analyse(**request | {"background": pd.DataFrame(request["background"])})
    assert_array_equal(by_frame.analysis, plain.analysis)


def test_a_radius_beside_longitudes_is_in_km_unless_steps_are_asked_for():
    ps, request = forecast().ps, {"observations": [1008], "obs_index": [100], "R": 1}
    in_steps = dalib.analyse(ps, **request, localization={"radius": 3, "geometry": "grid"})
    assert np.count_nonzero(in_steps.increment) == 25
    in_km = dalib.analyse(ps, **request, localization={"radius": 3})
    assert np.count_nonzero(in_km.increment) == 1


def test_arrays_and_whole_requests_as_files(tmp_path):
    np.save(tmp_path / "R.npy", 4.0)
    (tmp_path / "y.json").write_text("[1]")
    result = dalib.analyse(SMALLEST["background"], tmp_path / "y.json", R=tmp_path / "R.npy")
    assert_allclose(result.analysis_mean, 0.2)
    (tmp_path / "all.json").write_text(json.dumps(SMALLEST))
    assert_allclose(dalib.analyse(None, data=tmp_path / "all.json").analysis_mean, 0.2)
    (tmp_path / "all.npz").write_bytes(npz({"inflation": {"prior": 4}}, True, **SMALLEST))
    assert_allclose(dalib.analyse(None, data=tmp_path / "all.npz").analysis_mean, 0.5)
    joined = dalib.analyse(None, data=tmp_path / "all.npz", method="eakf", inflation={"rtpp": 0})
    assert_allclose(joined.analysis_mean, 0.5)
    assert joined.provenance["options"]["method"]["name"] == "eakf"
    with pytest.raises(dalib.InputError, match=r"'inflation\.prior' is 2 in the request, but 4"):
        dalib.analyse(None, data=tmp_path / "all.npz", inflation={"prior": 2})


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"background": {"dataset": "abc"}}, "only a server"),
        ({"member_dim": "number"}, "applies only to a request with a NetCDF background"),
        ({"tabel": {}}, "Did you mean 'table'"),
        ({"data": [1]}, "data must be a file"),
        ({"background": [forecast(), 3]}, "lists files"),
        ({"observations": None}, "observations is required"),
    ],
)
def test_what_cannot_be_used_is_named(change, words):
    with pytest.raises(dalib.InputError, match=words):
        dalib.analyse(**SMALLEST | change)


def test_variables_of_one_unit_are_pooled_and_each_is_rounded_as_it_is_stored(frame):
    background = forecast()[["ps"]].assign(share=lambda d: (d.ps / 1100).astype(np.float32))
    background["share"].attrs = {"units": "hPa"}
    table = frame[frame.variable == "ps"].assign(value=1e5, error_std=1e-3)
    options = {"anamorphosis": {"share": "logit"}, "bounds": {"share": {"lower": 0, "upper": 1}}}
    result = dalib.analyse(background, table, **options, qc={"outlier_threshold": None})
    assert result.analysis.share.astype(np.float32).max() < 1
    assert result.diagnostics["analysis_spread"] is not None


def test_3dvar_takes_a_single_state_with_no_member_dimension():
    state = forecast().ps.isel(number=0, drop=True)
    table = pd.DataFrame({"lat": [0], "lon": [40], "value": [float(state.sel(lat=0, lon=40)) + 4]})
    result = dalib.analyse(state, table, R=1, method={"name": "3dvar", "B": 3})
    assert result.analysis.dims == state.dims
    assert float((result.analysis - state).sum()) == pytest.approx(3)
