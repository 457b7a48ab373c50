"""A Redis that belongs to others works, or the start says what it lacks."""

import re
from pathlib import Path

import pytest
from redis import Redis

from tests.support.cases import SMALLEST
from tests.support.certificates import self_signed
from tests.support.command import assimd
from tests.support.needs import tool
from tests.support.server import Server, SystemRedis, eventually, free_port
from workers.queue import connection
from workers.queue.connection import Space, shortcoming
from workers.store.directory import DataDirectory

MANUAL = (Path(__file__).parents[2] / "docs" / "server.md").read_text()
RIGHTS = re.search(r"The rights `(.*?)`", MANUAL)[1].split()


def as_lab(redis, *rights):
    with Redis.from_url(redis.url) as admin:
        admin.execute_command("ACL", "SETUSER", "lab", "reset", "on", ">word", *rights)
    return redis.url.replace(":secret@", "lab:word@")


def lacks(url, tmp_path):
    return shortcoming(Space.connect(url, DataDirectory.open(tmp_path / "data")))


@pytest.mark.parametrize(
    "taken",
    ["resetchannels", "-info", "-eval", "-subscribe", "-blmove", "-@write", "resetkeys ~assimd:*"],
)
def test_missing_rights_are_named(tmp_path, external_redis, taken):
    assert " ".join(RIGHTS) in lacks(as_lab(external_redis, *RIGHTS, *taken.split()), tmp_path)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--maxmemory", "100mb", "--maxmemory-policy", "allkeys-lru"], "noeviction"),
        (["--maxmemory", "1"], "maxmemory"),
        (["--cluster-enabled", "yes", "--cluster-port", "0"], "Cluster"),
        (["--rename-command", "INFO", ""], "+info"),
        (["--replicaof", "127.0.0.1", "0"], "replica"),
    ],
)
def test_so_are_settings_that_would_lose_jobs(tmp_path, flags, words):
    with SystemRedis(tmp_path, *[free_port() if flag == "0" else flag for flag in flags]) as redis:
        assert words in lacks(redis.url, tmp_path)


@pytest.mark.parametrize("command", ["serve", "worker"])
def test_so_is_a_version_that_is_too_old(tmp_path, external_redis, monkeypatch, command):
    assert lacks(external_redis.url, tmp_path) is None
    assert "Version {}.{} or later".format(*connection._OLDEST) in MANUAL
    monkeypatch.setattr(connection, "_OLDEST", (99, 2))
    with Redis.from_url(external_redis.url) as redis:
        version = redis.info()["redis_version"]
    done = assimd(command, "--data-dir", tmp_path / "data", redis_url=external_redis.url, port=0)
    assert done.returncode == 2
    assert f"has version {version}, but 99.2 or later is needed" in done.stderr


@pytest.mark.parametrize("command", ["serve", "worker"])
def test_the_start_says_it(tmp_path, external_redis, command):
    DataDirectory.open(tmp_path / "data")
    url = external_redis.url.replace("secret", "mistyped")
    done = assimd(command, "--data-dir", tmp_path / "data", redis_url=url, port=0)
    assert (done.returncode, "password" in done.stderr) == (2, True)
    assert "mistyped" not in done.stderr


@pytest.mark.slow
def test_the_manuals_rights_do_over_tls_beside_a_suspended_rq(tmp_path):
    tool("redis-server")
    (certificate, key), port = self_signed(tmp_path), free_port()
    tls = "--tls-port", port, "--tls-cert-file", certificate, "--tls-key-file", key
    with SystemRedis(tmp_path, *tls, "--tls-auth-clients", "no") as redis:
        as_lab(redis, *RIGHTS)
        admin, url = Redis.from_url(redis.url), f"rediss://lab:word@127.0.0.1:{port}/0"
        admin.set("rq:suspended", 1)
        assert "certificate" in lacks(url, tmp_path)
        flags = "--workers", "1", "--redis-url", f"{url}?ssl_ca_certs={certificate}"
        with Server(tmp_path, *flags) as server, server.client() as http:
            assert http.post("/v1/analyses?wait=100", json=SMALLEST).status_code == 200
            assert len(http.get("/v1/jobs").json()["jobs"]) == 1
            assert admin.acl_log() == []

            admin.config_set("maxmemory", "1gb", "maxmemory-policy", "allkeys-lfu")
            eventually(lambda: "noeviction" in http.get("/readyz").json().get("detail", ""))
            admin.config_set("maxmemory-policy", "volatile-lru")
            eventually(lambda: http.get("/readyz").is_success)
