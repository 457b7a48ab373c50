"""What `assimd experiment` prints and draws for a sweep."""

import json

import pytest

from assimd.cli.experiment import print_experiment
from tests.support.command import assimd

PATHS = ("localization.vertical_radius", "inflation.prior", "observations.every_steps")
LABEL = "a filter with a rather long name"


@pytest.mark.parametrize("count", [1, 2, 3])
def test_a_sweep_s_table_leads_with_each_filter_s_best_and_fits_80_columns(capsys, count):
    errors = {(LABEL, 1): 0.444, (LABEL, 2): 0.111, ("other", 1): 0.222, ("other", 2): 0.333}
    runs = [
        {
            "label": f"{name} {value}", "filter": name, "point": dict.fromkeys(PATHS[:count], value),
            "rmse": rmse, "rmse_se": 0.01, "spread": 1.0, "blow_ups": 0,
        }
        for (name, value), rmse in errors.items()
    ]  # fmt: skip
    best = {LABEL: runs[1], "other": runs[2]}
    print_experiment({"runs": runs, "best_by_filter": best, "warnings": [], "published": None})
    printed = capsys.readouterr().out
    in_order = ["The best of each", "0.111 ± 0.01", "0.222", "The others", "0.333", "0.444"]
    assert sorted(in_order, key=printed.index) == in_order
    assert max(map(len, printed.splitlines())) <= 80
    assert all(word in printed for path in PATHS[:count] for word in path.split("."))


def test_figures_come_as_vectors_from_the_command_and_the_route(server, http, tmp_path):
    request = {"model": "lorenz63", "cycles": 20, "sweep": {"inflation.prior": [1.1, 1.2]}}
    (tmp_path / "sweep.json").write_text(json.dumps(request))
    flags = "--plots", ".", "--plot-format", "svg", "--label", tmp_path.name
    done = assimd("experiment", "sweep.json", *flags, cwd=tmp_path, url=server.url)
    assert done.returncode == 0, done.stderr
    assert b"<svg" in (tmp_path / "sweep.svg").read_bytes()
    (job,) = http.get("/v1/jobs", params={"label": tmp_path.name}).json()["jobs"]
    assert http.get(f"/v1/jobs/{job['id']}/plots/sweep.pdf").content.startswith(b"%PDF")
