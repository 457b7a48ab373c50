"""The limits that a variable has from its standard name and its valid range."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import dalib
from dalib.analysis.pipeline import Pipeline
from dalib.analysis.writers import ArrayWriter
from dalib.core.limits import Limits
from dalib.files.inputs import gather
from dalib.files.run import run_analysis
from dalib.files.saving import Destination
from dalib.formats.codes import eccodes
from dalib.grids.standard_names import physical_range
from tests.support.command import assimd
from tests.support.ensembles import (
    ensemble,
    kalman_mean,
    noise,
    read,
    station,
    warnings_of,
    written,
)
from tests.support.splitting import stored

T = 285 + noise()
WARM = station(288, 0.8)
ICE = {"standard_name": "sea_ice_area_fraction", "units": "1"}
# Warmth takes the first columns below 0, and the last ones above 1.
FRACTION = np.clip(np.linspace(0.15, 0.85, 7) + np.linspace(-0.2, 0.2, 7) * noise(), 0.01, 0.99)


def both(attrs=ICE, values=FRACTION, table=WARM, **options):
    """The results with the default limits, and with none."""
    dataset, options = ensemble(t=T, c=(values, attrs)), options | {"seed": 1}
    return [dalib.analyse(dataset, table, **options | more) for more in ({}, {"bounds": None})]


@pytest.mark.parametrize(
    ("name", "units", "right"),
    [
        ("specific_humidity", "g kg-1", (0, 1000)),
        ("specific_humidity", "kilogram/kilogram", (0, 1)),
        ("relative_humidity", "%", (0, None)),
        ("sea_ice_area_fraction", "%", (0, 100)),
        ("cloud_area_fraction", "(0 - 1)", (0, 1)),
        ("mole_fraction_of_ozone_in_air", "ppb", (0, 1e9)),
        ("sea_water_salinity", "psu", (0, None)),
        ("precipitation_flux", "kg m-2 s-1", (0, None)),
        ("air_temperature", "K", (0, None)),
        ("sea_water_temperature", "degC", (-273.15, None)),
        ("air_temperature", "", (None, None)),
        ("mass_concentration_of_chlorophyll_in_sea_water", "log10(mg m-3)", (None, None)),
        ("tendency_of_sea_ice_area_fraction_due_to_dynamics", "s-1", (None, None)),
        ("air_temperature_anomaly", "K", (None, None)),
        ("water_evaporation_flux", "kg m-2 s-1", (None, None)),
        ("specific_humidity standard_error", "1", (None, None)),
        ("sea_ice_freeboard", "m", (None, None)),
    ],
)
def test_what_standard_names_say(name, units, right):
    assert physical_range(name, units) == pytest.approx(right)


@pytest.mark.parametrize(
    ("attrs", "scale", "upper"),
    [
        (ICE, 1, 1),
        (ICE | {"units": "%"}, 100, 100),
        ({"standard_name": "specific_humidity", "units": "kg kg-1"}, 0.01, 1),
        ({"standard_name": "sea_water_salinity", "units": "psu"}, 30, None),
    ],
)
def test_members_are_brought_back_and_keep_their_mean(attrs, scale, upper):
    values, top = scale * FRACTION, upper or np.inf
    result, free = both(attrs, values)
    members, unlimited = result.analysis.c.values, free.analysis.c.values
    is_beyond = (unlimited < 0) | (unlimited > top)
    assert is_beyond.any() and members.min() == 0 and members.max() <= top
    right = np.clip(kalman_mean(values, T[:, 2, 3], 288, 0.8), 0, top)
    assert_allclose([members.mean(axis=0), result.analysis_mean.c], [right] * 2, atol=1e-12)
    assert_allclose(result.analysis_spread.c, members.std(axis=0, ddof=1), atol=1e-12)
    assert (np.diff(np.take_along_axis(members, unlimited.argsort(0), 0), axis=0) >= 0).all()
    assert_array_equal(members[:, ~is_beyond.any(0)], unlimited[:, ~is_beyond.any(0)])
    about = {"lower": 0, "upper": upper, "source": "standard_name", "n_clipped": is_beyond.sum()}
    assert result.diagnostics["limits"] == {"c": about} and free.diagnostics["limits"] == {}


OPTIONS = [
    *({"method": name} for name in ("etkf", "enkf", "eakf", "rhf", "lnetf", "bootstrap_pf")),
    {"method": {"name": "etkf", "rotate": True}},
    {"method": {"name": "3dvar", "B": 1, "ensemble_weight": 0.9}},
    {"inflation": {"posterior": 1.5, "rtpp": 0.5}},
    {"localization": {"radius": 200}, "inflation": {"prior": 1.3, "rtps": 0.5}},
]


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_limits_suit_every_method_and_change_nothing_within_them(options):
    members = both(**options)[0].analysis.c
    assert members.min() >= 0 and members.max() <= 1
    result, free = both(values=0.5 + noise() / 100, **options)
    for name in ("analysis", "analysis_mean", "analysis_spread"):
        xr.testing.assert_identical(result.arrays[name], free.arrays[name])


def test_limits_hold_after_recentring():
    centre = ensemble(t=T, c=0.02 + 0 * FRACTION).isel(member=0)
    members = dalib.analyse(ensemble(t=T, c=(FRACTION, ICE)), WARM, centre=centre).analysis.c
    assert members.min() == 0
    assert_allclose(members.mean("member"), 0.02)


def test_an_undershoot_is_accepted_and_stays_where_no_observation_reached():
    values = FRACTION.copy()
    values[0, 5, 6] = values[0, 0, 0] = -0.01
    result = both(values=values, table=station(row=0, column=0), localization={"radius": 30})[0]
    assert_array_equal(result.analysis.c[:, 5, 6], values[:, 5, 6])
    assert result.analysis.c[:, 0, 0].min() >= 0


@pytest.mark.parametrize("values", [100 * FRACTION, FRACTION - FRACTION.mean(axis=0)])
def test_a_limit_that_the_background_defies_is_not_applied(values):
    result, free = both(values=values)
    is_inside = free.analysis.c.min("member") > (0 if values.min() > 0 else -1)
    assert_array_equal(result.analysis.c.where(is_inside), free.analysis.c.where(is_inside))
    assert "'c'" in warnings_of(result)["limits_ignored"]


def test_the_user_s_bounds_count_first():
    result, free = both()
    dataset = ensemble(t=T, c=(FRACTION, ICE))
    wider = dalib.analyse(dataset, WARM, bounds={"c": {"lower": -0.05}})
    members, unlimited = wider.analysis.c, free.analysis.c
    assert (members.min(), members.max()) == (-0.05, 1)
    count = int(((unlimited < -0.05) | (unlimited > 1)).sum())
    about = {"lower": -0.05, "upper": 1, "source": "bounds and standard_name", "n_clipped": count}
    assert wider.diagnostics["limits"] == {"c": about}
    assert_array_equal(dalib.analyse(dataset, WARM, bounds={"c": {}}).analysis.c, unlimited)
    logarithmic = dalib.analyse(dataset, WARM, anamorphosis={"c": "log"}).analysis.c
    assert logarithmic.min() > 0 and logarithmic.max() == result.analysis.c.max() == 1


PACKED = {"dtype": "i2", "_FillValue": -32768}
RANGES = {
    "float32 cannot hold the ends": ({"valid_range": [0.005, 0.995]}, {"dtype": "f4"}),
    "valid_min and valid_max": ({"valid_min": 0.0, "valid_max": 1.0}, {}),
    "packed": ({"valid_range": np.int16([0, 1000])}, PACKED | {"scale_factor": np.float32(1e-3)}),
    "packed downwards": ({"valid_range": np.int16([-1000, 0])}, PACKED | {"scale_factor": -1e-3}),
    "in physical units": ({"valid_range": [0.0004, 0.9996]}, PACKED | {"scale_factor": 1e-3}),
    "a fill on its end": (
        {"valid_range": np.int16([0, 1000])},
        {"dtype": "i2", "scale_factor": 1e-3, "_FillValue": 0},
    ),
    "packed floats": ({"valid_range": [1.0, 4.0]}, {"scale_factor": 1 / 3, "add_offset": -1 / 3}),
}


@pytest.mark.parametrize("kind", RANGES)
def test_an_analysis_in_place_stays_within_the_valid_range(tmp_path, kind):
    attrs, encoding = RANGES[kind]
    paths = written(tmp_path, ensemble(t=T, c=(FRACTION, attrs)), encoding={"c": encoding})
    result = dalib.analyse(paths, WARM, in_place=True)
    limits = result.diagnostics["limits"]["c"]
    assert limits["source"] == "valid_range" and limits["n_clipped"] > 0
    right = np.clip(kalman_mean(FRACTION, T[:, 2, 3], 288, 0.8), 0, 1)
    assert_allclose(read(paths, "c").mean(axis=0), right, atol=0.0051)
    lower, upper = attrs.get("valid_range", (0, 1))
    values = read(paths, "c", mask_and_scale=kind == "in physical units")
    assert lower <= float(values.min()) and float(values.max()) <= upper


def test_files_with_packings_of_their_own_each_hold_the_analysis(tmp_path):
    members = [ensemble(t=T, c=(FRACTION, ICE)).isel(member=i) for i in range(len(T))]
    for i, member in enumerate(members):
        member.c.encoding = PACKED | {"scale_factor": 1e-3 + 7e-5 * i, "add_offset": 0.3}
    dalib.analyse(paths := written(tmp_path, members), WARM, in_place=True)
    values = read(paths, "c")
    assert -1e-7 < values.min() < 0.003 and 0.997 < values.max() < 1 + 1e-7


def ice_as_grib(path, values, edition, packing):
    message = eccodes.codes_grib_new_from_samples(f"regular_ll_sfc_grib{edition}")
    keys = {"paramId": 31, "Nj": 6, "Ni": 7, "jScansPositively": 1, "bitsPerValue": 12}
    for word, axis, first, last in (("latitude", "j", 40, 41.25), ("longitude", "i", 10, 11.5)):
        keys[f"{word}OfFirstGridPointInDegrees"] = first
        keys[f"{word}OfLastGridPointInDegrees"] = last
        keys[f"{axis}DirectionIncrementInDegrees"] = 0.25
    for key, value in keys.items():
        eccodes.codes_set(message, key, value)
    eccodes.codes_set_values(message, values.ravel())
    eccodes.codes_set(message, "packingType", packing)
    path.write_bytes(eccodes.codes_get_message(message))
    eccodes.codes_release(message)
    return path


def grib_values(path):
    message = eccodes.codes_new_from_message(path.read_bytes())
    values = eccodes.codes_get_values(message)
    eccodes.codes_release(message)
    return values


@pytest.mark.parametrize(
    ("edition", "packing"), [(1, "grid_simple"), (2, "grid_simple"), (2, "grid_ccsds")]
)
def test_the_packing_of_grib_rounds_no_value_past_a_limit(tmp_path, edition, packing):
    ice = np.clip(np.linspace(0.5, 0.9, 7) + 0.07 * noise(), 0.41, 0.999)
    paths = [ice_as_grib(tmp_path / f"{i}.grib", m, edition, packing) for i, m in enumerate(ice)]
    request = {"observations": station(0.8, 0.07, "siconc"), "bounds": {"siconc": {"lower": 0.4}}}
    result = dalib.analyse(paths, **request)
    dalib.analyse(paths, **request, in_place=True)
    values = np.array([grib_values(path) for path in paths])
    assert values.min() >= 0.4 and values.max() <= 1 == np.max(result.analysis)
    assert_allclose(values.ravel(), np.ravel(result.analysis), atol=3e-4)


def test_a_dataset_that_xarray_has_unpacked_keeps_its_range(tmp_path):
    attrs, encoding = RANGES["packed"]
    ensemble(t=T, c=(FRACTION, attrs)).to_netcdf(tmp_path / "all.nc", encoding={"c": encoding})
    dataset = xr.load_dataset(tmp_path / "all.nc")
    members = dalib.analyse(dataset, WARM).analysis.c
    assert (members.min(), members.max()) == (0, 1)
    assert_array_equal(dataset.c.valid_range, [0, 1000])


def test_a_variable_without_limits_that_becomes_negative_is_named():
    message = warnings_of(both({})[0])["became_negative"]
    assert "'c'" in message and "'t'" not in message and "bounds" in message
    values = FRACTION.copy()
    values[0, 0, 0] = -0.1
    for result in (both({}, values)[0], both()[0]):
        assert "became_negative" not in warnings_of(result)


class Tiled(Destination):
    """It updates each block as another worker would, from a stored plan."""

    def takes_over(self, plan, metadata):
        plan, self.count = stored(plan.portable()), len(plan.blocks)
        writer, decision = ArrayWriter(plan.layout), plan.decision
        sums = [stored(Pipeline.resumed(plan, 1).update(decision, b, writer)) for b in plan.blocks]
        self.record, self.arrays = Pipeline.resumed(plan, 1).report(decision, sums), writer.arrays()
        return True


@pytest.mark.parametrize("more", [{}, {"bounds": None}], ids=["limits", "none"])
def test_tiles_give_the_same(tmp_path, more):
    t, fraction = T.copy(), FRACTION.copy()
    t[:, 4:, 5:], t[2, 0, 1], fraction[6] = -999, 9999, np.inf
    paths = written(tmp_path, ensemble(t=t, c=(fraction, ICE), rain=FRACTION))
    request = {"background": paths, "observations": WARM, "localization": {"radius": 300}}
    request |= more | {"failed_members": "drop"}
    whole, limits = dalib.analyse(**request), Limits.of_this_process()
    run_analysis(gather(request, limits), tiled := Tiled(), limits, 1, block_values=200)
    assert tiled.count > 3
    assert_allclose(tiled.arrays["analysis"], whole.analysis, atol=1e-12)
    for key in ("limits", "warnings"):
        assert tiled.record.document["diagnostics"][key] == whole.diagnostics[key]
    assert bool(whole.diagnostics["limits"]) != bool(more)


def test_inspect_shows_the_limits(tmp_path):
    done = assimd("inspect", *written(tmp_path, ensemble(t=T, c=(FRACTION, ICE))))
    assert "limits of c: lower 0, upper 1, from its standard_name" in done.stdout
