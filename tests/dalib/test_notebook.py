"""Experiments from Python: models of one's own, processes, and the result's views."""

import io
import json
import os
import signal
import subprocess
import sys
import threading
import time
from typing import Literal

import numpy as np
import psutil
import pytest
from matplotlib.text import Text
from pydantic import PrivateAttr

import dalib
from dalib import InputError, Model
from dalib.core.progress import progress_bar
from dalib.models.lorenz import Lorenz63, Lorenz96

SMALL = {"model": "lorenz63", "cycles": 30, "seed": 1, "observations": {"every_steps": 10}}


def decay(states, rate=0.5):
    states *= rate  # in place
    return states


def lorenz(states, forcing):
    return Lorenz96(size=8, forcing=forcing).step(states, 1)


def test_a_name_a_dict_and_keywords_say_the_same():
    by_name = dalib.experiment("sakov-lorenz63", cycles=20, repeats=1, seed=3)
    by_dict = dalib.experiment(
        {"preset": "sakov-lorenz63", "cycles": 99, "seed": 3}, cycles=20, repeats=1
    )
    by_keywords = dalib.experiment(**by_name["provenance"]["request"])
    assert by_name == by_dict
    assert by_name["runs"] == by_keywords["runs"]
    assert json.loads(json.dumps(by_name)) == by_name


def test_a_function_gives_the_variance_of_the_kalman_filter():
    model = Model.from_step(decay, [1.0, 2.0], noise_variance=1.0, rate=0.9)
    (run,) = dalib.experiment(model=model, ensemble_size=100, cycles=1500, seed=1)["runs"]
    variance = 1.0
    for _ in range(50):
        variance = 1 / (1 / (0.81 * variance + 1) + 1)
    assert run["spread"] == pytest.approx(variance**0.5, rel=0.02)
    assert run["rmse"] == pytest.approx(variance**0.5, abs=4 * run["rmse_se"])


@pytest.mark.ci
def test_processes_give_the_numbers_of_one_and_a_functions_options_can_be_swept():
    factor = 1.0  # a closure, as a notebook's cell makes

    def step(states, forcing):
        return Lorenz96(size=8, forcing=factor * forcing).step(states, 1)

    request = {
        "model": Model.from_step(step, np.arange(8), 0.05, spin_up_steps=100, forcing=8),
        "sweep": {"forecast_model.forcing": np.array([8, 10.5])},
        "filters": [{"method": dalib.ETKF(), "inflation": dalib.Inflation(prior=1.1)}],
        "cycles": 100,
        "seed": 2,
    }
    alone = dalib.experiment(request, workers=1)
    assert dalib.experiment(request, workers=2) == alone
    right, wrong = alone["runs"]
    assert right["rmse"] < 0.6 * wrong["rmse"]


def test_a_functions_option_can_be_estimated():
    model = Model.from_step(lorenz, np.arange(8), 0.05, spin_up_steps=100, forcing=8)
    (run,) = dalib.experiment(
        model=model,
        estimate={"forcing": {"first_guess": 6, "std": 1}},
        filters=[{"inflation": {"prior": 1.05}}],
        cycles=200,
        burn_in=150,
        seed=1,
    )["runs"]
    assert run["parameters"]["forcing"]["mean"] == pytest.approx(8, abs=0.5)


def test_an_instance_is_as_its_name_and_a_subclass_runs_its_own_code():
    class Still(Lorenz63):
        name: Literal["still"] = "still"

        def step(self, states, steps):
            return states.copy()

    named = dalib.experiment(SMALL, model={"rho": 30})["runs"]
    assert dalib.experiment(SMALL, model=Lorenz63(rho=30))["runs"] == named
    (run,) = dalib.experiment(SMALL, model=Still())["runs"]
    assert np.ptp(run["trace"]["truth"], axis=1).max() == 0
    with pytest.raises(InputError, match="still"):
        dalib.experiment(SMALL, model="still")


class _Twin(Lorenz63):
    pass


class _Secretive(Lorenz63):
    name: Literal["secretive"] = "secretive"
    _gain: float = PrivateAttr(1.0)


def _with_a_secret():
    model = _Secretive()
    model._gain = 2.0
    return model


@pytest.mark.parametrize(
    ("make", "says"),
    [
        (lambda: Model.from_step(lambda x: x[0], [1, 2]), r"shape \(2,\)"),
        (lambda: Model.from_step(lambda x: None, [1, 2]), "not None"),
        (lambda: Model.from_step(lambda x: x * 1j, [1, 2]), "complex"),
        (lambda: Model.from_step(lambda x: np.roll(x, 1), [1, 2, 3]), "mixes the members"),
        (
            lambda: Model.from_step(lambda x: np.array([x[1], x[0], x[2]]), [1, 2]),
            "mixes the members",
        ),
        (lambda: Model.from_step(lambda x: x + np.random.rand(), [1]), "noise_variance"),
        (lambda: Model.from_step(decay, [[1, 2]]), "flat array"),
        (lambda: Model.from_step(decay, [np.nan]), "finite"),
        (lambda: Model.from_step(decay, [1], dt=0), "dt"),
        (lambda: Model.from_step(decay, [1], noise=1), "cannot be called 'noise'"),
        (lambda: Model.from_step(decay, [1], name="lorenz96"), "name of its own"),
        (lambda: Model.from_step(decay, [1], rate=10), "blows up"),
        (lambda: decay, "from_step"),
        (_Twin, "name of its own"),
        (_with_a_secret, "made anew"),
    ],
)
def test_a_model_that_would_mislead_is_refused(make, says):
    with pytest.raises(InputError, match=says):
        dalib.experiment(model=make(), cycles=5)


def test_an_error_in_another_process_reaches_the_caller_and_leaves_none_behind():
    parent = os.getpid()

    def step(states):
        if os.getpid() != parent:
            raise ZeroDivisionError("my own")
        return states / 2

    with pytest.raises(ZeroDivisionError, match="my own"):
        dalib.experiment(model=Model.from_step(step, [1]), repeats=2, workers=2)
    assert not [p for p in psutil.Process().children() if "popen_loky" in " ".join(p.cmdline())]


def test_a_model_that_cannot_travel_runs_here_with_a_warning():
    lock = threading.Lock()

    def step(states):
        with lock:
            return states / 2

    with pytest.warns(UserWarning, match="take turns"):
        result = dalib.experiment(model=Model.from_step(step, [1]), cycles=5, repeats=2, workers=2)
    assert result["runs"][0]["repeats"] == 2


@pytest.mark.parametrize("sent", [signal.SIGINT, signal.SIGKILL])
@pytest.mark.slow
def test_ctrl_c_or_a_kill_stops_the_processes(tmp_path, sent):
    script = f"""
import os, pathlib, dalib
def step(states):
    pathlib.Path({str(tmp_path)!r}, str(os.getpid())).touch()
    return states / 2
dalib.experiment(model=dalib.Model.from_step(step, [1]), cycles=10**8, repeats=2, workers=2)
"""
    with subprocess.Popen(
        [sys.executable, "-c", script], stderr=subprocess.PIPE, start_new_session=True
    ) as caller:
        while len(begun := list(tmp_path.iterdir())) < 3 and caller.poll() is None:
            time.sleep(0.05)
        (os.killpg if sent == signal.SIGINT else os.kill)(caller.pid, sent)
        printed = caller.stderr.read().decode()  # ends when all that share it have ended
    assert len(begun) == 3, printed
    assert printed.count("KeyboardInterrupt") == (sent == signal.SIGINT)


def test_a_notebook_gets_a_bar_that_needs_no_widgets(monkeypatch):
    stream = type("OutStream", (io.StringIO,), {"__module__": "ipykernel.iostream"})()
    monkeypatch.setattr(sys, "stdout", stream)
    with progress_bar(None) as show:
        time.sleep(0.3)
        show(0.5, "running")
    assert "50%" in stream.getvalue()


LONG = "<b>a filter</b> with $a long$ name, which goes on until only its very end differs: "


@pytest.fixture(scope="module")
def swept():
    return dalib.experiment(
        SMALL,
        filters=[{"label": LONG + "one"}, {"label": LONG + "two", "method": "enkf"}],
        sweep={"inflation.prior": [1.2, 1.1], "ensemble_size": [5, 8, 6]},
    )


def test_the_frame_and_the_dataset_hold_each_run_in_its_place(swept):
    frame, dataset = swept.to_dataframe(), swept.to_xarray()
    assert list(frame)[:4] == ["label", "filter", "inflation.prior", "ensemble_size"]
    assert dataset.rmse.dims == ("filter", "inflation.prior", "ensemble_size")
    for run, (_, row) in zip(swept["runs"], frame.iterrows(), strict=True):
        cell = dataset.sel({"filter": run["filter"], **run["point"]})
        assert run["rmse"] == row["rmse"] == cell.rmse
        assert run["point"] == row[list(run["point"])].to_dict()
        assert run["series"]["rmse"] == cell.rmse_series.values.tolist()
        assert run["rmse_by_variable"][2] == cell.rmse_by_variable.sel(variable="z")
    assert dataset.to_netcdf(engine="h5netcdf")


@pytest.mark.slow
def test_unlike_sweeps_and_studies_go_by_run():
    filters = [
        {"sweep": {"observations.every_steps": [5, 15]}},
        {"sweep": {"method": [{"name": "enkf"}]}},
    ]
    result = dalib.experiment(SMALL, filters=filters)
    dataset = result.to_xarray()
    assert dataset.rmse.dims == ("run",)
    for run in result["runs"]:
        own = dataset.rmse_series.sel(run=run["label"]).dropna("time")
        assert own.values.tolist() == run["series"]["rmse"]
    assert dalib.experiment(SMALL).to_xarray().rmse.dims == ("filter",)
    study = dalib.experiment("robustness-1d", draws=5)
    assert study.to_xarray().l2.values.tolist() == [run["l2"] for run in study["runs"]]
    assert "<table" in study._repr_html_()
    assert study.plot("density-1").axes


def test_the_notebook_view_leads_with_the_best_and_keeps_text_as_text(swept):
    html = swept._repr_html_()
    assert "<b>" not in html
    assert html.index(f"{swept['best']['rmse']:.4g}") < html.index("</tr>", html.index("<tbody>"))
    assert len(repr(swept)) < 200


@pytest.mark.ci
def test_every_label_is_whole_and_inside_its_figure(swept):
    assert {"sweep", "skill", "by_variable"} < set(swept.plots())
    for name in swept.plots():
        figure = swept.plot(name)
        texts = [t for t in figure.findobj(Text) if "a filter" in t.get_text() and t.get_visible()]
        assert texts, name
        for text in texts:
            assert any(LONG + end in " ".join(text.get_text().split()) for end in ("one", "two"))
            box = text.get_window_extent()
            assert figure.bbox.padded(1).contains(box.x0, box.y0), name
            assert figure.bbox.padded(1).contains(box.x1, box.y1), name
    assert figure._repr_png_().startswith(b"\x89PNG")
    with pytest.raises(InputError, match="sweep"):
        swept.plot("swep")
