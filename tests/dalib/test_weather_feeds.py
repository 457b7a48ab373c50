"""MADIS, IODA, BUFR and obs_seq, as their providers mean them."""

import gzip

import netCDF4
import numpy as np
import pytest
from numpy.testing import assert_allclose

from dalib import InputError, analyse
from tests.support.feeds import GLOBE, observed, rows_of, statuses, uniform, warning

WORLD = GLOBE | {"lat": [-90.0, 0, 90]}
SCREEN = uniform(WORLD, 10, t2m=(290, "K", "air_temperature"))
ISOBARS = {"pressure": ("pressure", [110000.0, 100], {"units": "Pa"}), **WORLD}
ALOFT = uniform(ISOBARS, 30, t=(250, "K", "air_temperature"), u=(0, "m/s", "eastward_wind"))
ANY_TIME = {"time_window": None}
SECONDS = 1_709_294_400  # since 1970, of the backgrounds


def unzipped(path):
    return netCDF4.Dataset("in memory", memory=gzip.decompress(path.read_bytes()))


def test_metars_that_failed_a_check_are_rejected(data):
    path = data / "real/obs/madis_metar.nc.gz"
    with unzipped(path) as file:
        is_given = ~file["temperature"][:].mask
        is_questioned = file["temperatureDD"][:][is_given] == b"Q"
        elevation = file["elevation"][:][is_given].filled(np.nan)
    status = analyse(SCREEN, path, obs_std=1, **ANY_TIME).arrays["obs_status"]
    assert is_questioned.sum() == 66
    assert (status == 8).tolist() == is_questioned.tolist()
    rows = rows_of(path).query("variable == 'temperature'")
    assert_allclose(rows.station_height, elevation)
    assert set(rows.height_units) == {"meter"}


def test_madis_soundings_are_read_all_over_the_world(data):
    path = data / "real/obs/madis_rawin.nc.gz"
    with unzipped(path) as file:
        temperatures = np.concatenate(
            [file[f"tp{k}"][:].compressed() for k in ("Man", "SigT", "Trop")]
        )
    result = analyse(ALOFT[["t"]], path, obs_std=1, **ANY_TIME)
    is_used = result.arrays["obs_status"] == 0
    assert len(is_used) == len(temperatures) and is_used.mean() > 0.7
    assert_allclose(observed(result, 250)[is_used], temperatures[is_used], rtol=1e-6)

    # Riverton, at 1,703 m: 295.75 K with a depression of 22 K at 829 hPa, and 700 hPa at 3,140 m.
    rows = rows_of(path).query("station_height == 1703")
    at_ground = rows.query("level == 82900").groupby("variable").value.first()
    assert at_ground["dew_point_temperature"] == pytest.approx(273.75)
    wind = rows[(rows.variable == "wind_speed") & np.isclose(rows.value, 8.7448)]
    at_1829_m = 82900 * (700 / 829) ** ((1828.8 - 1703) / (3140 - 1703))
    assert np.isclose(wind.level, at_1829_m).any()
    assert rows_of(path).lat.min() == -90


def madis(path, letters=None, **variables):
    count = len(next(iter(variables.values()))[0])
    variables = {
        "latitude": (np.arange(count) + 1.0, "degree_north"),
        "longitude": (np.arange(count) + 1.0, "degree_east"),
        "observationTime": ([SECONDS] * count, "seconds since (1970-1-1 00:00:0.0)"),
    } | variables
    with netCDF4.Dataset(path, "w", format="NETCDF3_CLASSIC") as file:
        file.createDimension("recNum", None)
        for name, (values, units) in variables.items():
            file.createVariable(name, "f8", ["recNum"])[:] = values
            file[name].units = units
        for name, text in letters.items():
            file.createVariable(f"{name}DD", "S1", ["recNum"])[:] = np.array(list(text), "S1")
    return path


def test_each_letter_of_a_mesonet_has_its_meaning(tmp_path):
    letters = {"temperature": "ZCSVKGXQkB"}
    path = madis(tmp_path / "a.nc", letters, temperature=([291] * 10, "kelvin"))
    result = analyse(SCREEN, path, obs_std=1, time_window=[1, 1])
    assert statuses(result) == [0] * 6 + [8] * 4


def test_a_wind_is_as_bad_as_its_speed_or_its_direction(tmp_path):
    wind = {"windSpeed": ([4, 4, 4], "meter/sec"), "windDir": ([270, 270, 270], "degree")}
    path = madis(tmp_path / "a.nc", {"windSpeed": "VQV", "windDir": "VVX"}, **wind)
    result = analyse(uniform(u10=(0, "m/s")), path, obs_std=1)
    assert statuses(result) == [0, 8, 8] and result.arrays["innovation"][0] == pytest.approx(4)


def test_a_stations_pressure_is_measured_or_follows_from_its_altimeter_or_the_sea_level(tmp_path):
    path = madis(
        tmp_path / "a.nc",
        {"altimeter": "QVV"},
        elevation=([500, 1000, 0], "meter"),
        stationPress=([95000, np.nan, np.nan], "pascal"),
        altimeter=([101325, 101325, np.nan], "pascal"),
        seaLevelPress=([101000] * 3, "pascal"),
    )
    rows = rows_of(path).query("variable == 'stationPress'")
    # The standard atmosphere has 89,875 Pa at 1000 m, and the setting allows 30 Pa for the cockpit.
    assert_allclose(rows.value, [95000, 89875 + 30, 101000], atol=5)
    assert not rows.flagged.any()


def test_madis_aircraft_are_refused_by_name(tmp_path):
    aloft = {"temperature": ([220], "kelvin"), "altitude": ([9000], "meter")}
    with pytest.raises(InputError, match=r"MADIS.*convert_madis"):
        analyse(SCREEN, madis(tmp_path / "a.nc", {"temperature": "V"}, **aloft), obs_std=1)


def ioda(path, **groups):
    """Four locations, with no units or fill values stated."""
    where = {"latitude": [1.0, 2, 3, 4], "longitude": [1.0, 2, 3, 4]}
    groups["MetaData"] = where | groups.get("MetaData", {})
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("Location", 4)
        for group, variables in groups.items():
            for name, values in variables.items():
                dtype = "i4" if "QC" in group else "f4"
                file.createVariable(f"{group}/{name}", dtype, ["Location"])[:] = values
    return path


T2 = "airTemperatureAt2M"


@pytest.mark.parametrize(
    ("flags", "right"),
    [
        ({"PreQC": [0, 3, 4, 15]}, [0, 0, 8, 8]),
        ({"PreQC": [2, -2147483643, 2, 2]}, [0, 0, 0, 0]),
        ({"EffectiveQC": [0, 0, 0, 12]}, [0, 0, 0, 8]),
        ({"EffectiveQC0": [0, 19, 0, 0], "PreQC": [9, 0, 0, 0]}, [8, 8, 0, 0]),
        ({"EffectiveQC10": [0, 0, 19, 0], "EffectiveQC2": [19, 0, 0, 0]}, [0, 0, 8, 0]),
    ],
)
def test_iodas_flags(tmp_path, flags, right):
    groups = {group: {T2: values} for group, values in flags.items()}
    path = ioda(tmp_path / "a.nc", ObsValue={T2: [291] * 4}, **groups)
    assert statuses(analyse(SCREEN, path, obs_std=1)) == right


def test_iodas_surface_variables_stay_at_the_surface_beside_others(tmp_path):
    values = {"windEastward": [3] * 4, T2: [291] * 4, "stationPressure": [99_900] * 4}
    about = {"pressure": [99_900] * 4, "stationElevation": [10, 20, 9999, -3.3687953e38]}
    path = ioda(tmp_path / "a.nc", ObsValue=values, MetaData=about)
    background = ALOFT.assign(t2m=SCREEN.t2m, sp=uniform(WORLD, sp=(1000, "hPa")).sp)
    errors = {"errors": {"u": 1, "t2m": 1, "sp": 1}}
    result = analyse(background, path, table=errors)
    assert statuses(result) == [0] * 12
    assert_allclose(result.arrays["innovation"], np.repeat([3, 1, -1], 4))
    rows = rows_of(path).query("variable == 'stationPressure'")
    assert_allclose(rows.station_height, [10, 20, np.nan, np.nan])
    assert set(rows.height_units) == {"m"}

    only = analyse(background, path, table=errors | {"values": {T2: "t2m"}})
    assert_allclose(only.arrays["innovation"], [1] * 4)


@pytest.mark.parametrize("value", [11, 284.15])
@pytest.mark.parametrize(("mean", "units"), [(10, "degC"), (283.15, "K")])
def test_iodas_sea_is_in_celsius_or_kelvin_as_its_values_show(tmp_path, value, mean, units):
    values = {"seaSurfaceTemperature": [value] * 3 + [-3.3687953e38]}
    background = uniform(tos=(mean, units, "sea_surface_temperature"))
    result = analyse(background, ioda(tmp_path / "a.nc", ObsValue=values), obs_std=1)
    assert statuses(result) == [0, 0, 0, 1]
    assert_allclose(result.arrays["innovation"][:3], 1, atol=1e-4)


def bufr(category, descriptors, **elements):
    from dalib.formats.codes import eccodes

    handle = eccodes.codes_bufr_new_from_samples("BUFR4")
    eccodes.codes_set(handle, "dataCategory", category)
    eccodes.codes_set(handle, "compressedData", 0)
    eccodes.codes_set_array(handle, "unexpandedDescriptors", [301011, 301012, 301021, *descriptors])
    about = {"year": 2024, "month": 3, "day": 1, "hour": 12, "latitude": 10.0, "longitude": 5.0}
    for key, values in (about | elements).items():
        eccodes.codes_set_array(handle, key, np.ravel(values).tolist())
    eccodes.codes_set(handle, "pack", 1)
    message = eccodes.codes_get_message(handle)
    eccodes.codes_release(handle)
    return message


def test_the_south_poles_sonde_is_read(data):
    path = data / "real/obs/temp_small.bufr"
    is_polar = (rows_of(path).query("variable == 'air_temperature'").lat == -90).to_numpy()
    status = analyse(ALOFT[["t"]], path, obs_std=1, **ANY_TIME).arrays["obs_status"]
    assert is_polar.sum() > 10 and 8 not in status and (status[is_polar] == 0).mean() > 0.9


@pytest.mark.parametrize(
    ("descriptor", "heights"),
    [
        (7009, {"geopotentialHeight": [500, 1500, 3000]}),
        (7003, {"geopotential": [4900, 14710, 29420]}),
    ],
)
def test_a_pilot_report_gives_a_wind_at_each_height(run, descriptor, heights):
    winds = {"windDirection": [270] * 3, "windSpeed": [2.0, 4.0, 6.0]}
    message = bufr(2, [descriptor, 11001, 11002] * 3, **heights, **winds)
    levels = {"altitude": ("altitude", [0.0, 5000], {"units": "m"}), **GLOBE}
    calm = uniform(levels, u=(0, "m/s", "eastward_wind"))
    sheared = calm.assign(u=(calm.u + calm.altitude / 1000).assign_attrs(calm.u.attrs))
    assert_allclose(run(message, sheared, obs_std=1).arrays["innovation"], [1.5, 2.5, 3], atol=1e-3)


def test_a_pressure_is_of_the_barometers_height_and_the_rest_of_the_grounds(tmp_path):
    elements = {
        "heightOfStationGroundAboveMeanSeaLevel": 27.0,
        "heightOfBarometerAboveMeanSeaLevel": 33.3,
        "nonCoordinatePressure": 99560.0,
        "heightOfSensorAboveLocalGroundOrDeckOfMarinePlatform": [0.05, 2.0],
        "airTemperature": [299.0, 285.0],  # in the grass, and in the screen
    }
    path = tmp_path / "a.bufr"
    path.write_bytes(bufr(0, [7030, 7031, 10004, 7032, 12101, 7032, 12101], **elements))
    rows = rows_of(path)
    assert rows.variable.tolist() == ["air_temperature", "surface_air_pressure"]
    assert_allclose(rows[["value", "station_height"]], [[285, 27], [99560, 33.3]])
    assert set(rows.height_units) == {"m"}


def test_a_metar_in_bufr_is_in_celsius_and_may_lack_a_pressure(run):
    message = bufr(0, [12023, 12024], temperature=8, dewpointTemperature=5)
    background = uniform(t2m=(280, "K"), d=(278, "K", "dew_point_temperature"), sp=(1e5, "Pa"))
    assert_allclose(run(message, background, obs_std=1).arrays["innovation"], [1.15, 0.15])


def test_messages_that_are_not_read_are_counted_and_play_no_part(run):
    wind = {"windDirection": 270, "windSpeed": 4.0}
    station, aircraft, unplaced = (bufr(category, [11001, 11002], **wind) for category in (0, 4, 2))
    result = run(station + aircraft + unplaced, uniform(u10=(0, "m/s")), obs_std=1)
    assert statuses(result) == [0]
    assert "2 messages, of the categories [2, 4]" in warning(result, "bufr_not_read")


def test_prepbufr_is_named_with_a_way_to_convert_it(run):
    with pytest.raises(InputError, match=r"PREPBUFR.*bufr2ioda"):
        run(b"\0\0\x13\x60" + bufr(11, []) + bufr(102, []), obs_std=1)


def obs_seq(kind, records, qcs=("NCEP QC index",)):
    """Each record is the value, the flags, the level and its kind."""
    lines = ["obs_sequence", "obs_type_definitions", 1, f"7 {kind}"]
    lines += [f"num_copies: 1 num_qc: {len(qcs)}", f"num_obs: {len(records)} max_num_obs: 9"]
    lines += ["observation", *qcs, f"first: 1 last: {len(records)}"]
    for number, (value, flags, level, vertical) in enumerate(records, 1):
        lines += [f"OBS {number}", value, *flags, "-1 -1 -1", "obdef", "loc3d"]
        lines += [
            f"{number / 10} 0.1 {level} {vertical}",
            "kind",
            7,
            "43200 154557",
            (value / 100) ** 2,
        ]
    return "\n".join(map(str, lines))


def test_darts_incoming_and_own_flags_both_count(run):
    flags = [(3, 0), (15, 0), (0, 1), (0, 7), (0, 0), (0, 0)]
    records = [(291, pair, 0, -1) for pair in flags]
    text = obs_seq("LAND_SFC_TEMPERATURE", records, ("NCEP QC index", "DART quality control"))
    assert statuses(run(text, SCREEN)) == [0, 8, 4, 8, 0, 0]


def test_darts_surface_coordinate_is_the_stations_height(tmp_path):
    records = [(291, [0], 350, -1), (291, [0], -888888, -1), (280, [0], 85000, 2)]
    path = tmp_path / "obs_seq.out"
    path.write_text(obs_seq("RADIOSONDE_TEMPERATURE", records))
    rows = rows_of(path)
    assert_allclose(
        rows[["station_height", "level"]], [[350, np.nan], [np.nan] * 2, [np.nan, 85000]]
    )
    assert set(rows.height_units) == {"m"}


@pytest.mark.parametrize(
    ("kind", "value", "field"),
    [
        ("FLOAT_SALINITY", 0.036, (35, "psu", "sea_water_salinity")),
        ("CTD_SALINITY", 36, (35, "gram/kilogram", "sea_water_salinity")),
        ("XBT_TEMPERATURE", 11, (283.15, "K", "sea_water_temperature")),
    ],
)
def test_darts_kinds_of_the_sea_have_their_units(run, kind, value, field):
    sea = uniform({"depth": ("depth", [0.0, 900], {"units": "m"}), **GLOBE}, v=field)
    assert_allclose(run(obs_seq(kind, [(value, [0], 100, 3)]), sea).arrays["innovation"], 1)


def test_max_qc_applies_beside_darts_own_flags(run):
    records = [(291, pair, 0, -1) for pair in [(0, 0), (0, 7), (0, 1), (15, 4), (2, 0), (15, 0)]]
    text = obs_seq("LAND_SFC_TEMPERATURE", records, ("NCEP QC index", "DART quality control"))
    assert statuses(run(text, SCREEN, table={"max_qc": 1})) == [0, 8, 4, 8, 4, 4]
    assert statuses(run(text, SCREEN, table={"max_qc": 20})) == [0, 8, 4, 8, 0, 0]


def over_ground(altitude):
    return SCREEN.assign(orog=(("lat", "lon"), np.full((3, 4), float(altitude)), {"units": "m"}))


def test_each_feed_s_stations_are_compared_at_their_own_height(tmp_path, run):
    heights, background = [700.0, 1000, 1200, 100], over_ground(1000)
    of_ioda = {"ObsValue": {T2: [290] * 4}, "MetaData": {"stationElevation": heights}}
    of_madis = {"temperature": ([290] * 4, "kelvin"), "elevation": (heights, "meter")}
    results = [
        analyse(background, ioda(tmp_path / "a.nc", **of_ioda), obs_std=1),
        analyse(
            background, madis(tmp_path / "b.nc", {"temperature": "VVVV"}, **of_madis), obs_std=1
        ),
        run(obs_seq("LAND_SFC_TEMPERATURE", [(290, [0], z, -1) for z in heights]), background),
    ]
    for result in results:
        assert statuses(result) == [0, 0, 0, 9]
        assert_allclose(result.innovation[:3], [-1.95, 0, 1.3], atol=1e-9)


def test_stations_far_below_the_models_ground_are_set_aside(data):
    path, request = data / "real/obs/dwd.bufr", {"obs_std": 1, **ANY_TIME}
    with pytest.raises(InputError, match="from the model's ground") as refused:
        analyse(over_ground(4000), path, **request)
    assert refused.value.code == "no_observations"
    rows = rows_of(path).query("variable == 'air_temperature'")
    result = analyse(over_ground(300), path, **request)
    is_near = (np.abs(rows.station_height - 300) <= 500).to_numpy()
    is_repeat = rows.duplicated(["lat", "lon", "value"]).to_numpy()
    assert (len(rows), is_repeat.sum()) == (497, 2)
    assert statuses(result) == np.select([~is_near, is_repeat], [9, 7], 0).tolist()
    is_near = is_near & ~is_repeat
    moved = rows.value - (290 - 0.0065 * (rows.station_height - 300))
    assert_allclose(result.innovation[is_near], moved[is_near])


def test_winds_by_height_do_not_spoil_a_file_for_a_background_on_pressures(data):
    path = data / "real/obs/temp_small.bufr"
    result = analyse(ALOFT, path, obs_std=5, **ANY_TIME)
    assert result.diagnostics["observations"]["t"]["used"] > 100
