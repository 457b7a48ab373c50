"""GRIB as centres write it: rows that alternate, winds along the grid, several fields in a message."""

import eccodes
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dalib
from tests.dalib.test_member_formats import message, read, run
from tests.support.grids import equivalents, unrotated, vectors

NAM = "real/formats/nam.t00z.awp21100.tm00.grib2"


def fields_of(path):
    """As ecCodes finds them: each field's name, level, bytes and values."""
    fields = []
    eccodes.codes_grib_multi_support_on()
    with path.open("rb") as file:
        try:
            while handle := eccodes.codes_grib_new_from_file(file):
                name = [eccodes.codes_get(handle, k) for k in ("shortName", "typeOfLevel", "level")]
                content, values = (
                    eccodes.codes_get_message(handle),
                    eccodes.codes_get_values(handle),
                )
                fields.append((tuple(name), content, values))
                eccodes.codes_release(handle)
        finally:
            eccodes.codes_grib_multi_support_reset_file(file)
            eccodes.codes_grib_multi_support_off()
    return fields


def changed(content, values=None, **keys):
    handle = eccodes.codes_new_from_message(content)
    for key, value in keys.items():
        eccodes.codes_set(handle, key, value)
    if values is not None:
        eccodes.codes_set_values(handle, values)
    content = eccodes.codes_get_message(handle)
    eccodes.codes_release(handle)
    return content


def keys_of(content, *keys):
    handle = eccodes.codes_new_from_message(content)
    arrays = [eccodes.codes_get_array(handle, key) for key in keys]
    eccodes.codes_release(handle)
    return arrays


def saved(folder, contents):
    paths = [folder / f"m{number}.grib" for number in range(len(contents))]
    for path, content in zip(paths, contents, strict=True):
        path.write_bytes(content)
    return paths


def observed(variable, lat, lon, value, error=1.0, **more):
    cells = {"lat": lat, "lon": lon, "value": value, "error_std": error}
    return pd.DataFrame({"variable": [variable]} | cells | more)


def test_alternating_rows_are_read_as_cfgrib_reads_them_and_written_as_they_were(data, tmp_path):
    ((_, content, stored),) = fields_of(data / "real/formats/alternate-scanning.grib")

    def as_map(values):
        rows = values.reshape(171, 291).copy()
        rows[1::2] = rows[1::2, ::-1]
        return rows

    paths = saved(tmp_path, [changed(content, stored + n, bitsPerValue=16) for n in (-1, 0, 1)])
    there = as_map(stored)[41, 30]
    assert abs(there - stored.reshape(171, 291)[41, 30]) > 1
    table = observed("2t", 46.9, -7, there + 2)
    result = dalib.analyse(paths, table, localization={"radius": 100}, in_place=True)
    assert result.innovation == pytest.approx(2, abs=1e-3)
    increment = as_map(fields_of(paths[1])[0][2] - stored)
    assert increment[41, 30] == pytest.approx(1, abs=2e-3)
    assert np.abs(increment[:, 100:]).max() < 2e-3


@pytest.mark.parametrize("by_column", [0, 1])
def test_alternating_rows_or_columns_of_a_made_up_field(tmp_path, by_column):
    plain = message(0, jPointsAreConsecutive=by_column, bitsPerValue=24)
    lat, lon = keys_of(plain, "latitudes", "longitudes")
    rows = (lat + lon / 10).reshape((16, 31) if by_column else (31, 16))
    rows[1::2] = rows[1::2, ::-1]
    (path,) = saved(
        tmp_path, [changed(plain, rows.ravel(), alternativeRowScanning=1, bitsPerValue=24)]
    )
    variables = read(path).variables
    right = variables["latitude"] + variables["longitude"] / 10
    assert abs(variables["t"] - right).max() < 1e-4


POLE = {"latitudeOfSouthernPoleInDegrees": -30, "longitudeOfSouthernPoleInDegrees": 10}
X, Y = 24, 30  # a node of the rotated grid
LON, LAT = unrotated(X, Y, 190, 30)


def true_wind(u, v):
    """That of a wind along the rotated grid, from a small step with it."""
    step = vectors(*unrotated(X + 1e-5 * u / np.cos(np.radians(Y)), Y + 1e-5 * v, 190, 30))
    step = (step - vectors(LON, LAT)) / np.radians(1e-5)
    return [step @ vectors(LON + 90, 0), step @ vectors(LON, LAT + 90)]


def rotated(folder, edition, *fields, **keys):
    """Three members. Each of `fields` is a value and its keys."""
    keys = POLE | {"uvRelativeToGrid": 1, "bitsPerValue": 16} | keys
    sample = f"rotated_ll_sfc_grib{edition}"
    members = [[message(v + n, sample, **keys | own) for v, own in fields] for n in (-1, 0, 1)]
    return saved(folder, list(map(b"".join, members)))


def pair(u, v, key="shortName", **keys):
    return (8, keys | {key: u}), (-3, keys | {key: v})


def at_node(paths, names, options=None, **more):
    table = {"variable": names, "lat": float(LAT), "lon": float(LON)}
    return equivalents(paths, table | more, **options or {})[0]


@pytest.mark.parametrize("edition", [1, 2])
@pytest.mark.parametrize("names", ["10u 10v", "u10 v10", "U10 V10", "eastward_wind northward_wind"])
def test_winds_along_a_rotated_grid_are_turned_under_any_name(tmp_path, edition, names):
    paths = rotated(
        tmp_path, edition, *pair("10u", "10v"), *pair("100u", "100v")[: 2 * (edition == 1)]
    )
    assert abs(true_wind(8, -3)[1] + 3) > 4
    assert_allclose(at_node(paths, names.split()), true_wind(8, -3), atol=0.01)


WMO = {"centre": 7, "table2Version": 2}
SEA = {"indicatorOfTypeOfLevel": 160, "level": 1}
CURRENTS = ["eastward_sea_water_velocity", "northward_sea_water_velocity"]


@pytest.mark.parametrize(
    ("edition", "fields", "names"),
    [
        (1, pair("100u", "100v"), ["u100", "100v"]),
        (2, pair("10u", "10v") + pair("100u", "100v"), ["u100", "100v"]),
        (1, pair(49, 50, "indicatorOfParameter", **WMO | SEA), CURRENTS),
        (1, pair(49, 50, "indicatorOfParameter", **WMO | SEA | {"centre": 78}), ["UCURR", "VCURR"]),
        (2, pair(2, 3, "parameterNumber", discipline=10, parameterCategory=1), CURRENTS),
        (1, pair("uice", "vice"), ["uice", "northward_sea_ice_velocity"]),
    ],
)
def test_other_velocities_along_the_grid(tmp_path, edition, fields, names):
    assert_allclose(
        at_node(rotated(tmp_path, edition, *fields), names), true_wind(8, -3), atol=0.01
    )


def test_winds_on_levels_beside_those_at_100_m(tmp_path):
    levels = [pair("u", "v", typeOfLevel="isobaricInhPa", level=p) for p in (500, 850)]
    calm = [(0, {"shortName": name}) for name in ("100u", "100v")]
    paths = rotated(tmp_path, 2, *levels[0], *levels[1], *calm)
    found = at_node(paths, ["u", "v"], **{"pressure (hPa)": 700})
    assert_allclose(found, true_wind(8, -3), atol=0.01)


@pytest.mark.parametrize(
    "scanning",
    [
        {"jPointsAreConsecutive": 1},
        {"iScansNegatively": 1, "longitudeOfFirstGridPoint": 30e6, "longitudeOfLastGridPoint": 0},
    ],
)
def test_the_order_of_the_points_does_not_turn_the_winds(tmp_path, scanning):
    paths = rotated(tmp_path, 2, *pair("10u", "10v"), **scanning)
    found = at_node(paths, ["10u", "northward_wind"], {"localization": {"radius": 500}})
    assert_allclose(found, true_wind(8, -3), atol=0.01)


def test_winds_that_are_not_to_be_turned(tmp_path):
    paths = rotated(tmp_path, 1, *pair("10u", "10v"))
    assert_allclose(at_node(paths, ["x_wind", "y_wind"]), [8, -3])
    paths = rotated(tmp_path, 1, *pair("10u", "10v"), uvRelativeToGrid=0)
    assert_allclose(at_node(paths, ["10u", "northward_wind"]), [8, -3])
    with pytest.raises(dalib.InputError, match="beside the other component"):
        at_node(rotated(tmp_path, 1, pair("10u", "10v")[0]), ["10u"])


def test_options_know_a_turned_wind_by_its_stored_name(tmp_path):
    paths = rotated(tmp_path, 1, *pair("10u", "10v"), (280, {"shortName": "2t"}))
    table = observed("10u", LAT, LON, true_wind(8, -3)[0] + 1).drop(columns="error_std")
    local = {"radius": 900, "variables": {"u10": ["u10", "v10"]}}
    options = {"localization": local, "table": {"errors": {"u10": 1}}}
    result = dalib.analyse(paths, table, **options, in_place=True)
    assert result.innovation == pytest.approx(1, abs=0.01)
    assert result.diagnostics["variables"]["u10 (turned)"]["n_obs"] == 1
    _, v, t = (values for *_, values in fields_of(paths[1]))
    assert abs(v + 3).max() > 0.1 and (t == 280).all()


def sections(content):
    at = 16
    while at < len(content) - 4:
        yield (section := content[at : at + int.from_bytes(content[at : at + 4])])
        at += len(section)


def together(first, *others):
    """One message of these fields. They share the grid and any bitmap, as NCEP's winds do."""
    body = first[16:-4]
    for section in (section for other in others for section in sections(other) if section[4] > 3):
        body += b"\0\0\0\6\6\xfe" if section[4:6] == b"\6\0" else section
    return first[:8] + (len(body) + 20).to_bytes(8) + body + b"7777"


@pytest.fixture
def nam(data, tmp_path):
    """Three members, the second the real file. The others differ in temperature and in v."""
    fields, contents = fields_of(data / NAM), []
    for shift in (-1, 1):
        parts = []
        for (name, _, _), content, values in fields:
            is_shifted = name in ("t", "2t", "v", "10v")
            content = changed(content, values + shift, bitsPerValue=16) if is_shifted else content
            parts.append(together(parts.pop(), content) if name in ("v", "10v") else content)
        contents.append(b"".join(parts))
    return saved(tmp_path, [contents[0], (data / NAM).read_bytes(), contents[1]])


def test_nceps_grib_is_read_and_written(nam):
    before, size = fields_of(nam[1]), nam[1].read_bytes().count(b"GRIB\0\0")
    by_name = {name: values for name, _, values in before}
    node = 30 * 93 + 15
    lat, lon = (values[node] for values in keys_of(before[0][1], "latitudes", "longitudes"))
    t, u, v = (by_name[name, "isobaricInhPa", 500][node] for name in "tuv")
    angle = np.sin(np.radians(25)) * np.radians(lon - 265)  # of NCEP's grid 211
    east, north = u * np.cos(angle) + v * np.sin(angle), v * np.cos(angle) - u * np.sin(angle)
    names = ["t", "air_temperature", "u", "northward_wind", "wind_speed"]
    right = [t, t, east, north, np.hypot(u, v + np.array([-1, 0, 1])).mean()]
    cells = {"variable": names, "value": np.add(right, 2), "evaluate_only": [0, 1, 1, 1, 1]}
    table = pd.DataFrame(cells | {"lat": lat, "lon": lon, "pressure (hPa)": 500, "error_std": 1})
    table.loc[1, "value"] += 0.5  # or it would be a duplicate
    result = dalib.analyse(nam, table, localization={"radius": 900}, in_place=True)
    assert_allclose(result.innovation, [2, 2.5, 2, 2, 2], atol=0.01)
    increment = result.increment.ravel()[: len(by_name["t", "isobaricInhPa", 500])]
    assert increment[node] == pytest.approx(1, abs=0.01)
    assert nam[1].read_bytes().count(b"GRIB\0\0") == size < len(before)
    for (name, content, old), (again, new_content, new) in zip(
        before, fields_of(nam[1]), strict=True
    ):
        assert name == again
        if name[0] in ("t", "2t", "v", "10v"):
            binary, decimal = keys_of(content, "binaryScaleFactor", "decimalScaleFactor")
            step = 2.0 ** binary[0] / 10.0 ** decimal[0]
            assert_allclose(new, old + increment, rtol=0, atol=step / 2 + 2e-3)
        else:
            assert new_content == content


@pytest.mark.parametrize(
    "packing", ["grid_simple", "grid_jpeg", "grid_complex_spatial_differencing"]
)
def test_fields_that_share_a_bitmap_and_members_that_share_a_message(tmp_path, packing):
    def field(number, name):
        def values(lat):
            return np.where(lat > 40, 9999, number * (name == "v") + lat / 7)

        content = run(number, values, shortName=name, bitmapPresent=1)
        return changed(content, packingType=packing)

    path = tmp_path / "all.grib"
    path.write_bytes(together(*(field(n, name) for n in range(3) for name in "uv")))
    before, outputs = fields_of(path), [tmp_path / "new.grib", tmp_path / "m{member}.grib"]
    result = dalib.analyse(path, observed("v", 28, 10, 7), variables=["v"], out=outputs)
    assert result.innovation == pytest.approx(2, abs=1e-3)
    after = fields_of(outputs[0])
    assert [content for _, content, _ in after[::2]] == [content for _, content, _ in before[::2]]
    assert_allclose(after[3][2], np.where(before[3][2] == 9999, 9999, before[3][2] + 1), atol=1e-3)
    second = fields_of(sorted(tmp_path.glob("m*.grib"))[1])
    assert_array_equal([values for *_, values in second], [values for *_, values in after[2:4]])


def test_layers_that_share_a_top_and_sums_that_end_together(tmp_path):
    def layer(number, top, bottom):
        keys = {"parameterCategory": 1, "parameterNumber": 1}
        for which, value in (("First", top), ("Second", bottom)):
            keys |= {f"typeOf{which}FixedSurface": 104, f"scaleFactorOf{which}FixedSurface": 2}
            keys[f"scaledValueOf{which}FixedSurface"] = value
        return message(lambda lat: bottom / 2 + number + lat / 10, bitsPerValue=16, **keys)

    def rain(number, start):
        keys = {"stepType": "accum", "shortName": "tp", "stepRange": f"{start}-12"}
        return message(20 - start + number, "regular_ll_sfc_grib2", **keys)

    def kind(number):
        keys = {"parameterCategory": 1, "parameterNumber": 33, "bitsPerValue": 8}
        return message(lambda lat: lat > 20 + 4 * number, "regular_ll_sfc_grib2", **keys)

    def member(n):
        layers = [layer(n, *ends) for ends in ((44, 100), (72, 94), (44, 72))]
        return b"".join([*layers, rain(n, 0), rain(n, 6), kind(n)])

    paths = saved(tmp_path, list(map(member, range(3))))
    before = fields_of(paths[1])
    result = dalib.analyse(
        paths, observed("r_0.44-0.72", 30, 10, 42), time_window=None, in_place=True
    )
    assert result.innovation == pytest.approx(2, abs=1e-3)
    assert {"r_0.44-1", "tp_0-12", "tp_6-12"} < set(result.diagnostics["variables"])
    *analysed, category = zip(before, fields_of(paths[1]), strict=True)
    for old, new in analysed:
        assert_allclose(new[2] - old[2], 1, atol=1e-3)
    assert category[0][1] == category[1][1]


def test_humidity_on_a_special_surface_leaves_its_name_and_keeps_its_limit(tmp_path):
    def member(n):
        levels = [message(50 + n, shortName="r", level=p) for p in (500, 850)]
        special = {"shortName": "r", "typeOfLevel": "isothermZero"}
        layer = {"shortName": "r", "typeOfLevel": "tropopause"}
        return b"".join([*levels, message(n, **special), message(9 + n, **layer)])

    table = observed("relative_humidity", 30, 10, 47, **{"pressure (hPa)": 700})
    paths = saved(tmp_path, list(map(member, range(3))))
    result = dalib.analyse(paths, table, in_place=True)
    assert result.innovation == pytest.approx(-4)
    assert min(fields_of(path)[2][2].min() for path in paths) == 0
