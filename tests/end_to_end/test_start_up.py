import json
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from assimd import Client
from tests.support.cases import ENDLESS
from tests.support.server import Server, all_gone, assimd, eventually


def test_serve_greets_runs_the_demo_and_leaves_nothing_after_ctrl_c(tmp_path):
    with Server(tmp_path / ("long" * 25), "--demo", "--workers", "1") as server:
        eventually(lambda: "analysis_rmse" in server.log.read_text())
        line = re.search(r"^  (curl .*)", server.log.read_text(), re.MULTILINE)[1]
        if shutil.which("curl"):
            answer = subprocess.run(line, shell=True, capture_output=True, timeout=100).stdout
            assert json.loads(answer)["analysis_mean"] == [pytest.approx(0.2)]
        second = assimd("serve", "--port", 0, "--data-dir", server.data_dir)
        assert (second.returncode, "Another `assimd serve`" in second.stderr) == (2, True)
        with Client(server.url) as client:
            job = client.submit("experiments", ENDLESS)
            eventually(lambda: job.info()["progress"] > 0)
        processes = server.processes()
        assert server.stop() == 0
    assert len(processes) >= 6
    assert all_gone(processes)
    assert not list((server.data_dir / "tmp").iterdir())


@pytest.mark.parametrize(
    ("flags", "marker", "words"),
    [
        (["--host", "0.0.0.0"], None, "assimd keys create"),
        ([], '{"format": 2, "id": "x"}', "newer assimd"),
        (["--redis-url", "unix:///nowhere.sock"], None, "does not answer"),
        (["--workers", "-1"], None, "ASSIMD_WORKERS"),
    ],
)
def test_serve_refuses_what_it_cannot_do_safely(tmp_path, flags, marker, words):
    if marker:
        (tmp_path / "format.json").write_text(marker)
    done = assimd("serve", "--port", 0, "--data-dir", tmp_path, *flags)
    assert (done.returncode, words in done.stderr) == (2, True), done.stderr


def test_a_data_directory_of_format_1_opens_whole(tmp_path):
    shutil.copytree(Path(__file__).parents[1] / "fixtures" / "format-1", tmp_path / "data")
    key = (tmp_path / "data" / "test-key.txt").read_text().strip()
    with (
        Server(tmp_path, "--workers", "1", retention_days=1e6) as server,
        Client(server.url, key) as client,
    ):
        jobs = {job["label"]: client.job(job["id"]) for job in client.jobs()}
        assert {label: job.wait(120)["status"] for label, job in jobs.items()} == {
            "done": "succeeded", "files": "succeeded", "experiment": "succeeded", "failed": "failed",
            "cancelled": "cancelled", "queued": "succeeded", "half done": "succeeded",
        }  # fmt: skip
        for label in ("done", "queued"):
            np.testing.assert_allclose(jobs[label].result().analysis_mean, 0.2)
        stored, resumed = (
            jobs[label].result()["runs"][0]["rmse"] for label in ("experiment", "half done")
        )
        assert resumed == pytest.approx(stored)
        for name in ("out.nc", "out.csv"):
            jobs["files"].save(tmp_path / name)
        assert (tmp_path / "out.csv").read_text().splitlines()[1].endswith(",used")
        assert jobs["files"].plot("increment-t")[1:4] == b"PNG"
        with server.client(key) as http:
            (dataset,) = http.get("/v1/datasets").json()
        np.testing.assert_allclose(
            client.analyse({"dataset": dataset["id"]}, [1], obs_std=2).analysis_mean, 0.2
        )
