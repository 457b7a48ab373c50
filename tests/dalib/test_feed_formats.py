"""The formats that observations come in, whole and damaged."""

import bz2
import contextlib
import gzip
import io
import lzma

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from dalib import DalibError, InputError
from dalib.core.errors import TooLarge
from dalib.core.limits import Limits
from dalib.files.inputs import gather
from dalib.files.run import run_analysis
from dalib.files.saving import Destination
from tests.support.feeds import AIR, GLOBE, NOW, WIDE, mean, uniform
from tests.support.files import STATIONS, forecast, mutations


def points(**variables):
    return xr.Dataset({"lat": ("obs", [0.0, 10, 20]), "lon": ("obs", [0.0, 10, 20]), **variables})


def test_the_default_fill_of_an_unsigned_short_is_missing(run):
    table = points(t=("obs", np.array([281, 65535, 281], np.uint16), {"units": "K"}))
    assert run(table, obs_std=1).arrays["obs_status"].tolist() == [0, 1, 0]


def test_cf_flags_are_honoured(run):
    flags = {"flag_values": [1, 4], "flag_meanings": "good_data bad_data"}
    table = points(
        t=("obs", [281.0, 350, 281], {"units": "K", "ancillary_variables": "flag"}),
        flag=("obs", [1, 4, 1], flags),
    )
    assert run(table, obs_std=1).arrays["obs_status"].tolist() == [0, 8, 0]


def test_ragged_and_padded_time_series_are_the_same_observations(run):
    about = {"lat": ("station", [0.0, 30]), "lon": ("station", [10.0, 20])}
    attrs = {"units": "degC", "standard_name": "air_temperature"}
    times = NOW + np.arange(3) * np.timedelta64(1, "h")
    layouts = [
        {
            "a": (("station", "time"), [[7, 8, np.nan], [9, np.nan, np.nan]], attrs),
            "time": ("time", times),
        },
        {
            "a": ("obs", [7.0, 8, 9], attrs),
            "time": ("obs", times[[0, 1, 0]]),
            "n": ("station", [2, 1], {"sample_dimension": "obs"}),
        },
        {
            "a": ("obs", [7.0, 8, 9], attrs),
            "time": ("obs", times[[0, 1, 0]]),
            "i": ("obs", [0, 0, 1], {"instance_dimension": "station"}),
        },
    ]
    background = AIR.assign(t=(AIR.t + AIR.lat).assign_attrs(AIR.t.attrs))
    for layout in layouts:
        result = run(xr.Dataset(about | layout), background, obs_std=1)
        assert_allclose(result.arrays["innovation"], [0.15, 1.15, 2.15 - 30])


def test_a_gridded_product_gives_its_valid_pixels_with_their_errors(run):
    kelvin, dims = {"units": "kelvin"}, ("time", "lat", "lon")
    product = xr.Dataset(
        {
            "analysed_sst": (
                dims,
                [[[290.15, np.nan], [np.nan, 290.15]]],
                kelvin | {"standard_name": "sea_surface_foundation_temperature"},
            ),
            "analysis_error": (dims, np.full((1, 2, 2), 2**0.5), kelvin),
        },
        {"time": [NOW], "lat": [0.0, 1], "lon": [5.0, 6]},
    )
    result = run(product, uniform(tos=(15, "degC", "sea_surface_temperature")))
    assert len(result.arrays["innovation"]) == 2 and mean(result, "tos") == pytest.approx(16)


def saved(how):
    table, file = pd.read_csv(io.StringIO(STATIONS)), io.BytesIO()
    if how in ("to_parquet", "to_excel"):
        getattr(table, how)(file, index=False)
        return file.getvalue()
    return how.compress(STATIONS.encode())


@pytest.mark.parametrize("how", ["to_parquet", "to_excel", gzip, bz2, lzma])
def test_a_table_is_the_same_in_every_format(run, how):
    xr.testing.assert_allclose(
        run(saved(how), forecast()).analysis, run(STATIONS, forecast()).analysis
    )


@pytest.mark.parametrize("how", ["parquet", "xlsx", "csv.gz", "csv.bz2", "csv.xz"])
def test_compressed_input_is_held_to_the_limit_on_unpacked_size(tmp_path, how):
    table = pd.DataFrame({"value": np.ones(30_000), "lat": 0.25, "lon": 0.25})
    path = tmp_path / f"a.{how}"
    {"parquet": table.to_parquet, "xlsx": table.to_excel}.get(how, table.to_csv)(path, index=False)
    limits = Limits(max_unpacked_bytes=400_000)
    assert path.stat().st_size < 400_000
    with pytest.raises(TooLarge, match="MAX_UNPACKED_BYTES"):
        request = {"background": AIR[["t"]], "observations": path, "obs_std": 1}
        run_analysis(gather(request, limits), Destination(), limits, 1)


@pytest.mark.parametrize(
    ("start", "named"),
    [
        (b"\x0e\x03\x13\x01", "HDF4"),
        (b"SQLite format 3\0", "SQLite"),
        (b"\x01\x02\0\x03", "binary"),
    ],
)
def test_a_format_that_is_not_read_is_named(run, start, named):
    with pytest.raises(InputError, match=f"(?i){named}.*(convert|save|export)"):
        run(start + bytes(range(256)) * 9)


def fuzz(run, sample, count, background, **options):
    accepted = 0
    for data in mutations(sample, count):
        with contextlib.suppress(DalibError):
            accepted += bool(run(bytes(data), background, **options).diagnostics)
    assert 0 < accepted < count


@pytest.mark.slow
@pytest.mark.parametrize("how", ["wide", "long", "to_parquet", "to_excel", gzip])
def test_fuzzed_tables_are_analysed_or_refused(run, how):
    if how == "wide":
        fuzz(run, WIDE.encode(), 150, AIR, obs_std=1, table={"values": {"TEMP": "t"}})
    else:
        fuzz(run, STATIONS.encode() if how == "long" else saved(how), 150, forecast())


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "dart/obs_seq.final.binary.small",
        "dart/obs_seq.final.ascii.small",
        "obs/temp_10.bufr",
        "obs/R13857_001.nc",
        "obs/1264095.nc",
        "roms/wc13_obs.nc",
    ],
)
def test_fuzzed_feeds_are_analysed_or_refused(run, data, name):
    sea = uniform(
        {"depth": ("depth", [0.0, 900], {"units": "m"}), **GLOBE},
        temp=(9, "degC", "sea_water_potential_temperature"),
    )
    background = sea if name.endswith(".nc") else forecast()[["t"]]
    options = {"obs_std": 1} if name.startswith("obs/") else {}
    options["allow"] = ["mostly_rejected", "no_observations"]  # they are of other days
    fuzz(run, (data / "real" / name).read_bytes(), 120, background, **options)


@pytest.mark.parametrize("compressed", [0, 1])
def test_surface_reports_in_bufr(run, compressed):
    from dalib.formats.codes import eccodes

    handle = eccodes.codes_bufr_new_from_samples("BUFR4")
    for key, value in {
        "dataCategory": 0,
        "numberOfSubsets": 2,
        "compressedData": compressed,
    }.items():
        eccodes.codes_set(handle, key, value)
    eccodes.codes_set_array(
        handle, "unexpandedDescriptors", [301011, 301012, 301021, 12101, 11001, 11002]
    )
    when = {"year": 2024, "month": 3, "day": 1, "hour": 12, "minute": 0}
    reports = {key: [value] * 2 for key, value in when.items()}
    reports |= {"latitude": [10.0, 20.0], "longitude": [5.0, 6.0], "airTemperature": [281.5, 283.0]}
    for key, values in (reports | {"windDirection": [270, 90], "windSpeed": [4.0, 6.0]}).items():
        eccodes.codes_set_array(handle, key, values)
    eccodes.codes_set(handle, "pack", 1)
    message = eccodes.codes_get_message(handle)
    eccodes.codes_release(handle)
    result = run(message, uniform(t2m=(280, "K"), u10=(0, "m/s")), obs_std=1, time_window=[0, 0])
    assert_allclose(sorted(result.arrays["innovation"]), [-6, 1.5, 3, 4])


def test_a_workbook_is_read_from_the_sheet_with_observations_or_the_one_named(run):
    file, row = io.BytesIO(), {"variable": ["t"], "lat": 0, "lon": 0, "error_std": 1}
    with pd.ExcelWriter(file) as book:
        pd.DataFrame({"About": ["Readings"]}).to_excel(book, sheet_name="Notes", index=False)
        pd.DataFrame(row | {"value": 282}).to_excel(book, sheet_name="March", index=False)
    assert mean(run(file.getvalue()), "t") == pytest.approx(281)
    with pytest.raises(InputError, match="March"):
        run(file.getvalue(), table={"sheet": "April"})
    with pytest.raises(DalibError, match="sheet"):
        run("variable,lat,lon,value,error_std\nt,0,0,282,1", table={"sheet": "March"})
