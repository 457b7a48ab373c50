"""What a figure shows, read back from its chart or from matplotlib."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from assimd.cli.local import run_locally
from dalib.core.result import Record
from dalib.plots.names import Plot, analysis_plots
from tests.support.files import STATIONS, forecast
from tests.support.real import CASES
from tests.support.server import npz
from tests.support.showcase import cycle, river


def made(name, **request):
    record = run_locally("analysis", request).record
    return analysis_plots(record)[name].make(record)


def traces(panel):
    return {trace.name: trace for trace in panel.traces}


def test_a_map_shows_the_whole_field_of_its_level_and_the_stations_on_it(tmp_path):
    forecast().to_netcdf(background := tmp_path / "background.nc", engine="netcdf4")
    (table := tmp_path / "stations.csv").write_text(STATIONS)
    figure = made("background-t-500", background=background, observations=table)
    axes, expected = figure.axes[0], forecast().t.sel(level=500).mean("number")
    assert (axes.get_xlim(), axes.get_ylim()) == ((-180, 180), (-90, 90))
    assert_allclose(np.unique(axes.images[0].get_array()), np.unique(expected))
    assert axes.collections[0].get_offsets().tolist() == [[-62.25, 82.5]]
    assert "coast" in [line.get_gid() for line in axes.lines]
    assert figure.get_suptitle() == "Background mean of t, 500 hPa"
    labels = {bar.get_xlabel() for bar in figure.axes[1:]}
    assert labels == {"background mean (K)", "observed less background (K)"}


def test_a_line_shows_all_of_the_increment(tmp_path):
    members = np.outer([-1, 0, 1], np.arange(1, 9))
    request = npz(background=members, observations=[1], obs_index=[0], obs_std=2)
    (path := tmp_path / "request.npz").write_bytes(request)
    shown = traces(made("increment-state", data=path).panels[0])
    assert_allclose([shown["increment"].x, shown["increment"].y], [range(8), 0.2 * np.arange(1, 9)])
    assert shown["observed less background"].y.tolist() == [1]


def test_a_gauge_s_time_series_has_dates_and_its_own_observations():
    (panel,) = made("timeseries-discharge-station_Mainz", **(request := river())).panels
    shown, table = traces(panel), request["observations"].query("station == 'Mainz'")
    assert (panel.x.is_dated, panel.y.label) == (True, "discharge (m3 s-1)")
    assert shown["observed"].x == [f"{time}:00" for time in table.time]
    assert_allclose(shown["observed"].y, table.value)
    assert shown["observed"].leads_to == list(table.index)
    mean = request["background"].discharge.sel(station="Mainz").mean("member")
    assert_allclose(shown["background mean"].y, mean)
    assert shown["analysis mean"].x[1] == "2026-03-01T06:00:00"


def test_a_time_series_in_a_model_s_calendar_names_its_own_dates():
    request = river(["Basel"])
    attrs = {"units": "days since 2026-02-21", "calendar": "360_day"}
    request["background"]["time"] = "time", np.arange(40.0), attrs
    record = run_locally("analysis", request).record
    plot = analysis_plots(record)["timeseries-discharge"]
    axis = plot.make(record).panels[0].x
    assert [text for _, text in axis.ticks[:2]] == ["2026-02-21 00:00", "2026-03-02 00:00"]
    assert plot.image(record, "pdf").startswith(b"%PDF")


def test_a_profile_has_each_level_s_bias_rms_and_spread():
    request = {k: v for k, v in cycle("", 0).items() if k in ("background", "observations")}
    bias, sizes, counts = made("profile-t", **request).panels
    table, members = request["observations"], request["background"].t
    place = {"level": table["pressure (hPa)"], "lat": table.lat, "lon": table.lon}
    members = members.sel({name: own.to_xarray() for name, own in place.items()})
    table["d"], table["variance"] = (
        table.value - members.mean("member"),
        members.var("member", ddof=1),
    )
    by_level = table.assign(square=table.d**2).groupby("pressure (hPa)")
    assert_allclose([bias.traces[0].y, bias.traces[0].x], [[500, 700, 850], by_level.d.mean()])
    assert_allclose(traces(sizes)["observed less background"].x ** 2, by_level.square.mean())
    assert_allclose(traces(sizes)["background spread"].x ** 2, by_level.variance.mean())
    assert_allclose(counts.traces[0].x, by_level.size())
    assert (bias.x.label, bias.y.is_reversed) == ("bias (K)", True)


AWKWARD = {
    "no observation": {"background": [[1, 2], [2, 4]], "observations": [None, None]},
    "one number": {"background": [1.0, 2], "observations": [1]},
    "no spread": {"background": np.ones((2, 3, 3)), "observations": [1], "obs_index": [4]},
    "nothing but holes": {"background": np.full((2, 2, 3), np.nan), "observations": [1], "obs_index": [0]},
    "one row": {"background": np.arange(10.0).reshape(2, 1, 5), "observations": [1], "obs_index": [0]},
    "huge": {"background": 1e17 * np.arange(18.0).reshape(2, 3, 3), "observations": [1], "obs_index": [0]},
    "four axes": {
        "background": np.arange(32.0).reshape(2, 2, 2, 2, 2) ** 2 * 1e-30,
        "observations": [0], "obs_index": [3],
    },
    "a few points": {
        "background": [[1, 2, 3.0], [2, 4, 1]], "observations": [1], "obs_index": [0],
        "state_coords": [[179, 89], [-179, 88], [3, 90]],
        "localization": {"radius": 500, "geometry": "sphere"},
    },
    "one place": {
        "background": [[1, 2.0], [2, 4]], "observations": [1], "H": [[0.5, 0.5]],
        "state_coords": [[1, 1], [1, 1]],
    },
}  # fmt: skip


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("name", AWKWARD)
def test_plots_of_awkward_arrays_draw(name):
    record = run_locally("analysis", AWKWARD[name] | {"obs_std": 1}).record
    families = {(p.function, p.arguments[:1]): p for p in analysis_plots(record).values()}
    assert len(families) >= 6 and all(plot.draw(record).axes for plot in families.values())


def test_a_global_model_s_error_map_has_coasts_and_each_value_in_its_place():
    lon, lat = np.arange(0, 360, 30.0), np.arange(-75, 76, 30.0)
    maps = {"lon": lon, "lat": lat, "periods": ["all"], "layers": [{"name": "z", "units": "m"}]}
    errors = {"rmse_map_0": (lon + 1000 * np.arange(6)[:, None])[None, None]}
    record = Record(
        {"maps": maps, "runs": [{"label": "letkf", "rmse": 1}], "best_by_filter": {}}, errors
    )
    axes = Plot("maps.drawing:error_map", (0,)).draw(record).axes[0]
    assert axes.images[0].get_array()[[0, -1], [180, 420]].tolist() == [270, 5030]  # 90°W, 30°E
    assert "coast" in [line.get_gid() for line in axes.lines]


@pytest.mark.parametrize("errors", [[0.061, 0.068], [0.3, 2.5], [0.12, 9], [2e-5, 3e-3]])
def test_errors_by_level_have_two_numbers_on_their_axis(errors):
    layers = [{"variable": "t", "name": f"t {p} hPa", "units": "K"} for p in (200, 500)]
    run = dict.fromkeys(("rmse_by_variable", "background_rmse_by_variable"), errors)
    run |= {"label": "letkf", "rmse": 1}
    document = {"maps": {"periods": ["all"], "layers": layers}, "runs": [run], "best_by_filter": {}}
    (axes,) = Plot("maps.drawing:levels").draw(Record(document, {})).axes
    low, high = axes.get_xlim()
    assert sum(low <= tick <= high for tick in axes.get_xticks()) >= 2


@pytest.mark.slow
@pytest.mark.parametrize("name", {case.members: name for name, case in CASES.items()}.values())
def test_each_kind_of_plot_of_each_real_variable_draws(data, tmp_path, name):
    record = run_locally("analysis", CASES[name].request(data, tmp_path)).record
    families = {(p.function, p.arguments[:2]): p for p in analysis_plots(record).values()}
    assert all(plot.image(record, "png")[1:4] == b"PNG" for plot in families.values())
