import csv
import io
import json
from types import SimpleNamespace

import pytest

import dalib
from assimd import AssimdError, Client
from dalib.experiments.presets import cases_of, expand, presets
from dalib.experiments.running import study_of
from tests.support.command import assimd
from tests.support.server import Server
from workers.kinds.experiment import _as_started

URL = "/v1/experiments?wait=200"
LABEL = '=1+1 <b>$x^$</b> "_'
SWEEP = {
    "model": "lorenz96",
    "ensemble_size": 8,
    "cycles": 1500,
    "repeats": 2,
    "seed": 5,
    "filters": [
        {
            "label": LABEL,
            "method": {"name": "letkf", "rotate": True},
            "localization": {"radius": 12},
        }
    ],
    "sweep": {"inflation.prior": [1.05, 1e6]},
}


@pytest.mark.parametrize("name", presets())
def test_every_preset_is_valid_and_its_figures_name_its_runs(http, name):
    preset = next(entry for entry in http.get("/v1/presets").json() if entry["name"] == name)
    study = study_of(expand({"preset": name}))
    if "speedy" not in name:  # which needs its extra
        study.check()
    if study.kind == "twin":
        about = [study.resolve(i)[0] for i in range(study.count_units() // study.repeats)]
        cases = (case for claim in preset["claims"] for case in cases_of(claim))
        terms = [
            *preset["figures"],
            *(case[side] for case in cases for side in ("lower", "higher")),
        ]
        named = {term for term in terms if isinstance(term, str)}
        named |= {
            t[key] for t in terms if isinstance(t, dict) for key in t.keys() & {"label", "over"}
        }
        assert named <= {entry[key] for entry in about for key in ("label", "filter")}
    assert preset["figures"] or preset["claims"]


def result_of(http, preset, shorter):
    """These take a minute or more, so they get all the time that a slow machine may need."""
    request = {"preset": preset, **shorter}
    return http.post("/v1/experiments?wait=3600", json=request, timeout=3600).json()


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("name", "shorter", "slack"),
    [
        slow("harlim-hunt-lorenz96", {"cycles": 1500, "burn_in": 200, "repeats": 8}, 0.15),
        slow(
            "harlim-hunt-lorenz63", {"cycles": 400, "repeats": 24, "forecast": {"leads": []}}, 0.25
        ),
        slow("sakov-oke-lorenz96", {"cycles": 700, "burn_in": 200, "repeats": 7}, 0.15),
        slow("sakov-lorenz63", {"cycles": 500, "repeats": 15}, 0.25),
        slow("kuramoto-sivashinsky", {"cycles": 700, "burn_in": 200, "repeats": 21}, 0.15),
        ("error-growth-lorenz96", {"pairs": 300}, 0.2),
    ],
)
def test_shortened_presets_come_near_the_published_figures(http, name, shorter, slack):
    """The slack allows for the sampling error. A broken filter is several times off.

    The models are chaotic, so another processor's rounding acts as another seed. Up to one run in
    five falls outside the slack, and the repeats are so many that the verdict needs no luck.
    """
    published = result_of(http, name, shorter)["published"]
    assert not published["full_length"]
    for figure in published["figures"]:
        if "variability" not in figure["quantity"]:  # which a short run knows far less well
            assert figure["measured"] == pytest.approx(figure["published"], rel=slack), figure


@pytest.mark.parametrize(
    ("name", "shorter"),
    [
        slow("vlkf-blow-up", {"repeats": 10}),
        slow("robustness-1d-swapped", {"draws": 200}),
        ("robustness-influence", {}),
    ],
)
def test_shortened_presets_bear_out_their_claims(http, name, shorter):
    assert all(claim["holds"] for claim in result_of(http, name, shorter)["published"]["claims"])


@pytest.mark.slow
def test_the_4d_preset_comes_near_a_separate_implementation(http):
    """Its figure has no numbers. These are from plain NumPy at the published inflations."""
    filters = [
        row | {"sweep": {"inflation.prior": row["sweep"]["inflation.prior"][:1]}}
        for row in presets()["letkf-4d"]["request"]["filters"]
    ]
    shorter = {"cycles": 500, "burn_in": 100, "repeats": 15, "filters": filters}
    errors = [run["rmse_median"] for run in result_of(http, "letkf-4d", shorter)["runs"]]
    assert errors == pytest.approx([0.21, 0.3, 0.38, 0.43, 0.5, 0.22, 0.23, 0.23, 0.25], rel=0.15)


def test_the_client_gives_what_dalib_does_and_takes_no_code(server):
    request = {"preset": "harlim-hunt-lorenz96", "cycles": 30}
    with Client(server.url) as client:
        served = client.experiment(request)
        with pytest.raises((AssimdError, dalib.DalibError), match=r"dalib\.experiment"):
            client.experiment(model=dalib.Model.from_step(lambda x: x / 2, [1.0]))
    assert served == dalib.experiment(request, workers=1)
    assert len(served.to_dataframe()) == 4


@pytest.mark.parametrize("plan", [{}, {"request": {"model": "lorenz63", "cycles": 5}}])
def test_a_preset_that_changed_in_an_upgrade_ends_as_it_began(plan):
    def started(name):
        job = SimpleNamespace(plan=SimpleNamespace(document=plan))
        return _as_started(SimpleNamespace(spec={"preset": name, "cycles": 5}, job=job))

    study = study_of(started("weight-collapse"))
    assert (study.cycles, study.count_units()) == (5, 1 if plan else 4)
    assert ("preset" in started("gross-errors")) == (not plan)


def test_a_changed_setting_is_not_compared_with_the_paper(http):
    result = http.post(
        URL, json={"preset": "sakov-oke-lorenz96", "cycles": 20, "ensemble_size": 5}
    ).json()
    assert result["published"] is None
    assert {run["ensemble_size"] for run in result["runs"]} == {5}


def test_a_sweep_has_the_same_numbers_on_two_workers_and_in_one_process(http, tmp_path):
    response = http.post(URL, json=SWEEP)
    (tmp_path / "sweep.json").write_text(json.dumps(SWEEP))
    assert (
        json.loads(assimd("experiment", tmp_path / "sweep.json", "--local", "--json").stdout)
        == response.json()
    )
    rows = list(
        csv.DictReader(
            io.StringIO(http.get(response.headers["location"] + "/result?format=csv").text)
        )
    )
    assert [row["label"] for row in rows] == [
        f"'{LABEL}, inflation.prior={value}" for value in ("1.05", "1e+06")
    ]
    assert float(rows[0]["rmse"]) == response.json()["best"]["rmse"]


@pytest.mark.parametrize(
    "request_body",
    [
        SWEEP | {"cycles": 30, "observations": {"stride": 3}},
        SWEEP
        | {
            "cycles": 30,
            "filters": [{"method": "bootstrap_pf"}],
            "sweep": {"ensemble_size": [5, 9], "observations.std": [1, 2]},
        },
        slow(
            {
                "kind": "robustness",
                "draws": 5,
                "ensemble_size": 10,
                "cases": [{"label": LABEL}, {"shift": [3, 3]}],
            }
        ),
        {"kind": "error_growth", "model": "lorenz96", "pairs": 10},
        {"preset": "lorenz63-negentropy", "ensemble_size": 500, "outputs": 3},
        {"kind": "influence", "cases": [{"label": LABEL, "R": 1}]},
        {"kind": "oscillator_skill", "gamma_y": [2, 1], "inflation": [1, 1.5]},
        slow({"preset": "vlkf-perturbed-climate", "cycles": 3, "repeats": 1}),
    ],
    ids=["curve", "heat map", "robustness", "growth", "negentropy", "influence", "skill", "pairs"],
)
@pytest.mark.ci
def test_every_plot_is_drawn(http, request_body):
    path = http.post(URL, json=request_body).headers["location"] + "/plots"
    names = http.get(path).json()
    assert names
    for name in names:
        image = http.get(f"{path}/{name}.svg")
        assert (image.status_code, image.headers["content-type"]) == (200, "image/svg+xml")
        assert "<b>" not in image.text
    assert http.get(f"{path}/{names[0]}.png").content[1:4] == b"PNG"
    assert http.get(f"{path}/nothing.png").status_code == 404


@pytest.mark.parametrize(
    ("changes", "code", "words"),
    [
        ({"cycles": 10**9, "repeats": 100}, "max_experiment_work", "e+15 steps"),
        (
            {
                "sweep": dict.fromkeys(
                    ("inflation.prior", "inflation.posterior", "cycles"), tuple(range(1, 1001))
                )
            },
            "max_experiment_runs",
            "2,000,000,000 runs",
        ),
        (
            {"cycles": 1, "model": {"name": "lorenz96", "size": 10**6}, "ensemble_size": 10**4},
            "max_job_memory",
            "bytes",
        ),
        ({"preset": "harlim-hunt"}, "unknown_name", "Did you mean"),
    ],
)
def test_a_request_too_large_is_refused_at_once_with_its_size(http, changes, code, words):
    response = http.post("/v1/experiments", json=SWEEP | changes)
    assert (response.status_code, response.json()["code"]) == (422, code)
    assert words in response.json()["detail"]


@pytest.mark.slow
def test_a_labs_model_plugs_into_the_workers_alone(tmp_path, external_redis):
    plugin = tmp_path / "plugin"
    (plugin / "lab-1.dist-info").mkdir(parents=True)
    (plugin / "lab-1.dist-info" / "METADATA").write_text(
        "Metadata-Version: 2.1\nName: lab\nVersion: 1\n"
    )
    (plugin / "lab-1.dist-info" / "entry_points.txt").write_text(
        "[assimd.models]\nring = lab:Ring\nbroken = lab:nothing\n"
    )
    (plugin / "lab.py").write_text('''
from typing import Literal
import numpy as np
import dalib

class Ring(dalib.Model):
    """Values move round a ring."""
    name: Literal["ring"] = "ring"
    dt: float = 1.0
    state_size = property(lambda self: 5)
    def step(self, states, steps):
        return np.roll(states, steps, axis=1)
    def random_states(self, count, rng):
        return rng.standard_normal((count, 5))
''')
    with (
        Server(tmp_path, "--workers", "0", "--redis-url", external_redis.url) as server,
        server.client() as http,
    ):
        assert http.get("/readyz").json()["code"] == "no_worker"
        with server.worker(external_redis.url, PYTHONPATH=str(plugin)):
            assert "ring" in [model["name"] for model in http.get("/v1/models").json()]
            request = {
                "model": "ring",
                "cycles": 500,
                "observations": {"index": [0]},
                "ensemble_size": 12,
            }
            (run,) = http.post(URL, json=request).json()["runs"]
            assert run["series"]["spread"][-1] == pytest.approx(
                0.1, rel=0.05
            )  # 100 looks at each value
            assert (
                "Unknown option 'size'"
                in http.post(URL, json=request | {"model": {"name": "ring", "size": 3}}).json()[
                    "detail"
                ]
            )
