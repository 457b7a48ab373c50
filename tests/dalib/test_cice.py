"""CICE and Icepack: what is observed of the categories, and what the model accepts at a restart."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import dalib
from dalib.analysis.ties import AreaFractions

K, SHAPE, CATEGORIES = 10, (5, 4, 4), ("ncat", "nj", "ni")
LON, LAT = np.meshgrid(np.arange(10.0, 18, 2), np.arange(74.0, 78))
THICKNESS = np.array([0.3, 1.0, 1.9, 3.0, 4.5])[:, None, None]
AREAS = np.array([0.3, 0.3, 0.2, 0.1, 0.05])[:, None, None]
PUNY = 1e-11


def ice(area, thickness=THICKNESS, snow=0.1):
    """Return a restart file as CICE 6 writes it, with zeros where there is no ice or snow."""
    area = np.broadcast_to(area, SHAPE)
    fields = {"aicen": area, "vicen": area * thickness, "vsnon": area * snow}
    fields |= {"Tsfcn": np.where(area > 0, -15, -1.8), "qsno001": -1.2e8 * (area * snow > 0)}
    held = {
        "sice001": 2,
        "sice002": 4,
        "qice001": -3.3e8,
        "qice002": -3e8,
        "alvl": 0.7,
        "iage": 9e5,
    }
    fields |= {name: value * (area > 0) for name, value in held.items()}
    variables = {name: (CATEGORIES, np.array(values, float)) for name, values in fields.items()}
    flat = {"tlon": np.radians(LON), "tlat": np.radians(LAT), "uvel": area[0], "sst": -area[1]}
    variables |= {name: (("nj", "ni"), np.array(values)) for name, values in flat.items()}
    return xr.Dataset(variables, attrs={"istep1": 24, "myear": 2011, "mday": 2, "msec": 0})


def pack(number):
    """All categories have ice, and the concentration is about 0.6."""
    rng = np.random.default_rng(number)
    area = AREAS * (0.63 + 0.06 * rng.normal() + 0.02 * rng.normal(size=SHAPE))
    return ice(area, THICKNESS * (1 + 0.05 * rng.normal()), 0.1 + 0.01 * rng.normal())


def edge(number):
    """Members run from open water to full cover, and have empty categories and bare ice."""
    rng = np.random.default_rng(number)
    area = np.maximum(AREAS * (number / 6 - 0.2) + 0.06 * rng.normal(size=SHAPE), 0) * (number > 0)
    area /= np.maximum(area.sum(axis=0), 1)
    return ice(area, THICKNESS * rng.uniform(0.8, 1.2, SHAPE), 0.1 * (number % 2))


def table(variable="sea_ice_area_fraction", value=0.65, error=0.05, lon=12, lat=75, **more):
    row = {"lon": lon, "lat": lat, "value": value, "error_std": error}
    return pd.DataFrame({"variable": [variable], **row, **more})


@pytest.fixture
def analysed(tmp_path):
    def run(make, observed, **options):
        paths = [tmp_path / f"m{number}.nc" for number in range(K)]
        for number, path in enumerate(paths):
            make(number).to_netcdf(path)
        result = dalib.analyse(paths, observed, out=tmp_path / "out/{name}", **options)
        written = [tmp_path / "out" / path.name for path in paths]
        both = (xr.concat(map(xr.load_dataset, each), "member") for each in (paths, written))
        return *both, result

    return run


def concentration(members):
    return members.aicen.sum("ncat").isel(nj=1, ni=1).values


def assert_restartable(members):
    """These are Icepack's checks on its first step, for both thermodynamics."""
    members = members.astype(float)
    area, has_ice = members.aicen, members.aicen.values > PUNY
    # icepack_itd.F90: cleanup_itd, and zap_small_areas
    assert area.min() >= 0 and area.sum("ncat").max() <= 1 + PUNY
    assert_array_equal(members.vicen > 0, has_ice)
    assert members.vsnon.min() >= 0 and not members.vsnon.values[~has_ice].any()
    # icepack_therm_vertical.F90: init_vertical_profile
    has_snow = (members.vsnon > 1e-4 * area).values
    in_snow = (3.34e5 + members.qsno001.values[has_snow] / 330) / 2106
    assert ((in_snow >= -100) & (in_snow <= 1e-9)).all()
    for layer in (name[4:] for name in members if name.startswith("qice")):
        salinity, q = (members[name + layer].values[has_ice] for name in ("sice", "qice"))
        assert (salinity >= 0.1 - PUNY).all()
        melting = -0.054 * salinity  # calculate_Tin_from_qin in icepack_therm_shared.F90
        b = (4218 - 2106) * melting - q / 917 - 3.34e5
        in_ice = (-b - np.sqrt(b**2 - 4 * 2106 * 3.34e5 * melting)) / (2 * 2106)
        assert ((in_ice >= -100) & (in_ice <= melting)).all()
    assert members.Tsfcn.max() <= 0


@pytest.mark.parametrize(
    ("name", "units"),
    [("sea_ice_area_fraction", "1"), ("aice", "1"), ("ice_conc", "%"), ("SIC", "percent")],
)
def test_the_concentration_is_the_sum_and_gets_the_kalman_update(analysed, name, units):
    scale = 1 if units == "1" else 100
    before, after, _ = analysed(pack, table(name, 0.65 * scale, 0.05 * scale, units=units))
    prior = concentration(before)
    gain = prior.var(ddof=1) / (prior.var(ddof=1) + 0.05**2)
    assert concentration(after).mean() == pytest.approx(prior.mean() + gain * (0.65 - prior.mean()))
    rest = set(before) - {"aicen", "vicen", "vsnon"}
    xr.testing.assert_equal(after[sorted(rest)], before[sorted(rest)])


@pytest.mark.parametrize(
    ("name", "volume", "value"),
    [("sea_ice_thickness", "vicen", 1.3), ("snow_depth", "vsnon", 0.06)],
)
def test_a_thickness_is_volume_over_area_and_zero_without_ice(analysed, name, volume, value):
    before, _, result = analysed(edge, table(name, value, 0.1))
    volumes, areas = before[volume].values[:, :, 1, 1].sum(axis=1), concentration(before)
    each = [v / a if a else 0 for v, a in zip(volumes, areas, strict=True)]
    assert result.innovation == pytest.approx(value - np.mean(each))


def test_one_category_is_observed_only_with_select(analysed):
    with pytest.raises(dalib.InputError, match=r"option select.*observe sea_ice_area_fraction"):
        analysed(pack, table("aicen"))
    before, _, result = analysed(pack, table("aicen", 0.13), select={"ncat": 2})
    assert result.innovation == pytest.approx(0.13 - before.aicen[:, 2, 1, 1].mean().item())


@pytest.mark.parametrize("value", [0, 1])
@pytest.mark.parametrize(
    ("dtype", "options"),
    [("f4", {}), ("f8", {"localization": {"radius": 150}, "inflation": {"rtps": 1}})],
)
def test_the_model_can_restart_where_ice_appears_or_vanishes(analysed, dtype, value, options):
    def make(number):
        member = edge(number)
        member["aicen"] *= 1 - 1e-6
        return member.astype(dtype)

    before, after, _ = analysed(make, table(value=value, error=0.02), **options)
    assert_restartable(after)
    was, now = before.aicen.values > 0, after.aicen.values > 0
    assert (now & ~was if value else was & ~now).any()
    assert_array_equal(after.qice001.values[was == now], before.qice001.values[was == now])
    assert not after.qice001.values[~now].any() and (after.alvl.values[now & ~was] == 1).all()
    relative = (after.vicen / after.aicen / THICKNESS).values[now]
    assert relative.min() >= 0.4 * (1 - 1e-5) and relative.max() <= 2.4 * (1 + 1e-5)


@pytest.mark.parametrize("value", [0, 1])
def test_limits_keep_the_concentration_that_the_filter_gave(analysed, value):
    _, free, _ = analysed(edge, table(value=value, error=0.02), bounds=None)
    _, after, _ = analysed(edge, table(value=value, error=0.02))
    assert free.aicen.sum("ncat").max() > 1 if value else free.aicen.min() < 0
    assert_allclose(after.aicen.sum("ncat"), free.aicen.sum("ncat").clip(0, 1), atol=1e-10)


def test_tracers_that_are_named_are_analysed_and_still_suit_the_ice(analysed):
    names = ["aicen", "Tsfcn", "qsno001", "sice001", "sice002"]
    before, after, _ = analysed(edge, table(value=1, error=0.02), variables=names)
    assert_restartable(after)
    stays = ((before.aicen > 0) & (after.aicen > 0)).values
    assert (after.Tsfcn != before.Tsfcn).values[stays].any()


@pytest.mark.parametrize(
    ("area", "volume", "expected"),
    [
        (0.2, 0.5, (0.2, 0.5)),  # beyond the members' 1 to 2 m, as an observation may ask
        (0.2, 9.0, (0.2, 0.8)),
        (1e-6, 0.1, (1e-6, 2e-6)),
        (0.01, -0.1, (0.01, 0.01)),
        (-0.1, 0.1, (0, 0)),
    ],
)
def test_a_thickness_stays_near_those_of_the_members(area, volume, expected):
    background = [np.full((2, 1, 1), 0.2), np.reshape([0.2, 0.4], (2, 1, 1))]
    analysis = [np.full((2, 1, 1), value) for value in (area, volume)]
    with np.errstate(all="ignore"):
        restored = AreaFractions(("area", "volume"), "ncat").restored(analysis, background)
    assert [values[0].item() for values in restored] == pytest.approx(expected)


@pytest.mark.parametrize(
    "make",
    [
        lambda n: ice(np.eye(5)[n % 5][:, None, None] * (LAT > 74), THICKNESS * (1 + n / 50)),
        lambda n: ice(np.eye(5)[1][:, None, None] * (LAT > 74), THICKNESS * (1 + n / 50)),
        lambda n: ice((0.19 + n / 1e4 + LON / 1e5) * (n > 0), 1 + n / 100),
        lambda n: ice(0.19 + n / 1e4 + LON / 1e5, snow=0.1 * (n > 0)),
        lambda n: ice(0).assign(sst=lambda member: member.sst + 1 + n / 7),
    ],
    ids=["0 or 1", "the same in all", "one without ice", "one without snow", "none with ice"],
)
def test_areas_of_zero_or_one_are_no_mask_and_no_failure(analysed, make):
    before, after, result = analysed(make, table(value=0.5, error=0.3))
    assert result.innovation == pytest.approx(0.5 - concentration(before).mean())
    assert_restartable(after)


def without_positions(number):
    return pack(number).drop_vars(["tlon", "tlat"])


@pytest.mark.parametrize("dims", [("nj", "ni"), ("ny", "nx")])
@pytest.mark.parametrize(
    ("grid", "tolerance"),
    [
        ({"tlon": np.radians(LON), "tlat": np.radians(LAT)}, 1e-9),
        ({"TLON": LON, "TLAT": LAT}, 1e-9),
        ({"ulon": np.radians(LON + 1), "ulat": np.radians(LAT + 0.5)}, 1e-3),
    ],
    ids=["centres", "degrees", "corners"],
)
def test_positions_come_from_the_grid_file(analysed, tmp_path, dims, grid, tolerance):
    xr.Dataset({name: (dims, values) for name, values in grid.items()}).to_netcdf(tmp_path / "g.nc")
    before, _, result = analysed(without_positions, table(), grid=tmp_path / "g.nc")
    assert result.innovation == pytest.approx(0.65 - concentration(before).mean(), abs=tolerance)


def test_without_positions_the_grid_file_is_asked_for(analysed):
    with pytest.raises(dalib.InputError, match="as grid"):
        analysed(without_positions, table())


def test_the_zeros_on_land_are_not_read_as_open_water(analysed, tmp_path):
    def make(number):
        member = pack(number)
        return member.assign(
            {name: member[name] * (LON < 13) for name in ("aicen", "vicen", "vsnon")}
        )

    xr.Dataset({"kmt": (("nj", "ni"), 1.0 * (LON < 13))}).to_netcdf(tmp_path / "g.nc")
    before, _, result = analysed(make, table(lon=12.5), grid=tmp_path / "g.nc")
    assert result.innovation == pytest.approx(0.65 - concentration(before).mean(), abs=1e-3)


def test_a_member_of_another_day_is_refused(analysed):
    with pytest.raises(dalib.InputError, match=r"'m3\.nc' is of 'mday' = 1"):
        analysed(lambda n: pack(n).assign_attrs(mday=2 - (n == 3)), table())


def test_a_single_state_takes_ice_from_a_static_ensemble(tmp_path):
    paths = [tmp_path / f"m{number}.nc" for number in range(K)]
    for number, path in enumerate(paths):
        edge(number).to_netcdf(path)
    options = {"method": "enoi", "static_ensemble": paths, "out": tmp_path / "out/{name}"}
    dalib.analyse(paths[:1], table(value=0.8), **options)
    after = xr.load_dataset(tmp_path / "out/m0.nc")
    assert_restartable(after)
    prior = np.array([edge(number).aicen[:, 1, 1].sum() for number in range(K)])
    gain = prior.var(ddof=1) / (prior.var(ddof=1) + 0.05**2)
    assert after.aicen[:, 1, 1].sum() == pytest.approx(0.8 * gain)


def test_a_few_variables_of_all_members_in_one_file_will_do(tmp_path):
    members = xr.concat([edge(n)[["aicen", "vicen"]] for n in range(K)], "member")
    members.assign(edge(0)[["tlon", "tlat"]]).drop_attrs().to_netcdf(tmp_path / "all.nc")
    dalib.analyse(tmp_path / "all.nc", table(value=1, error=0.02), out=tmp_path / "out.nc")
    after = xr.load_dataset(tmp_path / "out.nc")
    assert after.aicen.min() >= 0 and after.aicen.sum("ncat").max() <= 1
    assert concentration(after).mean() > 0.98


def test_all_of_a_history_file_is_analysed(analysed):
    def history(number):
        member = pack(number).rename(ncat="nc")
        fields = {
            "aice": member.aicen.sum("nc"),
            "hi": member.vicen.sum("nc"),
            "aicen": member.aicen,
        }
        coords = {"TLON": (("nj", "ni"), LON, {"units": "degrees_east"})}
        return xr.Dataset(
            fields, coords | {"TLAT": (("nj", "ni"), LAT, {"units": "degrees_north"})}
        )

    before, after, result = analysed(history, table())
    assert result.innovation == pytest.approx(0.65 - before.aice[:, 1, 1].mean().item())
    assert (after.hi != before.hi).all()
    assert_allclose(after.aicen.sum("nc"), after.aice)


def test_ice_appears_in_the_open_water_of_a_real_restart(analysed, data):
    real = xr.load_dataset(data / "real/cice/cice.r.nc")

    def make(number):
        member, has_ice = real.copy(deep=True), edge(number).isel(nj=0)
        for name in member:
            source = name[:4] + "001" if name[:4] in ("sice", "qice", "qsno") else name
            if source in has_ice and "ncat" in member[name].dims:
                member[name] = has_ice[source]
        return real if number == 0 else member

    before, after, result = analysed(make, table(value=1, error=0.02, lon=0, lat=-0.5))
    assert result.innovation == pytest.approx(1 - before.aicen[:, :, 1].sum().item() / K)
    assert_restartable(after)
    assert after.aicen[0, :, 1].sum() > 0.9
    assert_allclose(after.sice008[0, 0, 1], real.sice008[0, 3])  # the model's own profile
