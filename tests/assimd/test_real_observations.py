"""Observations as they are distributed, against values that were read from them apart from assimd."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from assimd import AssimdError, Client
from assimd.cli.local import run_locally
from dalib.core.errors import InputError
from tests.support.cases import warning_codes

SEA = ("sea_water_temperature", "K", "depth", "m", [0.0, 5000.0])
THETA = ("sea_water_potential_temperature", "degC", "depth", "m", [0.0, 5000.0])
AIR = ("air_temperature", "K", "pressure", "Pa", [110000.0, 100.0])
ALOFT = ("air_temperature", "K", "altitude", "m", [0.0, 5000.0])
SST = ("sea_surface_temperature", "degC", None, None, None)
SCREEN = ("air_temperature", "K", None, None, None)


def telltale(path, standard_name, units, level, level_units, levels):
    """A background whose mean is the level, or else the latitude, so that H shows where one was put."""
    coords = {"lat": np.linspace(-90, 90, 7), "lon": np.arange(0.0, 360, 60)}
    mean = xr.DataArray(coords["lat"], {"lat": coords["lat"]}) + xr.DataArray(
        np.zeros(6), {"lon": coords["lon"]}
    )
    if level:
        mean = xr.DataArray(levels, {level: (level, levels, {"units": level_units})}) + 0 * mean
    values = xr.DataArray([-1.0, 0, 1], dims="member") + mean
    values.assign_attrs(standard_name=standard_name, units=units).to_dataset(name="v").to_netcdf(
        path
    )
    return path


@dataclass(frozen=True)
class Case:
    file: str
    background: object  # a pattern, or what `telltale` takes
    right: dict  # of the feedback's first row that has `where`
    count: int | None = None  # of the values that are read
    where: dict = field(default_factory=dict)
    options: dict = field(default_factory=dict)


WEAK = {"obs_std": 1}
CASES = {
    "ioda": Case(
        "obs/ioda_sst.nc",
        SST,
        {"observed": 18, "lat": -19.6166, "lon": -0.1916, "error_std": 0.04},
        10,
    ),
    "argo": Case(
        "obs/R13857_001.nc",
        SEA,
        {"observed": 295.385, "lat": 0.267, "lon": -16.032, "background": (11.8, 0.05)},
        112,
        options=WEAK,
    ),
    "gtspp": Case(
        "obs/1264095.nc",
        SEA,
        {"observed": 296.85, "lat": -19.45, "lon": 5.2333, "background": 0},
        options=WEAK,
    ),
    "gtspp below": Case(
        "obs/1264095.nc",
        SEA,
        {"observed": 296.75, "background": 24},
        where={"depth": 24},
        options=WEAK,
    ),
    "ragged": Case(
        "obs/cr-multiple.nc",
        ALOFT,
        {"observed": 312.32465, "lat": 49, "lon": -60},
        594,
        options=WEAK | {"table": {"values": {"temperature": "v"}}},
    ),
    "valid_min as text": Case(
        "obs/pocean_full.nc",
        SEA,
        {"observed": 274.6137, "lat": 60.083, "lon": -172.008},
        options=WEAK,
    ),
    "roms": Case(
        "roms/wc13_obs.nc", THETA, {"observed": 17.86865}, 6815, {"obs_type": "temperature"}
    ),
    "ndbc": Case(
        "obs/ndbc_latest_obs.txt",
        SCREEN,
        {"observed": 297.05},
        where={"stn": "22101"},
        options=WEAK | {"table": {"values": {"ATMP": "v"}}},
    ),
    "metar": Case(
        "obs/2020100106_metars_small.csv",
        "obs/era5sfc_m*",
        {"observed": 284.25, "background": 287.420},
        options=WEAK
        | {"table": {"values": {"Temp": "t2m"}, "units": {"Temp": "degC"}, "max_qc": 99}},
    ),
    "sao": Case(
        "obs/95031800_sao.cdf",
        "obs/era5sfc_m*",
        {"observed": 288.15, "lat": 37.42},
        options=WEAK | {"table": {"values": {"T": "t2m"}}},
    ),
    "fahrenheit": Case(
        "obs/degF_knots.csv", "obs/era5sfc_m*", {"observed": 289.817, "error_std": 2}, 2
    ),
    "knots": Case(
        "obs/degF_knots.csv", "obs/era5sfc_m*", {"observed": 5.144}, where={"variable": "u10"}
    ),
    "bufr": Case(
        "obs/temp_10.bufr",
        AIR,
        {"observed": 265.5, "lon": 26.63},
        where={"lat": 67.37, "pressure": 98700},
        options=WEAK,
    ),
    "csv": Case("obs/st.csv", "../era5_background.nc", {"background": (252.28909, 1e-5)}),
    "xlsx": Case("obs/st.xlsx", "../era5_background.nc", {"background": (252.28909, 1e-5)}),
    "gzip": Case("obs/st.csv.gz", "../era5_background.nc", {"background": (252.28909, 1e-5)}),
    "binary obs_seq": Case(
        "dart/obs_seq.final.binary.small",
        AIR,
        {"observed": 230.16, "lat": 40.01, "lon": 274.46, "level": 23950, "error_variance": 1},
        10,
    ),
    "ascii obs_seq": Case(
        "dart/obs_seq.final.ascii.small",
        AIR,
        {"observed": 230.16, "lat": 40.01, "lon": 274.46, "level": 23950, "error_variance": 1},
        10,
    ),
}


def request_of(case, data, folder):
    real = data / "real"
    if isinstance(case.background, str):
        background = sorted(real.glob(case.background))
    else:
        background = telltale(folder / "background.nc", *case.background)
    # These backgrounds show where an observation was put, and are neither like it nor of its time.
    unchecked = {"qc": {"outlier_threshold": None}, "time_window": None}
    return {"background": background, "observations": real / case.file} | unchecked | case.options


@pytest.mark.parametrize("name", CASES)
def test_each_feed_has_its_right_value_locally_and_at_a_server(data, server, tmp_path, name):
    case = CASES[name]
    request = request_of(case, data, tmp_path)
    run_locally("analysis", request).save(tmp_path / "local.csv")
    with Client(server.url) as client:
        job = client.submit_analysis(**request)
        job.wait()
        job.save(tmp_path / "remote.csv")
        job.save(tmp_path / "remote.nc", "feedback")
    table = pd.read_csv(tmp_path / "local.csv")
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "remote.csv"), table, rtol=1e-10)
    with xr.open_dataset(tmp_path / "remote.nc") as stored:
        for key in ("observed", "background", "obs_status"):
            np.testing.assert_allclose(stored[key], table[key], rtol=1e-10)

    table = table.rename(columns=str.lower).rename(columns={"latitude": "lat", "longitude": "lon"})
    assert case.count in (None, table["value" if "value" in table else "obs_value"].count())
    for key, value in case.where.items():
        table = table[table[key] == value]
    for key, right in case.right.items():
        right, within = right if isinstance(right, tuple) else (right, 1e-3)
        assert table[key].iloc[0] == pytest.approx(right, abs=within), key


def test_a_report_with_a_bad_longitude_is_named_and_the_rest_are_used(data, tmp_path):
    result = run_locally("analysis", request_of(CASES["sao"], data, tmp_path)).record
    status, warnings = result.arrays["obs_status"], result.document["diagnostics"]["warnings"]
    assert (len(status), status[1763]) == (2084, 8) and np.isin(status, (0, 7)).sum() > 1000
    assert any("record 1764: 'lon' is -790.2" in warning["message"] for warning in warnings)


def test_darts_own_quality_control_is_honoured(data, tmp_path):
    result = run_locally("analysis", request_of(CASES["binary obs_seq"], data, tmp_path)).record
    assert result.arrays["obs_status"][9] == 8
    assert "flagged_by_file" in warning_codes(result.document["diagnostics"])


def test_odb_is_named_with_a_way_to_convert_it(data, server, tmp_path):
    request = request_of(Case("obs/test.odb", AIR, {}), data, tmp_path)
    with pytest.raises(InputError, match=r"ODB.*odc"):
        run_locally("analysis", request)
    with Client(server.url) as client, pytest.raises(AssimdError, match=r"ODB.*odc"):
        client.analyse(**request)


def test_files_of_several_formats_are_one_analysis(data, tmp_path):
    request = {"background": data / "era5_background.nc", "localization": {"radius": 900}}
    files = [data / "real" / "obs" / name for name in ("st.csv", "st.xlsx", "st.csv.gz")]
    table = pd.read_csv(files[0])
    table.to_parquet(tmp_path / "st.parquet")
    four = run_locally("analysis", request | {"observations": [*files, tmp_path / "st.parquet"]})
    one = run_locally("analysis", request | {"observations": table})
    np.testing.assert_array_equal(four.record.arrays["analysis"], one.record.arrays["analysis"])
    assert four.record.arrays["obs_status"].tolist() == [0] * len(table) + [7] * 3 * len(table)
