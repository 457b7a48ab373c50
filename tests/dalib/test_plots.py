"""What a figure shows, read back from matplotlib."""

import numpy as np
import pytest

from assimd.cli.local import run_locally
from dalib.plots.names import analysis_plots
from tests.support.files import STATIONS, forecast
from tests.support.server import npz


def drawn(name, **request):
    record = run_locally("analysis", request).record
    return analysis_plots(record)[name].draw(record).axes[0]


def test_a_map_shows_the_whole_field_of_its_level_and_the_stations_on_it(tmp_path):
    forecast().to_netcdf(background := tmp_path / "background.nc", engine="netcdf4")
    (table := tmp_path / "stations.csv").write_text(STATIONS)
    axes = drawn("background-t-500", background=background, observations=table)
    assert (axes.get_xlim(), axes.get_ylim()) == ((-10, 350), (-97.5, 97.5))
    expected = forecast().t.sel(level=500).mean("number").sortby("lat")
    np.testing.assert_allclose(axes.collections[0].get_array(), expected)
    assert axes.lines[0].get_xydata().tolist() == [[360 - 62.25, 82.5]]


def test_a_line_shows_all_of_the_increment(tmp_path):
    members = np.outer([-1, 0, 1], np.arange(1, 9))
    request = npz(background=members, observations=[1], obs_index=[0], obs_std=2)
    (path := tmp_path / "request.npz").write_bytes(request)
    axes = drawn("increment-state", data=path)
    assert axes.lines[0].get_ydata() == pytest.approx(0.2 * np.arange(1, 9))
    assert axes.get_xlim()[1] >= 7
    assert axes.get_ylim()[1] >= 1.6
