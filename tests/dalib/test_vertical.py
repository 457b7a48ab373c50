import numpy as np
import pytest
import xarray as xr
from cf_xarray.parametric import TRANSFORM_FROM_STDNAME
from numpy.testing import assert_allclose

import dalib
from tests.support.cases import warning_codes
from tests.support.grids import EAST, NORTH, OFFSETS, equivalents, members

MAP = {"lat": ("lat", [10.0, 11], NORTH), "lon": ("lon", [20.0, 21, 22], EAST)}
FLAT, SOLID = ("lat", "lon"), ("lev", "lat", "lon")
AT = {"lon": 21, "lat": 10}


def column(levels, values, name="lev", **attrs):
    field = members(np.multiply.outer(values, np.ones((2, 3))), (name, *FLAT))
    return xr.Dataset({"T": field}, MAP | {name: (name, np.array(levels, float), attrs)})


def sigma_model(spread=0.0):
    terms = {"formula_terms": "a: a b: b p0: p0 ps: ps", "units": "hPa", "positive": "down"}
    dataset = column([500, 700, 1000], [250, 255, 260], **terms)
    dataset.lev.attrs["standard_name"] = "atmosphere_hybrid_sigma_pressure_coordinate"
    ps = members(np.full((2, 3), 7e4), FLAT, spread, units="Pa")
    return dataset.assign(a=("lev", np.zeros(3)), b=("lev", [0.5, 0.7, 1]), p0=1e5, ps=ps)


def of_T(dataset, cells, **options):
    found, result = equivalents(dataset, {"variable": "T"} | AT | cells, **options)
    return found, result.obs_status.tolist(), result


@pytest.mark.parametrize("header", ["pressure (hPa)", "pressure", "level"])
def test_hybrid_levels_are_not_the_pressures_that_label_them(header):
    found, status, _ = of_T(sigma_model(), {header: [700, 490, 720, 300]})
    assert_allclose(found[:2], [260, 255])
    assert status == [0, 0, 3, 3]


def test_each_member_is_read_on_its_own_levels():
    dataset = sigma_model(spread=8000)
    own = [
        np.interp(np.log(5e4), np.log(ps * np.array([0.5, 0.7, 1])), np.array([250, 255, 260]) + dT)
        for ps, dT in zip(7e4 + 8000 * OFFSETS, OFFSETS, strict=True)
    ]
    found, _, result = of_T(dataset, {"pressure (hPa)": 500, "value": 254.0})
    assert found == pytest.approx(np.mean(own))
    gain = np.cov(8000 * OFFSETS, own)[0, 1] / (np.var(own, ddof=1) + 1)
    assert_allclose(result.increment.ps, gain * (254 - np.mean(own)))


@pytest.mark.parametrize("options", [{"method": "mlef"}, {"inflation": {"additive": 0.1}}])
def test_what_needs_a_linear_h_gets_the_means_levels_and_a_warning(options):
    found, _, result = of_T(sigma_model(spread=8000), {"pressure (hPa)": 490}, **options)
    assert found == pytest.approx(255)
    assert "mean_levels" in warning_codes(result.diagnostics)


@pytest.mark.parametrize("fill", [-999.0, 1e20])
def test_a_fill_that_the_file_does_not_declare_is_no_value_on_own_levels_either(fill):
    dataset = sigma_model(spread=100)
    dataset["T"][..., 0] = fill
    found = of_T(dataset, {"lon": 20.5, "pressure (hPa)": 490}, fill_value=-999)[0]
    assert found == pytest.approx(255, abs=0.01)


def terms_of(standard_name):
    rng, s = np.random.default_rng(0), np.array([-0.1, -0.3, -0.6, -0.9])

    def surface(low, high, units, standard=""):
        return xr.DataArray(
            rng.uniform(low, high, (2, 3)),
            dims=FLAT,
            attrs={"units": units, "standard_name": standard},
        )

    def along(values, units="1", standard=""):
        return xr.DataArray(values, dims="lev", attrs={"units": units, "standard_name": standard})

    def number(value, units="m", standard=""):
        return xr.DataArray(value, attrs={"units": units, "standard_name": standard})

    ps, orog = surface(8e4, 1e5, "Pa"), surface(0, 900, "m", "surface_altitude")
    sea = {
        "eta": surface(-1, 1, "m", "sea_surface_height_above_geoid"),
        "depth": surface(300, 900, "m", "sea_floor_depth_below_geoid"),
    }
    stretched = sea | {"s": along(s), "depth_c": number(20.0)}
    return {
        "atmosphere_ln_pressure_coordinate": {"p0": number(1e5, "Pa"), "lev": along(-s)},
        "atmosphere_sigma_coordinate": {"sigma": along(-s), "ps": ps, "ptop": number(5e3, "Pa")},
        "atmosphere_hybrid_sigma_pressure_coordinate": {
            "ap": along(1e3 + 0 * s, "Pa"),
            "b": along(-s),
            "ps": ps,
        },
        "atmosphere_hybrid_height_coordinate": {
            "a": along(-9e3 * s, "m"),
            "b": along(1 + s),
            "orog": orog,
        },
        "atmosphere_sleve_coordinate": {
            "a": along(-s),
            "b1": along(1 + s),
            "b2": along((1 + s) ** 3),
            "ztop": number(2e4, "m", "altitude_at_top_of_atmosphere_model"),
            "zsurf1": orog,
            "zsurf2": surface(-50, 50, "m"),
        },
        "ocean_sigma_coordinate": sea | {"sigma": along(s)},
        "ocean_s_coordinate": stretched | {"a": number(4.0, "1"), "b": number(0.5, "1")},
        "ocean_s_coordinate_g1": stretched | {"c": along(-(s**2))},
        "ocean_s_coordinate_g2": stretched | {"c": along(-(s**2))},
        "ocean_sigma_z_coordinate": sea
        | {
            "sigma": along([-0.25, -0.75, np.nan, np.nan]),
            "depth_c": number(50.0),
            "nsigma": number(2, "1"),
            "zlev": along([np.nan, np.nan, -100, -250], "m", "altitude"),
        },
        "ocean_double_sigma_coordinate": {
            "sigma": along([0.25, 0.75, 1.25, 1.75]),
            "depth": sea["depth"],
            "z1": number(40.0),
            "z2": number(120.0),
            "a": number(0.1, "1"),
            "href": number(500.0),
            "k_c": number(2, "1"),
        },
    }[standard_name]


def levels_by_another_way(standard_name, terms):
    """cf_xarray 0.11 misplaces a bracket in two of the formulas. Those follow ROMS's own manual."""
    t = {name: value.variable for name, value in terms.items()}
    if standard_name == "ocean_s_coordinate":
        surface = np.sinh(4 * t["s"]) / np.sinh(4)
        floor = (np.tanh(4 * (t["s"] + 0.5)) - np.tanh(2)) / (2 * np.tanh(2))
        return t["eta"] * (1 + t["s"]) + 20 * t["s"] + (t["depth"] - 20) * (surface + floor) / 2
    if standard_name == "ocean_s_coordinate_g1":
        at_rest = 20 * (t["s"] - t["c"]) + t["depth"] * t["c"]
        return at_rest + t["eta"] * (t["depth"] + at_rest) / t["depth"]
    if "k_c" in terms:
        terms = terms | {"sigma": terms["sigma"].assign_coords(k=("lev", [1, 2, 3, 4]))}
    return TRANSFORM_FROM_STDNAME[standard_name].from_terms(terms).decode().variable


@pytest.mark.parametrize("standard_name", TRANSFORM_FROM_STDNAME)
def test_each_parametric_coordinate_of_cf(standard_name):
    terms = terms_of(standard_name)
    levels = levels_by_another_way(standard_name, terms).set_dims({"lev": 4, "lat": 2, "lon": 3})
    is_sea, is_pressure = "ocean" in standard_name, "p0" in terms or "ps" in terms
    header = "depth (m)" if is_sea else "pressure (Pa)" if is_pressure else "altitude (m)"
    formula = " ".join(f"{term}: the_{term}" for term in terms)
    dataset = column(range(4), [0, 1, 2, 3], standard_name=standard_name, formula_terms=formula)
    dataset = dataset.assign({f"the_{term}": value for term, value in terms.items()})
    at = np.abs(levels.values[:, 0, 1])
    between = np.sqrt(at[1] * at[2]) if is_pressure else (at[1] + at[2]) / 2
    found, status, _ = of_T(dataset, {header: [*at, between]})
    assert status == [0] * 5
    assert_allclose(found, [0, 1, 2, 3, 1.5], atol=1e-9)


@pytest.mark.parametrize(
    ("name", "attrs", "header", "sign"),
    [
        ("p", {"standard_name": "air_pressure", "units": "hPa"}, "pressure (hPa)", 1),
        ("zg", {"standard_name": "geopotential_height", "units": "m"}, "altitude", 1),
        ("agl", {"standard_name": "height", "units": "m"}, "height (m)", 1),
        ("depth", {"units": "m"}, "depth (m)", 1),
        ("depth", {"units": "m", "positive": "up"}, "depth (m)", -1),
    ],
)
def test_levels_from_a_field_of_their_own(name, attrs, header, sign):
    levels = np.multiply.outer([100, 200, 400], [[1, 2, 3], [1, 1, 1]])
    dataset = column([1, 2, 3], [5, 6, 7]).drop_vars("lev")
    dataset[name] = (SOLID, sign * 1.0 * levels, attrs)
    found, status, _ = of_T(dataset, {header: [200, 800, 1000]})
    assert (found[:2].tolist(), status) == (pytest.approx([5, 7]), [0, 0, 3])


@pytest.mark.parametrize(
    ("dataset", "table", "words"),
    [
        (column(range(1, 138), range(137)), {"pressure (hPa)": 100}, "another kind of coordinate"),
        (column(range(1, 138), range(137)), {"pressure": 100}, "another kind of coordinate"),
        (column([850, 500], [1, 2]), {"level (hPa)": 850}, "attributes"),
        (sigma_model().drop_vars("ps"), {"pressure (hPa)": 700}, "'ps', which the file lacks"),
        (
            column([5, 9], [1, 2], units="hPa", long_name="hybrid level"),
            {"level": 5},
            "no formula_terms",
        ),
        (sigma_model(), {"altitude (m)": 700}, "can be observed at pressure"),
        (
            column([9, 90], [1, 2], units="m", standard_name="height"),
            {"altitude": 20},
            "observed at height",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_levels_that_cannot_be_compared_are_refused(dataset, table, words):
    with pytest.raises(dalib.InputError, match=words):
        of_T(dataset, table)


def test_model_levels_are_there_for_whoever_asks():
    assert of_T(column([1, 2, 3], [5, 6, 7]), {"level": 2.5})[0] == pytest.approx(6.5)
    assert of_T(sigma_model(), {"level": 700}, table={"level_kind": "level"})[0] == pytest.approx(
        255
    )


@pytest.mark.parametrize(
    ("levels", "positive", "warns"),
    [
        ([0, -10, -20], "up", False),
        ([0, 10, 20], "up", True),
        ([0, -10, -20], "down", True),
        ([0, 10, 20], "down", False),
    ],
)
@pytest.mark.parametrize("name", ["z", "depth"])
def test_the_values_of_an_axis_tell_which_way_it_points(name, levels, positive, warns):
    dataset = column(levels, [1, 2, 3], name, units="m", positive=positive)
    found, status, result = of_T(dataset, {"depth": [10, -10]})
    assert (found[0], status) == (2, [0, 3])
    assert ("depth_direction" in warning_codes(result.diagnostics)) == warns


def test_the_surface_and_just_beyond_the_last_level():
    sea = column([0.5, 1.5, 10, 30], [1, 2, 3, 4], units="m", positive="down")
    found, status, _ = of_T(sea, {"depth": [0, 35, 45, -3]})
    assert (found[:2].tolist(), status) == ([1, 4], [0, 0, 3, 3])
    air = column([1000, 850], [1, 2], units="hPa")
    assert of_T(air, {"pressure": [1010, 1040]})[1] == [0, 3]
    air["sp"] = (
        FLAT,
        np.full((2, 3), 9e4),
        {"units": "Pa", "standard_name": "surface_air_pressure"},
    )
    assert of_T(air, {"pressure": [890, 950]})[1] == [0, 3]


def test_below_the_sea_floor():
    sea = column([5, 15, 25], [1, 2, 3], units="m", positive="down")
    sea["T"][:, 2, :, :2] = np.nan
    sea["T"][:, :, :, 2] += 10
    found, status, _ = of_T(sea, {"lon": [21, 21, 21.5], "depth": [17, 24, 20]})
    assert status == [0, 5, 0]
    assert_allclose(found[[0, 2]], [2, (7 + 13) / 2])


def test_a_variable_at_two_metres_takes_a_station_at_any_altitude():
    height = ((), 2.0, {"units": "m", "standard_name": "height", "positive": "up"})
    dataset = xr.Dataset({"T": members(np.full((2, 3), 280), FLAT)}, MAP | {"height": height})
    assert of_T(dataset, {"altitude": [3, 1640]})[1] == [0, 0]
    assert of_T(dataset, {"height": [1.5, 1640]})[1] == [0, 3]
    dataset["orog"] = (
        FLAT,
        np.full((2, 3), 1500.0),
        {"units": "m", "standard_name": "surface_altitude"},
    )
    assert of_T(dataset, {"altitude": [1400, 1640, 5000]})[1] == [0, 0, 3]


def test_pressure_in_the_sea():
    """UNESCO's check value (Fofonoff and Millard 1983): 10,000 dbar at 30 degrees is 9712.653 m."""
    by_depth = column([0, 11000], [0, 11000], units="m", positive="down").assign_coords(
        lat=[30, 31]
    )
    assert of_T(by_depth, {"lat": 30, "pressure (dbar)": 1e4})[0] == pytest.approx(9712.65, abs=1.5)
    by_pressure = by_depth.assign_coords(lev=("lev", [0.0, 11000], {"units": "dbar"}))
    assert of_T(by_pressure, {"lat": 30, "depth (m)": 9712.65})[0] == pytest.approx(1e4, abs=1.5)


def over_a_mountain():
    dataset = sigma_model(spread=1)
    dataset["ps"] += xr.DataArray([3e4, 0, 0], dims="lon")
    return dataset.assign(T2=members(np.full((2, 3), 280), FLAT))


@pytest.mark.parametrize(
    "options",
    [
        {"vertical_radius": 120},
        {"vertical_radius": 12000, "vertical_units": "Pa"},
        {"vertical_radius": 0.25, "vertical_scale": "log"},
    ],
)
def test_vertical_localization_follows_the_terrain_with_surface_variables_at_the_ground(options):
    options = dict(options)
    options["localization"] = {"radius": 900, "vertical_radius": options.pop("vertical_radius")}

    def moved(table):
        increment = equivalents(over_a_mountain(), AT | table, **options)[1].increment.isel(lat=0)
        return (increment["T"].values != 0).T.tolist(), (increment.T2.values != 0).tolist()

    # The levels are at 500, 700 and 1000 hPa in the valley, and at 350, 490 and 700 on the mountain.
    valley, mountain = [True, False, False], [False, True, False]
    assert moved({"variable": "T", "pressure (hPa)": 500}) == (
        [valley, mountain, mountain],
        [False] * 3,
    )
    valley, mountain = [False, True, False], [False, False, True]
    at_the_ground = moved({"variable": "T2", "pressure (hPa)": np.nan})
    assert at_the_ground == ([valley, mountain, mountain], [False, True, True])


def test_surface_variables_may_be_reached_from_all_levels():
    local = {"radius": 900, "vertical_radius": 120}
    options = {"localization": local, "surface_variables": "at_all_levels"}
    result = of_T(over_a_mountain(), {"pressure (hPa)": 500}, **options)[2]
    assert result.increment.T2.all()
    described = result.provenance["coordinates"]["localization"]["vertical_radius"]
    assert described == "pressure, in hPa; surface variables at all levels"


def test_an_observation_in_one_coordinate_is_localized_in_another():
    dataset = over_a_mountain()
    altitudes = np.multiply.outer([8000.0, 5500, 3000], np.ones((2, 3)))
    dataset["zg"] = (SOLID, altitudes, {"standard_name": "geopotential_height", "units": "m"})
    local = {"localization": {"radius": 900, "vertical_radius": 120}, "vertical_units": "hPa"}
    by_pressure = of_T(dataset, {"pressure (hPa)": 490}, **local)[2]
    by_altitude = of_T(dataset, {"altitude (m)": 5500}, vertical_coordinate="pressure", **local)[2]
    assert_allclose(by_altitude.increment["T"], by_pressure.increment["T"], rtol=1e-3)
