import contextlib
import csv
import io
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dalib import DalibError
from dalib.core.limits import Limits
from dalib.formats import npz as npz_format
from dalib.formats.json import read_json, to_json
from dalib.formats.sniffing import decode
from dalib.formats.tables.cells import Unclear, read_times
from dalib.formats.tables.columns import TableOptions
from dalib.formats.tables.csv import read_csv, write_csv
from dalib.formats.tables.dates import hours_in
from dalib.formats.tables.obs_seq import read_obs_seq
from dalib.formats.tables.table import Context
from tests.support.cases import warning_codes
from tests.support.files import STATIONS, analysed, forecast, mutations
from tests.support.server import npz

GERMAN = STATIONS.replace(",", ";").replace(".", ",")
HEADER, *ROWS = STATIONS.splitlines()
OBS_SEQ = """ obs_sequence
obs_type_definitions
 1
 7 SONDE_T
 num_copies: 2 num_qc: 1
 num_obs: 2 max_num_obs: 2
truth
observations
Data QC
 first: 1 last: 2
 OBS 1
 270.0
 2.71125D+02
 0.0
 -1 2 -1
obdef
loc3d
 0.14835298641951802 0.8246680715673207
 85000.0 2
kind
 7
 extra line of this kind
 21600 154497
 0.25
 OBS 2
 270.0
 -888888.0
 4.0
 1 -1 -1
obdef
loc3d
 1.0 1.570796326794897 0.0 -1
kind
 7
 0 154497
 1.0
"""


def csv_table(text, name, options):
    return read_csv(text, name, Context(options, Limits(), {}))[0]


def numbers(data, **options):
    text = decode(data.encode() if isinstance(data, str) else data)[0]
    table = csv_table(text, "'x'", TableOptions(**options))
    found = np.array(
        [table.numbers(role) for role in ("lat", "lon", "level", "value", "error_std")]
    )
    bad, warning = table.faults.settle(~np.isnan(found[3]), np.zeros(len(table), bool))
    if bad.any():
        raise DalibError(warning)
    return found


@pytest.mark.parametrize(
    "saved",
    [
        *(
            STATIONS.encode(encoding)
            for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
        ),
        STATIONS.replace("\n", "\r\n"),
        STATIONS.replace("\n", "\r"),
        STATIONS.replace(",", "\t"),
        STATIONS.replace(",", " , "),
        STATIONS.replace(",,", ",NA,").replace(",", "  "),
        STATIONS.replace(",", ";"),
        GERMAN,
        "sep=;\n" + GERMAN.replace("1011,25", "1.011,25"),
        STATIONS.replace("1011.25", '"1,011.25"'),
        STATIONS.upper(),
        "Station list, with value and level\n,,,\n# lat,lon,value\n\n" + STATIONS,
        "# " + STATIONS + "\n,,,,,,\n# the end\n",
        STATIONS.replace("\n", ",,\n"),
        "\n".join([HEADER, ",,degrees_north,degrees_east,hPa,,", *ROWS[:2], HEADER, *ROWS[2:]]),
        STATIONS.replace(
            "lat,lon,level,value,error_std", "Latitude [deg],LONG,Pressure_hPa,Obs Value,sigma"
        ),
        STATIONS.replace("-78.5", "78.5°W").replace("-0.25", "−0.25").replace("279.5", "2.795D+02"),
        STATIONS.replace("Quito", '"Quito,\n""centro"""'),
        "# missing_value: -999\n" + STATIONS.replace(",,", ",-999,"),
    ],
    ids=range(25)[1:],
)
def test_csv_as_people_save_it(saved):
    clean = [
        [47.25, -0.25, 82.5, -18, 10],
        [8.5, -78.5, -62.25, 178.5, -2.5],
        [850, 700, 500, np.nan, 850],
    ]
    assert_array_equal(
        numbers(saved),
        [*clean, [271.125, 279.5, 250.375, 1011.25, 282.75], [0.5, 0.25, 0.5, 1.5, 0.5]],
    )


@pytest.mark.parametrize(
    ("saved", "words"),
    [
        ("lat;lon;value\n1;2;1,234\n", "line 2.*decimals or thousands"),
        ("lat;lon;value\n1,5;2;1.234\n", "line 2.*decimals or thousands"),
        (STATIONS.replace("279.5", "279,5"), "line 3 has 8 cells.*decimal comma"),
        (STATIONS.replace("279.5", "27g.5"), "line 3: 'value' is '27g.5'"),
        (STATIONS.replace("279.5", "2_79"), "line 3"),
        (STATIONS.replace("279.5", "inf"), "line 3.*finite"),
        (STATIONS.replace("Quito", '"Quito'), "line 3.*never closed"),
        (STATIONS[:-8], "line 6 has 6 cells"),
        (STATIONS.replace("error_std", "error"), "standard deviation or a variance"),
        (STATIONS.replace("station", "pressure").replace("level", "height"), "table.columns.level"),
        ("\n".join(ROWS), "no header row"),
    ],
)
def test_what_is_ambiguous_or_broken_is_named_with_its_line(saved, words):
    with pytest.raises(DalibError, match=words):
        numbers(saved)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("label", ["Ås", "Łódź", "−5±2", "Москва", "東京", "µg/m³"])
def test_unicode_is_never_taken_for_a_code_page(encoding, label):
    first, many = f"{label},value\n1,2\n", "station;value\n" + f"{label};1\r\n" * 300
    for text in (first, f"value,{label}\n1,2\n", many):
        assert decode(text.encode(encoding))[0] == text


def test_a_code_page_is_read_and_said_to_be_a_guess():
    assert decode("value\tL’Aquila\n".encode("cp1252")) == ("value\tL’Aquila\n", "Windows-1252")
    assert decode("lat,value,Ťapešovo\n".encode("cp1250"))[0].startswith("lat,value,")


@pytest.mark.parametrize(
    ("title", "encoding"),
    [
        ("気温の観測、東京都", "shift_jis"),
        ("─" * 40, "shift_jis"),
        ("気温の観測、東京都", "utf-16-le"),
        ("#" * 60, "utf-16-le"),
        ("#" * 60, "utf-16-be"),
        ("\u200b" * 20, "utf-8"),
    ],
)
@pytest.mark.parametrize("end", ["", "\n"])
def test_a_title_that_is_no_latin_prose_does_not_hide_the_table(title, encoding, end):
    table = "lat,lon,value\n1,2,3\n" + end
    assert decode(f"{title}\n{table}".encode(encoding))[0].endswith(table)


def test_two_byte_order_marks_do_not_hide_the_first_column():
    assert numbers("\ufefflat,value\n1,2".encode("utf-8-sig"))[0] == 1


def test_json_with_bare_nan_and_long_integers():
    body = (
        b'{"a": [NaN, -Infinity, 1, 100000000000000000000], "b": {"a": "\\": {"}, "c": [{"a": 1}]}'
    )
    value = read_json(body, "x", Limits())
    assert to_json(value) == b'{"a":[null,null,1,1e+20],"b":{"a":"\\": {"},"c":[{"a":1}]}'
    assert np.isnan(value["a"][0]) and value["a"][1] == -np.inf


@pytest.mark.parametrize(
    ("body", "words"),
    [
        (b'{"a": [1, {"b": 1, "\\u0062" : 2}]}', "'b' twice"),
        (b'{"a": 1,\n "b": [1, 2,]}', "line 2, column 13, near .*1, 2,]"),
        (b'{"a": "\\ud800"}', "surrogate"),
        (b"", "not valid JSON"),
        (b"[" * 33, "nested 33 deep"),
    ],
)
def test_bad_json_is_explained(body, words):
    with pytest.raises(DalibError, match=words):
        read_json(body, "x", Limits())


def test_fuzzed_json_is_read_or_refused():
    for data in mutations(b'{"a": [[1.5, NaN]],\n "b": {"c": "d\\n", "e": [{"f": null}]}}', 1000):
        with contextlib.suppress(DalibError):
            to_json(read_json(data, "x", Limits()))


def test_options_settle_what_is_ambiguous():
    assert (
        numbers("lat;Messwert\n1;1,234\n", decimal=",", columns={"value": "messwert"})[3] == 1.234
    )
    assert numbers("lat;value\n1;1,234\n", decimal=".")[3] == 1234


def test_times():
    cells = [
        "2024-03-01T06:30:00Z",
        "2024/3/1 6:30",
        "202403010630",
        "1.3.2024 06:30",
        "01-Mar-2024 6:30 AM",
        "2024-03-01 08:00+01:30",
    ]
    assert set(read_times(cells, None)) == {(2024, 3, 1, 23400)}
    assert read_times(["01/03/2024", "25/03/2024", ""], None) == [
        (2024, 3, 1, 0),
        (2024, 3, 25, 0),
        None,
    ]
    assert read_times(["01/03/2024"], "mdy") == [(2024, 1, 3, 0)]
    assert read_times(["45352.27", "2024-13-01"], None) == [None, None]
    with pytest.raises(Unclear):
        read_times(["01/03/2024"], None)


def test_fill_values_and_empty_cells(tmp_path):
    table = STATIONS.replace("279.5", "-999").replace("250.375,0.5", ",")
    arrays, document, _, _ = analysed(tmp_path, forecast(), table)
    assert arrays["obs_status"].tolist() == [0, 1, 1, 0, 0]
    assert "missing_observations" in warning_codes(document["diagnostics"])
    assert analysed(tmp_path, forecast(), table, '{"fill_value": -999}')[0][
        "obs_status"
    ].tolist() == [0, 1, 1, 0, 0]
    arrays, document, _, _ = analysed(
        tmp_path, forecast(), STATIONS.replace("279.5,0.25", "279.5,")
    )
    assert arrays["obs_status"].tolist() == [0, 8, 0, 0, 0]
    assert "line 3: 'error_std' is empty" in str(document["diagnostics"]["warnings"])


def test_a_spreadsheets_total_row_is_not_assimilated(tmp_path):
    arrays, document, _, _ = analysed(
        tmp_path, forecast(), STATIONS + "Total,t,21.5,43.75,850,2095,3.25"
    )
    assert arrays["obs_status"].tolist() == [0, 0, 0, 0, 0, 8]
    assert "line 7 looks like a summary" in str(document["diagnostics"]["warnings"])


@pytest.mark.parametrize("mark", ["", "\ufeff"])
def test_an_obs_seq_gives_the_analysis_of_the_same_table(tmp_path, mark):
    arrays, _, _, feedback = analysed(
        tmp_path, forecast(), mark + OBS_SEQ, '{"table": {"variables": {"SONDE_T": "t"}}}'
    )
    assert_allclose(
        arrays["analysis"], analysed(tmp_path, forecast(), f"{HEADER}\n{ROWS[0]}")[0]["analysis"]
    )
    assert [(row["time"], row["status"]) for row in csv.DictReader(io.StringIO(feedback))] == [
        ("2024-01-01T06:00:00", "used"),
        ("2024-01-01T00:00:00", "missing"),
    ]


def test_real_ocean_temperatures_from_dart(data):
    table = read_obs_seq((data / "dart_wod_temperature.obs_seq").read_text(), "wod", TableOptions())
    assert len(table) == 228
    first = [table.numbers(role)[0] for role in ("value", "lon", "lat", "level", "error_variance")]
    assert_allclose(first, [29.417, 138.296, 12.065, 10, 0.25], atol=5e-4)
    assert table.units_of("level").each()[0] == "m"


def test_text_in_csv_output_cannot_act_as_a_formula():
    cells = ["=1+1", "+A1", "-A1", "@SUM(1)", "\t=1", " =1", "a;=1", "a\n=1"]
    write_csv(file := io.BytesIO(), ["=head"], [[cell] for cell in [*cells, "-1.5", -2.0, "a=b"]])
    written = [row[0] for row in csv.reader(io.StringIO(file.getvalue().decode(), newline=""))]
    assert written[-3:] == ["-1.5", "-2.0", "a=b"]
    assert not [cell for cell in written[:-3] if re.search(r"(^|[;\t\n]) *[=+\-@]", cell)]


@pytest.mark.parametrize(
    ("read", "sample"),
    [(csv_table, STATIONS), (csv_table, GERMAN), (read_obs_seq, OBS_SEQ)],
    ids=["csv", "semicolons", "obs_seq"],
)
def test_fuzzed_tables_are_read_or_refused(read, sample):
    accepted = 0
    for data in mutations(sample.encode(), 1500):
        with contextlib.suppress(DalibError):
            table = read(decode(data)[0], "x", TableOptions())
            for role in ("lat", "lon", "level", "value", "error_std", "error_variance", "qc"):
                assert len(table.numbers(role)) == len(table)
            accepted += len(hours_in(table, "standard")) > 0
    assert 0 < accepted < 1500


@pytest.mark.parametrize("compressed", [False, True])
def test_fuzzed_npz_files_are_read_rightly_or_refused(tmp_path, compressed):
    values, accepted = np.arange(6.0).reshape(2, 3), 0
    for data in mutations(npz({"seed": 1}, compressed, a=values), 2500):
        (tmp_path / "in").write_bytes(data)
        (tmp_path / "out.npy").unlink(missing_ok=True)
        with contextlib.suppress(DalibError):
            npz_format.unpack(tmp_path / "in", "x", lambda _: tmp_path / "out.npy", Limits())
            if (tmp_path / "out.npy").exists():
                assert_array_equal(np.load(tmp_path / "out.npy"), values)
                accepted += 1
    assert 0 < accepted < 2500


def test_fuzzed_npy_headers_are_read_or_refused(tmp_path):
    np.save(path := tmp_path / "a.npy", np.arange(6.0).reshape(2, 3))
    accepted = 0
    for data in mutations(path.read_bytes(), 2500):
        path.write_bytes(data)
        with contextlib.suppress(DalibError):
            npz_format.check_npy(path, "x")
            accepted += np.load(path).nbytes <= len(data)
    assert 0 < accepted < 2500
