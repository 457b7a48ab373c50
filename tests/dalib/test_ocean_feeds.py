"""Argo, GHRSST and the units of the sea, as their providers mean them."""

import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from dalib import InputError, analyse
from dalib.formats.units import conversion
from tests.support.feeds import GLOBE, NOW, observed, rows_of, statuses, uniform

WORLD = GLOBE | {"lat": [-90.0, 0, 90]}
DEEP = {"depth": ("depth", [0.0, 3000], {"units": "m"}), **WORLD}
OXYGEN = "moles_of_oxygen_per_unit_mass_in_sea_water"
SEA = uniform(
    DEEP,
    20,
    t=(10, "degC", "sea_water_temperature"),
    s=(35, "gram/kilogram", "sea_water_salinity"),
    o2=(100, "umol/kg", OXYGEN),
)
SURFACE = uniform(
    WORLD, 5, tos=(10, "degC", "sea_surface_temperature"), wind=(5, "m/s", "wind_speed")
)
ANY_TIME = {"time_window": None}


def test_a_synthetic_profile_gives_each_parameter_in_its_own_mode(data):
    path = data / "real/obs/SR2902204_131.nc"
    with netCDF4.Dataset(path) as file:
        salinity = file["PSAL_ADJUSTED"][0][file["PSAL_ADJUSTED_QC"][0] != b"3"]
        oxygen = file["DOXY"][0][(file["DOXY_QC"][0] == b"1").filled(False)]
    result = analyse(SEA[["s"]], path, obs_std=1, **ANY_TIME)
    is_used = result.arrays["obs_status"] == 0
    assert (len(is_used), is_used.sum()) == (335, 334)
    assert_allclose(observed(result, 35)[is_used], salinity, rtol=1e-6)

    result = analyse(SEA[["o2"]], path, obs_std=10, **ANY_TIME)
    status = result.arrays["obs_status"]
    assert (len(status), (status == 8).sum()) == (72, 35)
    assert_allclose(observed(result, 100)[status == 0], oxygen, rtol=1e-6)


def letters(dims, *rows):
    return dims, np.array([list(row) for row in rows], "S1").reshape([len(rows), -1][: len(dims)])


LEVELS = ("N_PROF", "N_LEVELS")


def argo(path, kind="Argo profile", **variables):
    """Two profiles of three levels, written as Argo does: text as rows of characters."""
    variables = {
        "DATA_TYPE": (("STRING32",), np.array(list(kind.ljust(32)), "S1")),
        "LATITUDE": (("N_PROF",), np.array([10.0, 20]), "degree_north"),
        "LONGITUDE": (("N_PROF",), np.array([10.0, 20]), "degree_east"),
        "JULD": (("N_PROF",), np.full(2, 27088.5), "days since 1950-01-01 00:00:00 UTC"),
        "PRES": (LEVELS, np.array([[5.0, 50, 500]] * 2), "decibar"),
    } | variables
    with netCDF4.Dataset(path, "w", format="NETCDF3_CLASSIC") as file:
        for name, (dims, values, *units) in variables.items():
            for dim, size in zip(dims, values.shape, strict=True):
                if dim not in file.dimensions:
                    file.createDimension(dim, size)
            file.createVariable(name, values.dtype, dims)[:] = values
            file[name].setncatts({"units": units[0]} if units else {})
    return path


def everywhere(value, units):
    return LEVELS, np.full((2, 3), float(value)), units


CORE = {
    "DATA_MODE": letters(("N_PROF",), "R", "D"),
    "TEMP": everywhere(11, "degree_Celsius"),
    "TEMP_ADJUSTED": everywhere(12, "degree_Celsius"),
}


@pytest.mark.parametrize(
    ("flags", "right"),
    [
        ({"TEMP_QC": ("349", "444"), "TEMP_ADJUSTED_QC": ("111", "258")}, [8, 8, 8, 0, 0, 0]),
        ({"TEMP_QC": ("028", "111"), "TEMP_ADJUSTED_QC": ("444", "143")}, [0, 0, 0, 0, 8, 8]),
        ({"PRES_QC": ("143", "111")}, [0, 8, 8, 0, 0, 0]),
    ],
)
def test_a_core_profile_is_judged_by_the_flags_of_its_mode(tmp_path, flags, right):
    flags = {name: letters(LEVELS, *rows) for name, rows in flags.items()}
    result = analyse(SEA[["t"]], argo(tmp_path / "a.nc", **CORE, **flags), obs_std=1)
    assert statuses(result) == right
    is_used = np.equal(right, 0)
    assert_allclose(observed(result, 10)[is_used], np.repeat([11, 12], 3)[is_used])


def test_a_value_whose_position_or_adjusted_pressure_is_bad_is_rejected(tmp_path):
    pressure = (LEVELS, np.array([[5.0, 50, 500], [np.nan, 51, 501]]), "decibar")
    position = letters(("N_PROF",), "4", "8")
    path = argo(tmp_path / "a.nc", **CORE, PRES_ADJUSTED=pressure, POSITION_QC=position)
    rows = rows_of(path)
    assert rows.flagged.tolist() == [True] * 4 + [False] * 2
    assert rows.level.tolist()[-2:] == [51, 501]


def b_file(path):
    names = [["PRES", "DOXY"], ["DOXY", "PRES"]]
    listed = np.array(names, "S16").view("S1").reshape(2, 2, 16)
    return argo(
        path,
        "B-Argo profile",
        DATA_MODE=letters(("N_PROF",), "D", "D"),
        STATION_PARAMETERS=(("N_PROF", "N_PARAM", "STRING16"), listed),
        PARAMETER_DATA_MODE=letters(("N_PROF", "N_PARAM"), "RR", "DR"),
        DOXY=everywhere(90, "micromole/kg"),
        DOXY_QC=letters(LEVELS, "113", "333"),
        DOXY_ADJUSTED=everywhere(110, "micromole/kg"),
        DOXY_ADJUSTED_QC=letters(LEVELS, "   ", "411"),
    )


@pytest.mark.parametrize("saved_again", [False, True])
def test_a_b_file_has_a_mode_for_each_parameter_of_each_profile(tmp_path, saved_again):
    path = b_file(tmp_path / "a.nc")
    if saved_again:
        xr.load_dataset(path).to_netcdf(path := tmp_path / "again.nc")
    result = analyse(SEA[["o2"]], path, obs_std=5)
    assert statuses(result) == [0, 0, 8, 8, 0, 0]
    assert_allclose(observed(result, 100)[[0, 1, 4, 5]], [90, 90, 110, 110])


@pytest.mark.parametrize("kind", ["Argo trajectory", "B-Argo trajectory", "Argo meta-data"])
def test_argos_other_files_are_refused_by_name(tmp_path, kind):
    path = argo(tmp_path / "a.nc", kind, **CORE)
    if "meta" in kind:
        xr.load_dataset(path)[["DATA_TYPE", "TEMP"]].to_netcdf(path := tmp_path / "meta.nc")
    with pytest.raises(InputError, match=f"{kind}.*profile files"):
        analyse(SEA, path, obs_std=1)


def test_an_l3u_file_has_its_bias_removed_and_its_forecast_wind_left_out(data):
    path = data / "real/obs/ghrsst_l3u.nc"
    with xr.open_dataset(path, decode_timedelta=False) as file:
        right = (file.sea_surface_temperature - file.sses_bias).values.ravel() - 273.15
    result = analyse(SURFACE, path, **ANY_TIME)
    assert statuses(result) == [0] * 66
    assert_allclose(observed(result, 10), right, atol=1e-4)
    assert observed(result, 10)[0] == pytest.approx(3.596, abs=1e-3)


def test_an_l2p_swath_gives_only_the_temperatures_that_its_provider_calls_usable(data):
    rows = rows_of(data / "real/obs/amsr2_l2p.nc")
    assert set(rows.variable) == {"sea_surface_temperature"}
    assert (~rows.flagged).sum() == 32_623 and set(rows.qc[~rows.flagged]) == {3, 4, 5}


def swath(standard_name="sea_surface_subskin_temperature", **variables):
    def pixels(values, attrs=None):
        return ("time", "nj", "ni"), np.reshape(values, (1, 1, 4)), attrs or {}

    place = (("nj", "ni"), [[1.0, 2, 3, 4]])
    kelvin = {"units": "K", "standard_name": standard_name}
    fields = {"sea_surface_temperature": pixels([284.15] * 4, kelvin)}
    fields["wind_speed"] = pixels([7.0] * 4, {"units": "m s-1", "standard_name": "wind_speed"})
    for name, values in variables.items():
        fields[name] = pixels(*values) if isinstance(values, tuple) else pixels(values)
    return xr.Dataset(fields, {"time": [NOW], "lat": place, "lon": place})


GRADES = {
    "flag_meanings": "no_data bad_data worst_quality low_quality acceptable_quality best_quality"
}
BITS = {"flag_masks": [1, 2, 4, 64, 128], "flag_meanings": "microwave land ice day invalid"}


@pytest.mark.parametrize(
    ("variables", "right"),
    [
        ({"quality_level": ([5, 4, 3, 1], GRADES), "sses_bias": [0.5] * 4}, [0, 0, 8, 8]),
        ({"quality_level": [5, 2, 0, 4], "sses_bias": [0.5] * 4}, [0, 8, 8, 0]),
        ({"l2p_flags": ([65, 2, 4, 129], BITS), "sses_bias": [0.5] * 4}, [0, 8, 8, 8]),
        ({"proximity_confidence": [5, 4, 2, 1], "SSES_bias_error": [0.5] * 4}, [0, 0, 8, 8]),
        ({"rejection_flag": [0, 0, 16, 0], "SSES_bias_error": [0.5] * 4}, [0, 0, 8, 0]),
        (
            {
                "adjusted_sea_surface_temperature": ([283.65] * 4, {"units": "K"}),
                "sses_bias": [0.2] * 4,
            },
            [0] * 4,
        ),
    ],
)
def test_ghrsst_in_both_spellings(run, variables, right):
    result = run(swath(**variables), SURFACE, obs_std=1)
    assert statuses(result) == right
    assert_allclose(observed(result, 10)[np.equal(right, 0)], 10.5)


def test_a_pixel_has_its_own_time_and_error(run, tmp_path):
    product = swath(sst_dtime=[0, 0, 600, 7200], SSES_standard_deviation_error=[0.1, 0.2, 0.3, 0.4])
    assert np.flatnonzero(statuses(run(product, SURFACE, time_window=[1, 1]))).tolist() == [3]
    assert rows_of(tmp_path / "observations").error_std.tolist() == [0.1, 0.2, 0.3, 0.4]


def test_a_side_field_is_read_if_it_is_asked_for_but_not_of_rejected_pixels(run):
    table = {"values": {"wind_speed": "wind"}}
    result = run(swath(quality_level=[5, 5, 5, 1]), SURFACE, obs_std=1, table=table)
    assert statuses(result) == [0, 0, 0, 8]
    assert_allclose(observed(result, 5)[:3], 7)


def test_a_skin_temperature_goes_to_the_skin_where_the_background_has_one(run):
    both = uniform(
        tos=(10, "degC", "sea_surface_temperature"),
        skin=(9, "degC", "sea_surface_skin_temperature"),
    )
    product = swath("sea_surface_skin_temperature", quality_level=[5] * 4)
    assert_allclose(run(product, both, obs_std=1).arrays["innovation"], 2)
    assert_allclose(run(product, both[["tos"]], obs_std=1).arrays["innovation"], 1)


@pytest.mark.parametrize(
    "units",
    ["gram/kilogram", "grams/kilogram", "g kg-1", "g kg**-1", "g kg^{-1}", "1e-3", "1.e-3", "0.001",
     "ppt", "‰", "1", "PSS-78", "practical_salinity_units", "grams salt per kilogram seawater"],
)  # fmt: skip
def test_a_salinity_is_the_same_number_in_psu_and_in_grams_per_kilogram(units):
    assert conversion("psu", units) == conversion(units, "PSU") == (1, 0)
    assert conversion(units, "g/kg", of_salinity=True) == (1, 0)


def test_a_salinity_as_a_fraction_is_a_thousandth_and_a_humidity_is_no_salinity():
    assert conversion("psu", "kg/kg") == conversion("1", "msu", of_salinity=True) == (1e-3, 0)
    assert conversion("g/kg", "1") == (1e-3, 0)
    assert conversion("psu", "m") is None


@pytest.mark.parametrize("modes", [{}, {"data_mode": ("row", list("RDD"))}], ids=["none", "stated"])
def test_a_copy_of_argo_in_small_letters_gives_each_value_once(run, modes):
    celsius = {"units": "degree_Celsius", "standard_name": "sea_water_temperature"}
    copy = {
        "platform_number": ("row", ["1"] * 3),
        "latitude": ("row", [10.0, 20, 30]),
        "longitude": ("row", [10.0, 20, 30]),
        "time": ("row", [NOW] * 3),
        "pres": ("row", [5.0, 50, 500], {"units": "decibar"}),
        "temp": ("row", [11.0, 12, 13], celsius),
        "temp_qc": ("row", list("111")),
        "temp_adjusted": ("row", [np.nan, 12.5, 13.5], celsius),
        "temp_adjusted_qc": ("row", list(" 14")),
    }
    result = run(xr.Dataset(copy | modes), SEA[["t"]], obs_std=1)
    assert statuses(result) == [0, 0, 8]
    assert_allclose(observed(result, 10)[:2], [11, 12.5])
