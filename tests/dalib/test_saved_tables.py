"""Tables as people type and save them give the clean table's result, or a message with the cause."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dalib import InputError, analyse
from dalib.core.limits import Limits
from dalib.formats.tables.columns import TableOptions
from dalib.formats.tables.csv import read_csv
from dalib.formats.tables.dates import hours_in
from dalib.formats.tables.table import Context
from tests.support.feeds import AIR, NOW, uniform, warning
from tests.support.workbooks import workbook

HEADER = "station,variable,lat,lon,value,error_std\n"
A, B, C = "A,t,10,20,281,1\n", "B,t,30,40,282,1\n", "C,t,50,60,283,1\n"
CLEAN = HEADER + A + B + C
NOON = (NOW - np.datetime64("1970-01-01")) / np.timedelta64(1, "h")


def table_of(text, **options):
    (table,) = read_csv(text, "'x'", Context(TableOptions(**options), Limits(), {}))
    return table


def used(result):
    return result.arrays["innovation"][result.arrays["obs_status"] == 0]


LAYOUTS = {
    "concatenated": HEADER + A + HEADER + B + HEADER + HEADER + C,
    "concatenated with titles": f"Export 1\n{HEADER}{A}{B}\nExport 2\n{HEADER}{C}",
    "in another order": HEADER + A + B + "value,lon,lat,variable,error_std\n283,60,50,t,1\n",
    "in other units": HEADER + A + B + HEADER.replace("value", "value (degC)") + "C,t,50,60,9.85,1",
    "with other rows of units": f"{HEADER},,,,K,\n{A}{B}{HEADER},,,,degC,\nC,t,50,60,9.85,1",
    "the fuller header second": "lat,lon,t,t_std\n10,20,281,1\n\n" + HEADER + B + C,
    "each with its own fill": f"{HEADER}{A}{B}# missing_value: 277\n{HEADER}{C}D,t,0,0,277,1",
    "a summary below": CLEAN + "\nvariable,mean,std\nt,282,1\n",
    "notes as a table": "parameter,value\nmissing_value,277\n\n" + CLEAN + "D,t,0,0,277,1\n",
    "a footer": CLEAN + "\nSource: the harbour office\nNot for navigation\nPage 1 of 1\n",
    "a row commented out": HEADER + A + "#D,t,0,0,284,1\n" + B + C,
    "a number commented out": HEADER + A + "#10384,t,0,0,284,1\n" + B + C,
    "stations called #1": HEADER + "#1" + A[1:] + "#2" + B[1:] + "#3" + C[1:],
    "a station called SUM": HEADER + "SUM" + A[1:] + B + C,
    "statistics": CLEAN + "Mean,t,30,40,282,1\nMin,t,10,20,281,1\nMax,t,50,60,283,1\n",
    "subtotals": HEADER + A + "A Average,t,10,20,281,1\n" + B + C,
    "a label in the second column": CLEAN + ",Average,30,40,282,1\n",
    "units above": ",,,,degC,\n" + HEADER + "A,t,10,20,7.85,1\nB,t,30,40,8.85,1\nC,t,50,60,9.85,1",
    "units in a note": "# Units: degC\nlat,lon,variable,value,std\n"
    "10,20,t,7.85,1\n30,40,t,8.85,1\n50,60,t,9.85,1",
    "units below long names": "lat,lon,t,t_std\nNorth,East,Air,Its error\n,,degC,\n"
    "10,20,7.85,1\n30,40,8.85,1\n50,60,9.85,1",
    "a note right above": "Grade,C,,,,\n" + CLEAN,
    "groups above": "station,variable,Position,,Reading,\n,,lat,lon,value,error_std\n" + A + B + C,
    "variables above": ",,t (degC),,ps,\nlat,lon,value,std,value,std\n"
    "10,20,7.85,1,,\n30,40,8.85,1,,\n50,60,9.85,1,,",
    "long names below": HEADER + "Site,Parameter,Latitude,Longitude,Obs,Sigma\n" + A + B + C,
    "a line break in a name": CLEAN.replace("variable", '"variable\n(name)"'),
}


@pytest.mark.parametrize("as_workbook", [False, True], ids=["csv", "xlsx"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_layout_gives_the_observations_of_the_clean_table(run, layout, as_workbook):
    text = LAYOUTS[layout]
    assert_allclose(used(run(workbook({"Data": text}) if as_workbook else text)), [1, 2, 3])


def test_prose_that_mentions_columns_does_not_end_a_table(run):
    spaced = (HEADER + A + "the value and level were checked by us\n" + B + C).replace(",", " ")
    assert_allclose(used(run(spaced)), [1, 2, 3])


def test_spaces_in_the_names_of_a_tabbed_table_part_no_columns(run):
    assert_allclose(used(run("lat\tlon\tT (K)\tT Std\n10\t20\t281\t1\n")), [1])


def test_titles_name_the_variables_of_tables_below_each_other(run):
    header = "lat,lon,value,error_std\n"
    result = run(f"t\n{header}10,20,281,1\n\nps\n{header}10,20,100002,1\n")
    assert_allclose(used(result), [1, 2])


@pytest.mark.parametrize(
    "text", ["lat,lon,value,,lat,lon,value\n1,2,281,,3,4,282", "lat,lon,t,t\n1,2,281,282"]
)
def test_two_columns_of_one_name_are_refused(run, text):
    with pytest.raises(InputError, match="two columns called"):
        run(text, AIR[["t"]], obs_std=1)


def test_a_frame_is_read_as_its_csv_would_be():
    frame = pd.read_csv(io.StringIO(LAYOUTS["statistics"]))
    assert_allclose(used(analyse(AIR, frame)), [1, 2, 3])
    frame = pd.DataFrame({"lat": [0], "lon": 0, "ice": "65%", "ice_std (%)": 10})
    assert_allclose(used(analyse(uniform(spread=0.1, ice=(0.5, "1")), frame)), [0.15])


@pytest.mark.parametrize("form", ["csv", "wide", "xlsx", "parquet", "frame"])
def test_a_table_with_only_a_header_has_no_rows(tmp_path, form):
    empty = pd.read_csv(io.StringIO(HEADER.replace("station", "time")))
    path, other = tmp_path / f"empty.{form}", tmp_path / "clean.csv"
    other.write_text(CLEAN)
    if form == "wide":
        path.write_text("lat,lon,t\n,,degC\n")
    elif form != "frame":
        writers = {"csv": empty.to_csv, "xlsx": empty.to_excel, "parquet": empty.to_parquet}
        writers[form](path, index=False)
    result = analyse(AIR, [empty if form == "frame" else path, other])
    assert_allclose(result.arrays["innovation"], [1, 2, 3])


@pytest.mark.parametrize(
    "text",
    [
        "lat,lon\n12.5S,3.5 W",
        "lat,lon\nS 12.5,W3.5",
        "lat,lon\n12°30'S,3°30'W",
        "lat,lon\n12º 30′ 00″ S,003°30.0’W",
        "lat,lon\n12 30 S,-3:30:00",
        "lat,lon\n−12.5,–3.5",
        "lat (°S),lon (degrees_west)\n12.5,3.5",
        "lat (°S),lon (°W)\n12.5S,3.5W",
        "lat,N/S,lon,E/W\n12.5,S,3.5,W",
        "lat,lat_hem,lon,lon_hem\n-12.5,S,-3.5,W",
    ],
)
def test_hemispheres_and_minutes(text):
    table = table_of(text)
    assert (table.numbers("lat")[0], table.numbers("lon")[0]) == (-12.5, -3.5)


def test_a_wind_direction_is_no_hemisphere():
    assert table_of("lat,lon,dir\n1,2,W").numbers("lon")[0] == 2


def test_a_sign_beside_units_of_the_west_is_refused():
    with pytest.raises(InputError, match=r"line 2.*would turn every sign"):
        table_of("lat,lon (°W)\n1,-3.5").numbers("lon")


@pytest.mark.parametrize("cell", ["282¹", "(282)", "282-", "#DIV/0!", "2%"])
def test_what_is_no_plain_number_is_a_bad_record(run, cell):
    result = run(CLEAN.replace("282", cell))
    assert result.arrays["obs_status"].tolist() == [0, 8, 0]
    assert f"line 3: 'value' is '{cell}'" in warning(result, "bad_records")


@pytest.mark.parametrize(
    "text",
    [
        "lat,lon,value\n0,0,65%",
        "lat,lon,ice\n0,0,65 %",
        "lat,lon,value (%)\n0,0,65%",
        "lat,lon,value (1)\n0,0,65%",
        "lat,lon,value,units\n0,0,65%,1",
    ],
)
def test_percentages(run, text):
    result = run(text, uniform(spread=0.1, ice=(0.5, "1")), table={"errors": {"ice": 0.1}})
    assert_allclose(used(result), [0.15])


@pytest.mark.parametrize(
    "text",
    [
        "time,lat\n2024-03-01 12:00 p.m.,0",
        'time,lat\n"Fri, 01 Mar 2024 13:00:00 GMT+1",0',
        "time,lat\n01MAR2024 7:00 AM -0500,0",
        "time (dd/mm/yyyy hh:mm),lat\n01/03/2024 12:00,0",
        "time (UTC+1),lat\n2024-03-01 13:00,0",
        "time (UTC+1),lat\n2024-03-01 12:00Z,0",
        "time_utc-03:30,lat\n2024-03-01 08:30,0",
        "time (America/New_York),lat\n2024-03-01 07:00,0",
        "time,lat\nUTC+9,\n2024-03-01 21:00,0",
        "# Time zone: UTC+2\ntime,lat\n2024-03-01 14:00,0",
        "time,timezone\n2024-03-01 13:00,Europe/Zurich",
        "time,utc_offset\n2024-03-01 17:30,5.5",
        "Local time,Time UTC\n2024-03-01 13:00,2024-03-01 12:00",
        "time_local,timestamp\n2024-03-01 13:00,2024-03-01 12:00",
        "date,time (UTC+13)\n2024-03-02,1:00",
        "date,time\n2024-03-01 00:00:00,12:00",
        "date,time\n2024-03-01,2024-03-01T12:00",
        "date,time (s)\n2024-03-01,43200",
        "date,time (h)\n2024-03-01,1200",
        "date,time,AM/PM\n2024-03-01,12:00,PM",
        "year,month,day,hour (UTC-2),AM/PM\n2024,3,1,10,am",
        "date,min,max\n2024-03-01 12:00,5,9",
    ],
)
def test_ways_to_write_noon(text):
    assert_allclose(hours_in(table_of(text), "standard") - NOON, [0], atol=1e-6)


@pytest.mark.parametrize(
    ("text", "hours"),
    [
        ("date,time\n2024-03-01,15\n2024-03-01,1230", [-11.75, 0.5]),
        ("date,time\n2024-03-01,\n2024-03-01,12:30", [np.nan, 0.5]),
        ("date,time,AM/PM\n2024-03-01,12:30,AM\n2024-03-01,1:30,PM", [-11.5, 1.5]),
        ("time,lat\n03.01.2024 12:00,0\n03.14.2024 12:00,0", [0, 13 * 24]),
        ("time,lat\n2024-03-01 12:00,0\n29/02/2024 12:00,0", [0, -24]),
        ("time,lat\n2024-03-01 13:00 AM,0\n2024-03-01 12:00,0", [np.nan, 0]),
        # Summer time began on 31 March, and ended on 27 October at 03:00.
        ("time (Europe/Zurich),lat\n2024-04-01 14:00,0\n2024-10-27 02:30,0", [31 * 24, np.nan]),
    ],
)
def test_times_that_depend_on_their_column(text, hours):
    assert_allclose(hours_in(table_of(text), "standard") - NOON, hours, atol=1e-6)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("time,lat\n45352.5,0", "days since 1899-12-30"),
        ("time,lat\n1709294400,0", "seconds since 1970-01-01"),
        ("time,lat\n3/1/24 12:00,0", "two digits"),
        ("time,lat\n2024-03-01 13:00 CET,0", "name of a zone"),
        ("time (CET),lat\n2024-03-01 13:00,0", "'CET'.*UTC\\+1"),
        ("local_time,lat\n2024-03-01 13:00,0", "'local'"),
        ("time,tz_cd\n2024-03-01 07:00,EST", "'EST'"),
        ("time,utc_offset\n2024-03-01 07:00,-300", "'-300'"),
        ("time,lat\n2024-01-03 12:00,0\n29/02/2024 12:00,0", "turned day for month"),
    ],
)
def test_a_time_that_could_mean_two_things_is_refused(text, words):
    with pytest.raises(InputError, match=f"line 2.*{words}"):
        hours_in(table_of(text), "standard")


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("time,lat\n45352.5,0", {"units": {"time": "days since 1899-12-30"}}),
        ("time (CET),lat\n2024-03-01 13:00,0", {"units": {"time": "UTC+1"}}),
        ("time,tz_cd\n2024-03-01 07:00,EST", {"units": {"time": "UTC-5"}}),
        ("time,lat\n03.01.2024 12:00,0", {"date_order": "mdy"}),
    ],
)
def test_an_option_settles_a_time(text, options):
    assert_allclose(hours_in(table_of(text, **options), "standard") - NOON, [0], atol=1e-6)


def test_a_parquet_time_with_a_zone_is_not_moved_again(run):
    time = pd.Timestamp("2024-03-01 13:00", tz="Europe/Zurich")
    frame = pd.DataFrame({"time (UTC+1)": [time], "lat": 0, "lon": 0, "t": 281})
    assert_allclose(used(run(frame.to_parquet(), obs_std=1, time_window=[0.1, 0.1])), [1])
