"""A server keeps to its own files, and without keys to its own account."""

import json
import os
import signal
import socket
import subprocess
import sys

import pytest

from tests.support.cases import SMALLEST
from tests.support.command import assimd, contents
from tests.support.needs import as_root, tool
from tests.support.server import Server
from workers.store.directory import DataDirectory

NOBODY = 65534


def test_another_account_is_not_served(server, http):
    as_root("calling as another account")
    job = http.post("/v1/analyses?wait=100", json=SMALLEST).headers["location"]

    def curl(user, path, *flags):
        command = [tool("curl"), "-qs", "--noproxy", "*", server.url + path, *flags]
        return json.loads(subprocess.check_output(command, user=user))

    post = "-H", "Content-Type: application/json", "-d", json.dumps(SMALLEST)
    for call in (["/v1/jobs"], [f"{job}/result"], [job, "-XDELETE"], ["/metrics"], ["/v1/me"]):
        assert curl(NOBODY, *call)["code"] == "foreign_account"
    assert curl(NOBODY, "/v1/analyses", *post)["status"] == 403
    assert "code" not in curl(NOBODY, "/healthz")
    assert curl(0, "/v1/analyses?wait=100", *post)["analysis_mean"] == [pytest.approx(0.2)]
    assert http.get(job).status_code == 200


@pytest.mark.parametrize("host", ["127.0.0.1", "::1"])
@pytest.mark.parametrize("platform", ["linux", "darwin"])
def test_a_connection_is_this_accounts_until_it_is_closed(monkeypatch, host, platform):
    """Linux calls a closed socket root's, whoever made it."""
    from service.access import is_own_account

    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server((host, 0), family=family)
    except OSError:
        pytest.skip(f"this machine has no {host}")
    monkeypatch.setattr(sys, "platform", platform)
    with listener, socket.create_connection(own := listener.getsockname()[:2]) as client:
        caller = client.getsockname()[:2]
        assert is_own_account(caller, own)
        assert not is_own_account(own, (host, 1)) and not is_own_account(None, own)
        with monkeypatch.context() as patched:
            patched.setattr(os, "geteuid", lambda: NOBODY - 1)
            assert not is_own_account(caller, own)
        client.close()
        assert not is_own_account(caller, own)


@pytest.mark.ci
def test_serve_removes_only_what_it_made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("s")  # so short that the socket lies in it
    DataDirectory.open(data := folder / "data")
    names = "run/restart.nc", "run/valkey.sock", "run/dump.rdb", "keys.new", "keys.lock"
    for path in (data / name for name in names):
        path.parent.mkdir(exist_ok=True)
        path.write_text("a user's own")
    before = contents(data)
    with Server(folder, "--workers", "0") as server:
        assert str(data) in server.log.read_text().partition("Redis")[2]
        assimd("keys", "create", "lab", "--data-dir", data)
        assert server.stop(signal.SIGTERM) == 0
    after = contents(data)
    assert before.items() <= after.items()
    assert {path.name for path in after.keys() - before.keys()} == {"keys.json", "serve.lock"}


@pytest.mark.parametrize("name", ["keys.json", "roots.json", "tmp"])
def test_a_folder_with_a_users_file_of_such_a_name_is_not_adopted(tmp_path, name):
    (tmp_path / name).write_text("[]")
    done = assimd("keys", "create", "lab", "--data-dir", tmp_path)
    assert (done.returncode, name in done.stderr) == (2, True)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["[]"]


_LOGS_FLUSHES = """
import os

def fsync(descriptor, real=os.fsync):
    real(descriptor)
    with open(os.environ["FLUSH_LOG"], "a") as log:
        print(os.fstat(descriptor).st_ino, file=log)

os.fsync = fsync
"""


@pytest.mark.ci
def test_a_job_is_on_the_disk_before_it_is_acknowledged(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(_LOGS_FLUSHES)
    (log := tmp_path / "flushes").touch()
    env = {"PYTHONPATH": str(tmp_path), "FLUSH_LOG": str(log)}
    with Server(tmp_path, "--workers", "0", env=env) as server, server.client() as http:
        log.write_text("")
        job = server.data_dir / "jobs" / http.post("/v1/analyses", json=SMALLEST).json()["id"]
        flushed = set(map(int, log.read_text().split()))
    assert {path.stat().st_ino for path in (job.parent, job, *job.iterdir())} <= flushed


def test_so_is_a_cycle_with_no_server(tmp_path, monkeypatch):
    flushed, fsync = set(), os.fsync
    monkeypatch.setattr(os, "fsync", lambda fd: (fsync(fd), flushed.add(os.fstat(fd).st_ino)))
    (tmp_path / "r.json").write_text(json.dumps(SMALLEST))
    assimd("analyse", "r.json", "--local", "--series", "s", "--time", "2026-01-01", cwd=tmp_path)
    documents = list(tmp_path.glob("assimd-data/series/**/document.json"))
    assert len(documents) == 3 and {path.stat().st_ino for path in documents} <= flushed
