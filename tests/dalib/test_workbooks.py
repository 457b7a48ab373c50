"""Workbooks: their sheets, and cells that show something else than they store."""

import datetime
import io
import zipfile

import pytest
from numpy.testing import assert_allclose
from openpyxl.utils.datetime import CALENDAR_MAC_1904

from dalib import InputError
from tests.support.feeds import AIR, mean, uniform, warning
from tests.support.workbooks import replaced, workbook

HEADER = "variable,time,lat,lon,value,error_std\n"
A, B, C = (f"t,2024-03-01 12:00,{10 * i},20,{280 + i},1\n" for i in (1, 2, 3))
PLAIN = "lat,lon,value,error_std\n"
ICE = uniform(spread=5, ice=(50, "%"))


def innovations(result):
    return result.arrays["innovation"].round(9).tolist()


def test_three_like_sheets_are_all_read(run):
    result = run(workbook({"North": HEADER + A, "South": HEADER + B, "East": HEADER + C}))
    # The prior of 280 and three observations all have a variance of 1.
    assert mean(result, "t") == pytest.approx((280 + 281 + 282 + 283) / 4)
    assert not [w for w in result.diagnostics["warnings"] if w["code"].startswith("other")]


def test_one_sheet_can_be_named(run):
    book = workbook({"North": HEADER + A, "South": HEADER + B})
    assert innovations(run(book, table={"sheet": "South"})) == [2]


def test_a_message_names_the_sheet(run):
    result = run(workbook({"North": HEADER + A, "South": HEADER + B + C.replace("283", "warm")}))
    assert "sheet 'South', row 3: 'value' is 'warm'" in warning(result, "bad_records")


@pytest.mark.parametrize(
    "other",
    [
        "Column,Meaning\nlat,Latitude\nvalue,What was read",
        "Parameter,Value\nVersion,3\nStation,Harbour",
        "station,lat,lon,elevation,sensors\nA,10,20,5,2",
        "variable,mean,std\nt,282,1",
        HEADER,
        "",
    ],
    ids=["glossary", "settings", "stations", "statistics", "header", "empty"],
)
def test_sheets_without_observations_are_passed_over(run, other):
    assert innovations(run(workbook({"One": other, "Two": HEADER + A + B}))) == [1, 2]


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [("Hidden", HEADER + C, "hidden"), ("Summary", HEADER + C, "name"), ("B", HEADER + A, "copy")],
)
def test_a_sheet_that_is_hidden_a_summary_or_a_copy_is_named_and_not_read(run, name, text, cause):
    def hide(book):
        book[name].sheet_state = "hidden" if name == "Hidden" else "visible"

    result = run(workbook({"Data": HEADER + A, name: text}, hide))
    assert innovations(result) == [1]
    assert f"sheet '{name}' was not read" in (message := warning(result, "other_sheets"))
    assert cause in message


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (HEADER + A.replace("281", "281.5") + B, "repeats the places and times of .*'Data'"),
        ("variable,lat,lon,value,error_std\nt,15,20,281.5,1", "has no times"),
        ("station,time,value\nA,2024-03-01,281.5", "has no positions"),
        (C, "no header"),
        (C.replace("t,", "pressure,"), "no header"),
    ],
    ids=["edited copy", "means", "by station", "continued", "with a known word"],
)
def test_a_sheet_that_may_or_may_not_be_observations_is_refused(run, text, words):
    book = workbook({"Data": HEADER + A + B, "More": text})
    with pytest.raises(InputError, match=f"sheet 'More' is left out.*{words}") as refusal:
        run(book)
    assert refusal.value.code == "other_tables"
    assert innovations(run(book, allow=["other_tables"])) == [1, 2]


def test_sheets_named_for_their_variables(run):
    book = workbook({"t (degC)": PLAIN + "10,20,7.85,1", "ps": PLAIN + "10,20,100002,1"})
    assert innovations(run(book)) == [1, 2]
    with pytest.raises(InputError, match=r"sheet 'ps'.*the sheet's name.*table\.variables"):
        run(book, AIR[["t"]])


def test_numbered_sheets_name_no_variables(run):
    book = workbook({"Sheet1": PLAIN + "10,20,281,1", "Sheet2": PLAIN + "30,20,282,1"})
    assert innovations(run(book, AIR[["t"]])) == [1, 2]


def test_sheets_named_for_their_days(run):
    rows = "time,lat,lon,t\n12:00,10,20,281\n12:30,20,20,282"
    book = workbook({"2024-02-29": rows, "1 Mar 2024": rows})
    result = run(book, obs_std=1, time_window=[3, 3], allow=["mostly_rejected"])
    assert result.arrays["obs_status"].tolist() == [6, 6, 0, 0]
    with pytest.raises(InputError, match=r"'Monday', as if for a time"):
        run(workbook({"Monday": PLAIN + "10,20,281,1", "Tuesday": PLAIN + "20,20,282,1"}))


def test_tables_side_by_side_and_remarks_beside_a_table(run):
    both = "t,,,,ps\nlat,lon,value,,lat,lon,value\n10,20,281,,10,20,100003\n30,20,282"
    assert innovations(run(workbook({"Data": both}), obs_std=1)) == [1, 2, 3]
    remarked = HEADER + A.strip() + ",,checked\n" + B
    assert innovations(run(workbook({"Data": remarked}))) == [1, 2]


def test_merged_cells_count_wherever_they_reach(run):
    def merge(book):
        for cells in ("A1:A2", "B1:C1", "D1:D2", "E1:E2", "A3:A4", "E3:E4"):
            book["Data"].merge_cells(cells)

    text = "variable,Position,,value,units\n,lat,lon\nt,10,20,7.85,degC\n,30,20,8.85"
    assert innovations(run(workbook({"Data": text}, merge), obs_std=1)) == [1, 2]


@pytest.mark.parametrize("header", ["value", "value (%)", "value (1)", "ice"])
@pytest.mark.parametrize("form", ["0%", "0.0 %"])
def test_a_cell_shown_as_a_percentage(run, header, form):
    def show(book):
        book["Data"]["C2"].number_format = form

    book = workbook({"Data": f"lat,lon,{header}\n0,0,0.65"}, show)
    assert innovations(run(book, ICE, table={"errors": {"ice": 5}})) == [15]


def test_a_percent_sign_that_is_only_printed_scales_nothing(run):
    def show(book):
        book["Data"]["C2"].number_format = '0"%"'

    book = workbook({"Data": "lat,lon,value\n0,0,65"}, show)
    assert innovations(run(book, ICE, obs_std=5)) == [15]


def test_error_cells_are_not_taken_for_empty_ones(run):
    rows = "0,0,281,K\n0,1,#N/A,K\n0,2,#DIV/0!,K\n0,3,282,#REF!\n0,4,282,K"
    result = run(workbook({"Data": "lat,lon,t,units\n" + rows}), obs_std=1)
    assert result.arrays["obs_status"].tolist() == [0, 1, 8, 8, 0]
    assert "'#DIV/0!'" in warning(result, "bad_records")


def test_formulas_count_only_with_a_stored_result(run):
    book = workbook({"Data": "lat,lon,t\n0,0,=280+1"})
    assert innovations(run(replaced(book, b"<v />", b"<v>281</v>"), obs_std=1)) == [1]
    for unsaved in (book, replaced(book, b"<v />", b"<v>0</v>")):  # by openpyxl and by XlsxWriter
        with pytest.raises(InputError, match=r"row 2.*'=280\+1'.*no stored result"):
            run(unsaved, obs_std=1)


@pytest.mark.parametrize(("serial", "from_1904"), [(45352.5, False), (43890.5, True)])
def test_a_date_that_has_lost_its_format(run, serial, from_1904):
    def count(book):
        book.epoch = CALENDAR_MAC_1904 if from_1904 else book.epoch

    book = workbook({"Data": f"time,lat,lon,t\n{serial},0,0,281"}, count)
    assert run(book, obs_std=1, time_window=[0.1, 0.1]).arrays["obs_status"].tolist() == [0]


def test_dates_that_a_spreadsheet_has_turned(run):
    def turn(book):
        book["Data"]["A3"] = datetime.datetime(2024, 1, 3, 12)  # typed as 01/03/2024

    book = workbook({"Data": "time,lat,lon,t\n29/02/2024 23:00,0,0,281\n,0,1,282"}, turn)
    with pytest.raises(InputError, match=r"row 3.*turned day for month"):
        run(book, obs_std=1, time_window=[24, 3])


def test_a_stated_decimal_comma_leaves_stored_numbers_alone(run):
    book = workbook({"Data": 'lat,lon,t\n0.5,0,"281,125"\n0,1,282.125'})
    assert_allclose(innovations(run(book, obs_std=1, table={"decimal": ","})), [1.125, 2.125])


def zipped(entry):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr(entry, "")
    return file.getvalue()


@pytest.mark.parametrize(
    ("content", "named"),
    [
        (b"\xd0\xcf\x11\xe0" + bytes(600), "xls"),
        (zipped("xl/workbook.bin"), "xlsb"),
        (zipped("content.xml"), "ods"),
        (b"<html><table><tr><td>lat", "HTML"),
    ],
    ids=["xls", "xlsb", "ods", "html"],
)
def test_other_workbooks_are_named(run, content, named):
    with pytest.raises(InputError, match=f"{named}.*not read. Save"):
        run(content)
