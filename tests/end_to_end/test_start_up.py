import json
import re
import shutil
import subprocess

import pytest

from assimd import Client
from tests.support.cases import ENDLESS, SMALLEST
from tests.support.command import assimd, assimd_process
from tests.support.server import Server, all_gone, eventually


@pytest.mark.slow
def test_serve_greets_runs_the_demo_and_leaves_nothing_after_ctrl_c(tmp_path):
    with Server(tmp_path / ("long" * 25), "--demo", "--workers", "1") as server:
        figures = r"Error of the mean +(\d\.\d\d) K before, (\d\.\d\d) K after"
        before, after = eventually(lambda: re.search(figures, server.log.read_text())).groups()
        assert float(after) < float(before) / 2
        assert f"See it on the dashboard: {server.url}/" in server.log.read_text()
        assert '"event"' not in server.log.read_text()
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


@pytest.fixture
def no_kernels(tmp_path, monkeypatch):
    """Gives those compiled since. An installation has none for this kind of processor."""
    monkeypatch.setenv("NUMBA_CPU_NAME", "generic")
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "kernels"))
    return lambda: {path.name.partition("-")[0] for path in tmp_path.glob("kernels/*/*.kernel")}


@pytest.mark.slow
def test_a_first_start_answers_before_the_other_kernels_are_compiled(tmp_path, no_kernels):
    with Server(tmp_path, "--workers", "1") as server, Client(server.url) as client:
        eventually(lambda: "Compiling kernels on an idle core" in server.log.read_text(), 3000)
        (compiler,) = server.processes("assimd.compiling")
        assert compiler.nice() == 19
        compiler.suspend()  # as on a machine that has no idle core
        assert client.analyse(**SMALLEST).analysis_mean == pytest.approx([0.2])
        needed = no_kernels()
        assert needed
        compiler.resume()
        eventually(lambda: no_kernels() > needed, 3000)
    assert all_gone([compiler])


@pytest.mark.slow
def test_only_the_first_local_analysis_says_that_it_compiles(tmp_path, no_kernels):
    assimd("sample", cwd=tmp_path)
    command = "analyse", "background.nc", "stations.csv", "--local", "--method", "etkf"
    runs = [assimd_process(*command, cwd=tmp_path) for _ in range(2)]
    assert [(run.returncode, run.stderr.count("Compiling")) for run in runs] == [(0, 1), (0, 0)]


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
