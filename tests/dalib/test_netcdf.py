import json

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import dalib
from dalib.core.limits import Limits
from dalib.formats.members.netcdf import read
from tests.support.cases import small_request, warning_codes
from tests.support.files import STATIONS, analysed, forecast

LOCAL = '{"localization": {"radius": 4000}}'


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    return analysed(tmp_path_factory.mktemp("plain"), forecast(), spec=LOCAL)


def test_h_interpolates_in_longitude_latitude_and_log_pressure(expected):
    mean = forecast().mean("number")
    mean = xr.concat([mean, mean.isel(lon=0).assign_coords(lon=360)], "lon", data_vars="all")
    mean = mean.assign_coords(level=np.log(mean.level))
    rows = [line.split(",") for line in STATIONS.splitlines()[1:]]
    values = [
        float(r[5])
        - mean[r[1]]
        .interp(
            lat=float(r[2]),
            lon=float(r[3]) % 360,
            **({"level": np.log(float(r[4]))} if r[4] else {}),
        )
        .item()
        for r in rows
    ]
    assert_allclose(expected[0]["innovation"], values)


def test_the_output_is_the_input_with_new_values(expected):
    arrays, document, output, feedback = expected
    original = forecast()
    xr.testing.assert_identical(
        output.drop_vars(["t", "ps"]).drop_attrs(deep=False),
        original.drop_vars(["t", "ps"]).drop_attrs(deep=False),
    )
    assert (output.t.dims, output.t.attrs, output.title) == (
        original.t.dims,
        original.t.attrs,
        original.title,
    )
    assert_allclose(output.ps.values.reshape(6, -1), arrays["analysis"][:, 468:])
    assert json.loads(output.diagnostics) == document["diagnostics"]
    assert document["diagnostics"]["variables"]["ps"]["n_obs_used"] == 1
    assert feedback.splitlines()[0].endswith(
        "error_std,observed,background,analysis,innovation,residual,dfs,obs_status,status,reason"
    )
    assert feedback.splitlines()[1].startswith("Zürich,t,47.25,8.5,850,271.125,0.5,271.125,")


def pressure_in_pascal(dataset):
    return dataset.assign_coords(level=("level", dataset.level.values * 100, {"units": "Pa"}))


@pytest.mark.parametrize(
    ("change", "saving"),
    [
        (lambda d: d, {"format": "NETCDF3_CLASSIC"}),
        (lambda d: d, {"format": "NETCDF3_64BIT", "unlimited_dims": ["number"]}),
        (lambda d: d.transpose("lon", "number", "lat", "level"), {}),
        (lambda d: d.sortby(["lat", "level"]), {}),
        (lambda d: d.assign_coords(lon=("lon", (d.lon.values + 180) % 360 - 180, d.lon.attrs)), {}),
        (
            lambda d: d.assign_coords(
                lon=("lon", (d.lon.values + 180) % 360 - 180, d.lon.attrs)
            ).sortby("lon"),
            {},
        ),
        (
            lambda d: d.rename(number="e", lat="j", lon="i").assign_coords(
                e=("e", np.arange(6), {"standard_name": "realization"})
            ),
            {},
        ),
        (lambda d: d.expand_dims(time=[np.datetime64("2024-01-01")]), {}),
        (
            lambda d: d.assign(name=("lat", np.array(list("abcdefghijklm"), "S3"))),
            {"format": "NETCDF3_CLASSIC"},
        ),
        (lambda d: d.assign(name=("lat", [f"row {i}" for i in range(13)])), {}),
    ],
)
def test_the_same_forecast_stored_in_other_ways(tmp_path, expected, change, saving):
    arrays, _, output, _ = analysed(tmp_path, change(forecast()), spec=LOCAL, **saving)
    assert_allclose(arrays["residual"], expected[0]["residual"])
    xr.testing.assert_allclose(output, change(expected[2]))
    with netCDF4.Dataset(tmp_path / "out.nc") as file:
        assert file.data_model.startswith("NETCDF3") == ("format" in saving)


@pytest.mark.parametrize(
    "pick",
    [
        lambda d, i: d.isel(number=i),
        lambda d, i: d.isel(number=[i]),
        lambda d, i: d.isel(number=i, drop=True),
    ],
)
def test_one_file_for_each_member(tmp_path, expected, pick):
    output = analysed(tmp_path, [pick(forecast(), i) for i in range(6)], spec=LOCAL)[2]
    assert_allclose(output.t, expected[2].t)
    assert (output["count"].values == forecast()["count"].values).all()
    assert (output.height.values == forecast().height.values).all()


def test_members_on_different_grids_are_refused(tmp_path):
    with pytest.raises(dalib.InputError, match="'lat' differs"):
        analysed(tmp_path, [forecast().isel(number=0), forecast().isel(number=1).sortby("lat")])


@pytest.mark.parametrize("per_member", [False, True])
def test_packed_and_masked_values(tmp_path, expected, per_member):
    datasets = [forecast().isel(number=i) for i in range(6)] if per_member else [forecast()]
    for i, dataset in enumerate(datasets):
        dataset.t[..., 0, 12, 0] = np.nan
        dataset.t.encoding = {
            "dtype": "i2",
            "scale_factor": 0.002,
            "add_offset": 260 + i,
            "_FillValue": -32767,
        }
    output = analysed(tmp_path, datasets, spec=LOCAL)[2]
    assert output.t.isnull().sum() == 6
    assert np.abs(output.t - expected[2].t).max() < 0.02


def test_a_fill_value_in_one_member_and_a_valid_range(tmp_path):
    dataset = forecast()
    dataset.t[2, 0, 3, 0] = np.nan  # beside Zürich
    dataset.t.encoding = {"_FillValue": 1e20}
    dataset.ps.attrs["valid_range"] = [900.0, 1030.0]
    table = STATIONS.replace("1011.25", "1040")
    unchecked = '{"bounds": null, "qc": {"outlier_threshold": null}}'
    arrays, document, output, _ = analysed(tmp_path, dataset, table, unchecked)
    assert_allclose(output.t[:, 0, 3, 0], dataset.t[:, 0, 3, 0])
    assert arrays["obs_status"].tolist() == [5, 0, 0, 0, 0]
    assert {"partly_missing_background", "beyond_valid_range"} <= warning_codes(
        document["diagnostics"]
    )


def test_units_levels_and_variables_are_matched(tmp_path, expected):
    table = """Variable,lat,lon,Pressure (hPa),value,units,error_std
TEMP,47.25,8.5,850,-2.025,degC,0.5
TEMP,47.25,8.5,1000,3,degC,0.5
wind,0,0,,1,,1
PS,-18,178.5,,101125,Pa,150
"""
    spec = '{"table": {"variables": {"temp": "t", "wind": null}, "evaluate_only": ["ps"]}}'
    arrays = analysed(tmp_path, pressure_in_pascal(forecast()), table, spec)[0]
    assert arrays["obs_status"].tolist() == [0, 3, 9, 4]
    assert_allclose(arrays["innovation"][[0, 3]], expected[0]["innovation"][[0, 3]])


def test_vertical_and_variable_localization(tmp_path):
    table = "variable,lat,lon,level,value,error_std\nt,45,20,850,270,0.5\n"
    for options, moved in (
        ({}, [1, 1, 1]),
        ({"vertical_radius": 200}, [1, 0, 1]),
        ({"variables": {"t": ["t"]}}, [1, 1, 0]),
    ):
        increment = analysed(
            tmp_path, forecast(), table, json.dumps({"localization": {"radius": 3000} | options})
        )[0]["increment"]
        assert increment.reshape(3, -1).any(axis=1).tolist() == moved


def test_4d_is_linear_in_time_and_can_be_tapered(tmp_path):
    times = xr.date_range("2023-02-30", periods=2, freq="6h", calendar="360_day", use_cftime=True)
    dataset = xr.concat(
        [forecast()[["ps"]], forecast()[["ps"]] + 6], xr.DataArray(times, dims="time")
    )
    table = """lat,lon,time,value,error_std
45,20,2023-02-30T03:00+01:00,1010,1
45,20,2023-02-30 06:00,1010,1
45,20,2023-02-30T07:00,1010,1
"""
    arrays = analysed(tmp_path, dataset, table)[0]
    assert_allclose(
        arrays["innovation"][:2], 1010 - forecast().ps[:, 3, 1].mean().item() - np.array([2, 6])
    )
    assert arrays["obs_status"].tolist() == [0, 0, 3]
    assert analysed(
        tmp_path, dataset, table, '{"localization": {"radius": 3000, "time_radius": 3}}'
    )[0]["obs_status"].tolist() == [3, 0, 3]


@pytest.mark.parametrize("unstructured", [False, True])
def test_curvilinear_and_unstructured_grids_can_take_the_nearest_point(tmp_path, unstructured):
    j, i = np.indices((5, 6))
    values = np.random.default_rng(0).standard_normal((4, 5, 6))
    dataset = xr.Dataset(
        {"sst": (("ens", "j", "i"), values)},
        {"nav_lat": (("j", "i"), 50.0 + j + 0.3 * i), "nav_lon": (("j", "i"), 178.0 + i - 0.3 * j)},
    )
    dataset = dataset.stack(cell=("j", "i"), create_index=False) if unstructured else dataset
    arrays = analysed(
        tmp_path,
        dataset,
        "lat,lon,value,error_std\n52.95,-179.5,0,1\n0,0,0,1\n",
        '{"localization": {"radius": 300}, "interpolation": "nearest"}',
    )[0]
    assert arrays["obs_status"].tolist() == [0, 3]
    assert arrays["innovation"][0] == pytest.approx(-values[:, 2, 3].mean())


def test_observations_as_netcdf_or_as_arrays(tmp_path, expected):
    rows = [line.split(",") for line in STATIONS.splitlines()[1:]]
    lat, lon, level, value, std = np.array(
        [[float(cell or "nan") for cell in row[2:]] for row in rows]
    ).T
    columns = {
        "variable": [row[1] for row in rows],
        "latitude": lat,
        "longitude": lon,
        "pressure": level,
        "obs": value,
        "variance": std**2,
    }
    table = xr.Dataset({name: ("station", values) for name, values in columns.items()})
    assert_allclose(
        analysed(tmp_path, forecast(), table, LOCAL)[0]["analysis"], expected[0]["analysis"]
    )
    spec = {
        "observations": value,
        "obs_std": std,
        "obs_coords": np.column_stack([lon, lat, level]),
        "obs_variable": [0, 0, 0, 1, 0],
    } | json.loads(LOCAL)
    assert_allclose(
        analysed(tmp_path, forecast(), None, json.dumps(spec, default=np.ndarray.tolist))[0][
            "analysis"
        ],
        expected[0]["analysis"],
    )


def test_a_whole_request_in_one_netcdf_file(tmp_path):
    request, spec = small_request(), {"method": "enkf", "seed": 4}
    dims = {"background": ("k", "n"), "observations": "p", "obs_index": "p", "R": ()}
    xr.Dataset(
        {name: (dims[name], request[name]) for name in dims}, attrs={"spec": json.dumps(spec)}
    ).to_netcdf(tmp_path / "all.nc")
    output = analysed(tmp_path, [], None, None, [("data", tmp_path / "all.nc")])[2]
    assert (output.analysis.values == dalib.analyse(**request, **spec).analysis).all()


@pytest.mark.parametrize(
    ("dataset", "table", "spec", "words"),
    [
        (forecast().rename(number="draw"), STATIONS, "{}", "Set member_dim"),
        (forecast(), STATIONS, '{"variables": ["T"]}', "Did you mean 't'"),
        (forecast(), STATIONS.replace(",ps,", ",pss,"), "{}", "line 5.*Did you mean 'ps'"),
        (forecast(), STATIONS.replace("level", "depth"), "{}", "another kind of coordinate"),
        (forecast(), STATIONS.replace("level", "floor"), "{}", "no column 'level'"),
        (
            forecast(),
            STATIONS,
            '{"obs_std": 1, "table": {"errors": {"t": 1, "ps": 1}}}',
            "Give one",
        ),
        (forecast().expand_dims(band=2), STATIONS, "{}", "dimension 'band'"),
        (forecast().assign(ps=forecast().ps * np.inf), STATIONS, "{}", "'ps' is infinite"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_what_cannot_be_matched_is_named(tmp_path, dataset, table, spec, words):
    with pytest.raises(dalib.InputError, match=words):
        analysed(tmp_path, dataset, table, spec)


@pytest.mark.parametrize("trick", ["link", "storage", "virtual", "huge"])
def test_a_file_that_reaches_outside_itself_or_declares_terabytes_is_refused(tmp_path, trick):
    with h5py.File(tmp_path / "other.h5", "w") as other:
        other["x"] = np.arange(4.0)
    with h5py.File(tmp_path / "sent.nc", "w") as file:
        group = file.create_group("deep")
        if trick == "link":
            group["t"] = h5py.ExternalLink(str(tmp_path / "other.h5"), "x")
        elif trick == "storage":
            group.create_dataset("t", (4,), "f8", external=[(str(tmp_path / "other.h5"), 0, 32)])
        elif trick == "virtual":
            layout = h5py.VirtualLayout((4,), "f8")
            layout[:] = h5py.VirtualSource(str(tmp_path / "other.h5"), "x", (4,))
            group.create_virtual_dataset("t", layout)
        else:
            file.create_dataset("t", (10**6, 10**6), "f8", chunks=(100, 100))
    with pytest.raises(dalib.InputError) as refusal:
        read(tmp_path / "sent.nc", "sent.nc", Limits(max_unpacked_bytes=64e9))
    assert refusal.value.code == ("max_unpacked_bytes" if trick == "huge" else "external_reference")


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_a_file_cut_short_is_refused(tmp_path, kind):
    forecast().to_netcdf(path := tmp_path / "cut.nc", format=kind, engine="netcdf4")
    path.write_bytes(path.read_bytes()[:-3000])
    with pytest.raises(dalib.InputError, match="cut short"):
        read(path, "cut.nc", Limits(max_unpacked_bytes=64e9))
