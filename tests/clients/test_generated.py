"""Clients from the usual generators, with their default settings: strictly typed, and working."""

import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.support.needs import required

HERE = Path(__file__).parent
DOCUMENT, TOOLS = HERE.parents[1] / "openapi" / "openapi.json", HERE.parents[1] / ".venv-clients"
TWIN = {"model": "lorenz96", "cycles": 40, "seed": 1, "filters": [{"method": "enkf"}]}

pytestmark = pytest.mark.slow


@pytest.fixture
def run(tmp_path):
    required((TOOLS / "installed").exists(), "run scripts/install-generators")
    shutil.copytree(HERE, tmp_path, dirs_exist_ok=True)
    (tmp_path / "node_modules").symlink_to(TOOLS / "node_modules")
    path = os.pathsep.join([f"{TOOLS}/bin", f"{TOOLS}/node_modules/.bin", os.environ["PATH"]])

    def run(*command):
        env = os.environ | {"PATH": path, "NO_PROXY": "127.0.0.1"}
        done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout[-5000:] + done.stderr[-5000:]
        return done

    return run


@pytest.fixture
def expected(http):
    """The means are 1 / (1 + 4) and 4 / (4 + 4)."""
    (twin,) = http.post("/v1/experiments?wait=100", json=TWIN).json()["runs"]
    means = {"mean": [pytest.approx(0.2)], "inflated": [pytest.approx(0.5)]}
    return means | {"used": 1, "npz": True, "rmse": twin["rmse"], "refused": "obs_std"}


def test_python(server, run, expected, tmp_path):
    made = run("openapi-python-client", "generate", "--path", DOCUMENT)
    # It takes the same bodies as application/octet-stream.
    said = made.stdout + made.stderr
    assert said.count("WARNING") == len(
        re.findall("Unsupported content type application/x-n", said)
    )
    assert "Unable to" not in said
    shutil.move(tmp_path / "assimd-client" / "assimd_client", tmp_path)
    run("mypy", "--strict", "assimd_client", "use_client.py")
    found = json.loads(run("python", "use_client.py", server.url, "unused").stdout)
    assert found == expected | {"png": True, "files": True, "estimate": [pytest.approx(1)]}


def test_typescript(server, run, expected):
    run("openapi-typescript", DOCUMENT, "--output", "assimd.d.ts")
    run("tsc", "--strict", "--module", "nodenext", "use_client.ts")
    call = f"import('./use_client.js').then(m => m.run('{server.url}', 'unused'))"
    assert (
        json.loads(run("node", "-e", f"{call}.then(JSON.stringify).then(console.log)").stdout)
        == expected
    )
