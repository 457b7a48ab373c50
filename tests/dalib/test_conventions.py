import textwrap

import numpy as np
import pyproj
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import dalib
from assimd.cli.local import run_locally
from tests.support.cases import warning_codes
from tests.support.command import assimd_process
from tests.support.grids import (
    EAST,
    GRIDS,
    NORTH,
    angles,
    equivalents,
    km,
    members,
    smooth,
    vectors,
)

MASS = ("bottom_top", "south_north", "west_east")
STATION = {"lon": -78.3, "lat": 41.2}


def wrf(projection, south=False, with_angles=False):
    """A wind of 10 m/s from the west and 5 from the south, on a grid that is turned by some 12 degrees."""
    sign = -1 if south else 1
    attrs = {
        "MAP_PROJ": projection,
        "TRUELAT1": sign * 30.0,
        "TRUELAT2": sign * 60.0,
        "STAND_LON": -95.0,
    }
    plane = pyproj.Proj(proj="lcc", lat_1=sign * 30, lat_2=sign * 60, lon_0=-95, R=6370e3)
    if projection == 2:
        plane = pyproj.Proj(proj="stere", lat_0=sign * 90, lat_ts=sign * 30, lon_0=-95, R=6370e3)
    x0, y0 = plane(STATION["lon"], sign * STATION["lat"])
    centres, edges = 2e4 * (np.arange(8) - 3.3), 2e4 * (np.arange(9) - 3.8)
    variables = {}
    for suffix, x, y, dims in (
        ("", centres, centres, MASS[1:]),
        ("_U", edges, centres, ("south_north", "west_east_stag")),
        ("_V", centres, edges, ("south_north_stag", "west_east")),
    ):
        x, y = np.meshgrid(x0 + x, y0 + y)
        lon, lat = plane(x, y, inverse=True)
        bearing = np.radians(
            pyproj.Geod(a=6370e3, f=0).inv(lon, lat, *plane(x + 10, y, inverse=True))[0]
        )
        cosine, sine = np.sin(bearing), np.cos(bearing)
        variables |= {f"XLONG{suffix}": (dims, lon), f"XLAT{suffix}": (dims, lat)}
        if suffix:
            wind = 10 * cosine + 5 * sine if suffix == "_U" else 5 * cosine - 10 * sine
            variables[suffix[1]] = members([wind] * 3, (MASS[0], *dims), 0.01, units="m s-1")
        elif with_angles:
            variables |= {"COSALPHA": (dims, cosine), "SINALPHA": (dims, sine)}
            attrs = {"MAP_PROJ": 6, "POLE_LAT": 40.0}

    def profile(values):
        return np.multiply.outer(values, np.ones((8, 8)))

    interfaces = ("bottom_top_stag", *MASS[1:])
    return xr.Dataset(variables | {
        "T": members(profile([0, 5, 10]), MASS, 0.01, units="K"),
        "QVAPOR": members(profile([0.01, 0.005, 0.001]), MASS, 1e-5),
        "P": members(profile([100, 0, -100]), MASS, 1),
        "PB": (MASS, profile([94900, 85000, 70100])),
        "PH": members(profile([0, 0, 0, 0]), interfaces, 0.1),
        "PHB": (interfaces, 9.81 * profile([200, 1000, 2000, 4000])),
        "HGT": (MASS[1:], profile(200.0), {"units": "m"}),
        "U_BASE": members([1, 2, 3], MASS[:1]),
    }, attrs=attrs)  # fmt: skip


@pytest.mark.parametrize(
    "kind",
    [(1,), (1, True), (2,), (2, True), (1, False, True)],
    ids=["lambert", "lambert south", "polar", "polar south", "angles"],
)
def test_wrf_gives_true_winds(kind):
    table = STATION | {
        "variable": ["eastward_wind", "northward_wind", "wind_speed", "U"],
        "pressure (hPa)": 800,
    }
    table["lat"] *= -1 if kind[1:2] == (True,) else 1
    found, result = equivalents(wrf(*kind), table, allow=["observed_as_stored"])
    assert_allclose(found[:3], [10, 5, np.hypot(10, 5)], atol=2e-3)
    assert abs(found[3] - 10) > 0.5
    assert "observed_as_stored" in warning_codes(result.diagnostics)


def test_wrf_gives_temperature_humidity_and_height_in_any_vertical_coordinate():
    names = ["air_temperature", "specific_humidity", "relative_humidity", "geopotential_height"]
    temperature = 305 * 0.85**0.2857
    # By Tetens's formula, the saturated air of 18.0 C holds 20.65 hPa of vapour.
    right = [temperature, 0.005 / 1.005, 100 * (850 * 0.005 / 0.627) / 20.65, 1500]
    for level in ({"pressure (hPa)": 850}, {"altitude": 1500}, {"height (km)": 1.3}):
        found, result = equivalents(wrf(1), STATION | {"variable": names} | level)
        assert_allclose(found, right, rtol=2e-3)
    assert result.diagnostics["variables"]["air_temperature"]["n_obs_used"] == 1


def test_wrf_4_has_a_moist_potential_temperature_as_its_state():
    dataset = wrf(1)
    dataset["THM"] = (dataset["T"] + 300) * (1 + 461.6 / 287 * dataset.QVAPOR) - 300
    sounding = STATION | {"variable": "air_temperature", "pressure (hPa)": 850}
    options = {"variables": ["T", "U"]}
    found, result = equivalents(dataset.assign(T=dataset["T"] * 0), sounding, **options)
    assert found == pytest.approx(equivalents(wrf(1), sounding)[0])
    assert "variables_added" in warning_codes(result.diagnostics)
    assert "THM" in result.diagnostics["variables"]


def test_derived_observations_give_the_same_in_blocks(tmp_path, monkeypatch):
    wrf(1).to_netcdf(tmp_path / "wrf.nc")
    rows = ["air_temperature,-78.3,41.2,850,292,1", "wind_speed,-78,41,750,9,1", "U,0,0,850,9,1"]
    (tmp_path / "s.csv").write_text(
        "\n".join(["variable,lon,lat,pressure (hPa),value,error_std", *rows])
    )
    request = {
        "background": tmp_path / "wrf.nc",
        "observations": tmp_path / "s.csv",
        "localization": {"radius": 90, "vertical_radius": 300},
        "vertical_units": "hPa",
        "table": {"variables": {"U": "U"}},
    }
    whole = run_locally("analysis", request).record
    monkeypatch.setenv("ASSIMD_TILE_VALUES", "1000")
    split = run_locally("analysis", request).record
    assert split.document["diagnostics"]["method"]["tiles"] > 2
    assert split.arrays["obs_status"].tolist() == [0, 0, 3]
    for name in ("analysis", "residual"):
        assert_allclose(np.asarray(split.arrays[name]), whole.arrays[name], atol=1e-9)


def test_a_sounding_moves_the_variables_of_wrf_that_it_may():
    table = STATION | {
        "variable": "air_temperature",
        "altitude": [1500, 100],
        "value": 292.0,
        "error_std": 0.01,
    }
    local = {"radius": 60, "vertical_radius": 800, "variables": {"air_temperature": ["T", "U"]}}
    dataset = wrf(1)
    _, result = equivalents(dataset, table, localization=local, vertical_units="m")
    assert result.obs_status.tolist() == [0, 3]
    for name, suffix in (("T", ""), ("U", "_U")):
        near = km(dataset[f"XLONG{suffix}"], dataset[f"XLAT{suffix}"], *STATION.values()) < 60
        assert ((result.increment[name].values != 0) == [0 * near, near, 0 * near]).all()
    assert not result.increment.V.any()
    xr.testing.assert_identical(result.analysis.U_BASE, dataset.U_BASE)
    assert "not_analysed" in warning_codes(result.diagnostics)


def test_what_wrf_cannot_serve_is_said():
    sounding = STATION | {"variable": "air_temperature", "pressure (hPa)": 850}
    with pytest.raises(dalib.InputError, match="'mlef' needs a linear H"):
        equivalents(wrf(1), sounding, method="mlef")
    with pytest.raises(dalib.InputError, match="not clear what that measures"):
        equivalents(wrf(1), STATION | {"variable": "U", "level": 850})
    with pytest.raises(dalib.InputError, match="P and PB"):
        equivalents(wrf(1).drop_vars(["PB", "PHB"]), sounding | {"variable": "U"})
    with pytest.raises(dalib.InputError, match="potential temperature less 300"):
        equivalents(wrf(1), sounding | {"variable": "T"})


def test_roms_levels_are_the_models_own_also_without_cf_attributes_and_on_u_points(data):
    files = [
        xr.load_dataset(path, decode_cf=False) for path in sorted(data.glob("real/roms/roms_m*"))
    ]
    mean = (sum(file.z_rho for file in files) / 4).variable
    at_u = ((mean[:, :, :-1] + mean[:, :, 1:]) / 2).values
    for i, file in enumerate(files):
        file = files[i] = file.isel(xi_u=slice(19))
        file.s_rho.attrs = {}
        file["u"] = (("s_rho", "eta_u", "xi_u"), at_u + i - 1.5)
        file["mask_u"] = (("eta_u", "xi_u"), np.ones((20, 19)) * (np.arange(19) != 9))
    with pytest.raises(dalib.InputError, match="a height above ground, an altitude or a depth"):
        equivalents(files, {"variable": "u", "lon": -129, "lat": 35, "z": -0.5})
    lon, lat = files[0].lon_u.values[5, [3, 3, 9]], files[0].lat_u.values[5, 3]
    table = {"variable": "u", "lon": lon, "lat": lat, "depth (m)": [30, 2500, 30]}
    found, result = equivalents(files, table, localization={"radius": 200, "vertical_radius": 50})
    assert result.obs_status.tolist() == [0, 0, 5]
    assert_allclose(found[:2], [-30, -2500], atol=0.02)
    assert (
        result.analysis.u.values[..., 9] == np.add.outer(np.arange(4), at_u[..., 9]) - 1.5
    ).all()
    assert not np.nan_to_num(result.increment.u.values)[(at_u < -81) & (at_u > -2449)].any()


def tripolar_ocean():
    grid = GRIDS["tripolar"](np.random.default_rng(0))
    return grid.lon, grid.lat, smooth(grid.lon, grid.lat) + 50


def test_a_mom6_restart_needs_its_static_file_and_has_its_own_depths():
    lon, lat, field = tripolar_ocean()
    x, y, solid = np.arange(120) * 3.0, np.linspace(10, 89, 40), ("Layer", "lath", "lonh")
    thickness = np.multiply.outer([10, 30, 1e-10], np.ones_like(lon))
    restart = xr.Dataset(
        {
            "Temp": members([field, field - 8, field - 99], solid),
            "h": members(thickness, solid, 0, units="m"),
        },
        {
            "lonh": ("lonh", x, EAST),
            "lath": ("lath", y, NORTH),
            "Layer": ("Layer", [1020.0, 1025, 1030]),
        },
    )
    positions = {"geolon": (("yh", "xh"), lon), "geolat": (("yh", "xh"), lat)}
    static = xr.Dataset(positions, {"xh": x, "yh": y, "xq": x + 1.5})
    table = {"variable": "Temp", "lon": 40, "lat": 80, "depth": [15, 40, 45]}
    with pytest.raises(dalib.InputError, match="only nominal"):
        equivalents(restart, table)
    found, result = equivalents(restart, table, grid=static, localization={"radius": 900})
    assert (result.obs_status.tolist(), result.provenance["coordinates"]["convention"]) == (
        [0, 0, 3],
        "mom6",
    )
    assert_allclose(found[:2], smooth(40, 80) + np.array([46, 42]), atol=0.02)


@pytest.mark.parametrize("with_mesh", [False, True])
def test_a_nemo_restart_has_zeros_for_land_and_its_currents_between_the_points(with_mesh):
    lon, lat = np.meshgrid(np.arange(6.0), 40 + np.arange(5.0))
    lon, solid, wet = lon + 0.1 * lat, ("z", "y", "x"), np.ones((2, 5, 6))
    wet[:, 2, 3] = 0
    restart = xr.Dataset(
        {
            "nav_lon": (solid[1:], lon),
            "nav_lat": (solid[1:], lat),
            "nav_lev": ("z", [1.0, 9.0]),
            "tn": members(15 * wet, solid) * wet,
            "sshn": members(wet[0], solid[1:]) * wet[0],
            "un": members([lon + 0.5] * 2, solid),
        }
    )
    mesh = xr.Dataset({
        "glamt": (solid[1:], lon), "gphit": (solid[1:], lat), "tmask": (solid, wet.astype("i1")),
        "glamu": (solid[1:], lon + 0.5), "gphiu": (solid[1:], lat),
    }).expand_dims(t=1)  # fmt: skip
    table = {"variable": ["tn", "sshn", "un"], "lon": 6.8, "lat": 41.8, "depth": [5, np.nan, 5]}
    found, result = equivalents(
        restart, table, grid=mesh if with_mesh else None, inflation={"additive": 1}
    )
    assert_allclose(found, [15, 1, 6.8 if with_mesh else 7.3])
    assert (result.analysis.tn.values[:, :, 2, 3] == 0).all()
    assert (
        any("un: placed at nav_lon" in r for r in result.provenance["coordinates"]["remarks"])
        != with_mesh
    )


def test_mpas_has_pressure_height_and_temperature_on_cells_and_edges():
    grid = GRIDS["global mesh with its triangles"](np.random.default_rng(0))
    solid, ones = ("nCells", "nVertLevels"), np.ones((6000, 1))
    edges = grid.coordinates["cellsOnVertex"][1][:, :2] - 1
    edge_lon, edge_lat = angles(vectors(grid.lon, grid.lat)[edges].sum(axis=1))
    dataset = xr.Dataset(
        grid.coordinates
        | {
            "lonEdge": ("nEdges", np.radians(edge_lon)),
            "latEdge": ("nEdges", np.radians(edge_lat)),
            "theta": members(ones * [300, 310], solid, 0.01),
            "pressure_base": (solid, ones * [9e4, 7e4]),
            "pressure_p": members(ones * [0, 0], solid),
            "zgrid": (("nCells", "nVertLevelsP1"), ones * [100, 1900, 4100]),
            "u": members(np.ones((len(edges), 1)) * [4, 8], ("nEdges", "nVertLevels")),
        }
    )
    table = {"variable": ["air_temperature", "u"], "lon": 10, "lat": 50, "height": [2900, 1900]}
    found, _ = equivalents(
        dataset,
        table,
        localization={"radius": 900, "vertical_radius": 1500},
        vertical_units="m",
        table={"variables": {"u": "u"}},
    )
    assert_allclose(found, [310 * 0.7 ** (2 / 7), 6], rtol=1e-6)


def test_fesom_asks_for_its_mesh_and_reads_no_value_below_the_floor(data):
    files = sorted(data.glob("real/fesom/fesom_m*"))
    table = {"lon": -40, "lat": 30, "depth": [100, 1000]}
    with pytest.raises(dalib.InputError, match=r"fesom\.mesh\.diag\.nc"):
        equivalents(files, table)
    mesh = xr.load_dataset(data / "real/fesom/fesom.mesh.diag.nc")
    found = equivalents(files, table, grid=mesh)[0]
    mean = sum(xr.load_dataset(path).temp[0] for path in files) / 3
    around = np.argsort(km(mesh.lon, mesh.lat, -40, 30))[:4]
    for value, depth in zip(found, table["depth"], strict=True):
        corners = mean.isel(nod2=around).interp(nz1=depth)
        assert corners.min() < value < corners.max()
    shallow = mesh.assign(nlevels_nod2D=("nod2", np.full(3140, 20)))
    assert equivalents(files, table, grid=shallow)[1].obs_status.tolist() == [0, 5]


def test_cam_says_what_it_took_for_granted_and_wants_the_units_of_a_pressure(data):
    files, folder = sorted(data.glob("real/cam/cam_m*")), data / "real/cam"
    with pytest.raises(dalib.InputError, match=r"line 2.*units are not stated"):
        dalib.analyse(files, folder / "cam_sondes.csv")
    result = dalib.analyse(files, folder / "cam_sondes.csv", table={"level_units": "hPa"})
    understood = result.provenance["coordinates"]
    assert (list(understood["variables"]), understood["carried"]) == (["T", "PS"], ["hyam", "hybm"])
    assert "P0" in understood["remarks"][0]


def test_a_lab_adds_a_convention_through_an_entry_point(tmp_path, monkeypatch):
    (tmp_path / "lake.py").write_text(textwrap.dedent("""
        import dalib

        class Lake(dalib.Convention):
            name = "lake"

            def recognises(self, file):
                return file.attrs.get("model") == "lake"

            def explain(self, file):
                file.place("lam", "phi", radians=True)
                file.derive("fahrenheit", "degF", "c", {"c": file.formula(lambda c: 1.8 * c + 32, "c")})
    """))  # fmt: skip
    (about := tmp_path / "lake-1.0.dist-info").mkdir()
    (about / "METADATA").write_text("Metadata-Version: 2.1\nName: lake\nVersion: 1.0\n")
    (about / "entry_points.txt").write_text(
        "[assimd.conventions]\nlake = lake:Lake\nbroken = lake:Sea\n"
    )
    positions = {"lam": ("i", np.radians([8, 9])), "phi": ("j", np.radians([47, 48]))}
    xr.Dataset(positions | {"c": members([[0, 20]] * 2, "ji")}, attrs={"model": "lake"}).to_netcdf(
        tmp_path / "l.nc"
    )
    (tmp_path / "b.csv").write_text("variable,lon,lat,value,error_std\nfahrenheit,8.5,47.5,51,1\n")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    done = assimd_process("analyse", "l.nc", "b.csv", "--local", "-o", "out.npz", cwd=tmp_path)
    assert "'broken' was not loaded" in done.stderr
    assert np.load(tmp_path / "out.npz")["innovation"] == pytest.approx(1)


@pytest.mark.parametrize(
    ("name", "advice"), [("T", "air_temperature"), ("t", "air_temperature"), ("U", "eastward_wind")]
)
def test_wrf_s_stored_variables_are_observed_only_where_they_are_mapped(name, advice):
    table = STATION | {"variable": name, "pressure (hPa)": 850}
    with pytest.raises(dalib.InputError, match=advice) as refused:
        equivalents(wrf(1), table)
    assert refused.value.code == "observed_as_stored"
    assert equivalents(wrf(1), table, table={"variables": {name: name.upper()}})[1].obs_status == 0


@pytest.mark.parametrize(
    "level", [{"pressure (hPa)": 850}, {"pressure (Pa)": 85000}, {"altitude": 1500}]
)
def test_a_vertical_radius_does_not_take_its_units_from_the_table(level):
    table, local = (
        STATION | {"variable": "air_temperature"} | level,
        {"radius": 90, "vertical_radius": 300},
    )
    with pytest.raises(dalib.InputError, match="vertical_units") as refused:
        equivalents(wrf(1), table, localization=local)
    assert refused.value.code == "vertical_radius_units"
    stated = {"vertical_coordinate": "pressure", "vertical_units": "hPa"}
    result = equivalents(wrf(1), table, localization=local, **stated)[1]
    assert "pressure, in hPa" in result.provenance["coordinates"]["localization"]["vertical_radius"]
