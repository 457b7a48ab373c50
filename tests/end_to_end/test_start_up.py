import json
import re
import shutil
import subprocess

import pytest

from assimd import Client
from tests.support.cases import ENDLESS
from tests.support.command import assimd
from tests.support.server import Server, all_gone, eventually


@pytest.mark.slow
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
