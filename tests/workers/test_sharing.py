"""Limits come from the cgroups and the affinity, and the workers of a machine share them."""

import os
import sys
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np
import pytest

from dalib.core import limits as job_limits
from dalib.core import machine
from tests.support.server import Server, eventually
from workers import settings
from workers.settings import Settings

V2 = "30 24 0:26 {root} {mount} rw shared:4 - cgroup2 cgroup2 rw"
V1 = "31 24 0:27 {root} {mount} rw - cgroup cgroup rw,cpu,cpuacct,memory"
CASES = {
    "Slurm, with the limit on the job and none on its step": (
        V2, "/", "0::/job/step",
        {"job/memory.max": 4e9, "job/cpu.max": "250000 100000", "job/step/memory.max": "max",
         "job/step/cpu.max": "max 100000"},
        (4e9, 2.5),
    ),
    "Docker": (
        V2, "/", "0::/", {"memory.max": 2e9, "memory.high": 1e9, "cpu.max": "50000 100000"},
        (1e9, 0.5),
    ),
    "Docker on version 1": (
        V1, "/docker/a", "4:cpu,cpuacct,memory:/docker/a",
        {"memory.limit_in_bytes": 3e9, "cpu.cfs_quota_us": 200000, "cpu.cfs_period_us": 100000},
        (3e9, 2),
    ),
    "none": (
        V1, "/", "4:cpu,cpuacct,memory:/",
        {"memory.limit_in_bytes": 2**63 - 4096, "cpu.cfs_quota_us": -1, "cpu.cfs_period_us": 100000},
        (np.inf, np.inf),
    ),
}  # fmt: skip


@pytest.mark.parametrize("case", CASES)
def test_the_tightest_limit_is_found(tmp_path, case):
    (mounted, root, own, files, limits), mount = CASES[case], tmp_path / "c group"
    for name, value in files.items():
        (mount / name).parent.mkdir(parents=True, exist_ok=True)
        (mount / name).write_text(f"{value if isinstance(value, str) else int(value)}\n")
    (tmp_path / "cgroup").write_text(f"{own}\n")
    (tmp_path / "mountinfo").write_text(
        mounted.format(root=root, mount=str(mount).replace(" ", r"\040"))
    )
    assert tuple(machine.limit_of(what, tmp_path).amount for what in ("memory", "cpu")) == limits


def test_shares_are_equal_and_yield_to_what_is_set(monkeypatch):
    monkeypatch.setattr(settings, "available_cores", lambda: 12)
    for module in (settings, job_limits):
        monkeypatch.setattr(module, "available_memory", lambda: 5 * 10**9)
    assert settings.default_workers() == 5
    others = [settings.pools() | {"memory": "of another cgroup"}] * 4
    shared = settings.with_shares(Settings(workers=2), others)
    assert (shared.threads, shared.max_job_memory) == (3, 1.75e9)
    own = Settings(workers=2, threads=7, max_job_memory="9GB")
    assert settings.with_shares(own, others) == own


@pytest.fixture
def confined():
    """The command that runs another in a real cgroup of 2 GB and one core, below this one."""
    wanted = {
        "memory": {"memory.limit_in_bytes": 2 * 10**9, "memory.max": 2 * 10**9},
        "cpu": {"cpu.cfs_quota_us": 100_000, "cpu.max": "100000 100000"},
    }
    with ExitStack() as stack:
        joining = []
        for controller, files in wanted.items():
            for above in machine._groups(controller, Path("/proc/self")):
                with suppress(OSError):
                    if not (group := above / f"assimd-test-{os.getpid()}").exists():
                        group.mkdir()
                        stack.callback(eventually, lambda group=group: _removed(group))
                    if name := next((name for name in files if (group / name).exists()), None):
                        (group / name).write_text(str(files[name]))
                        joining.append(f"echo $$ > {group}/cgroup.procs")
                break
        if len(joining) < 2:
            pytest.skip("no cgroup can be made here")
        yield ["sh", "-c", f'{"; ".join(joining)}; exec "$@"', "sh"]


def _removed(group):
    with suppress(OSError):
        group.rmdir()
    return not group.exists()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs cgroups")
def test_a_server_keeps_to_a_real_cgroup(tmp_path, confined):
    with Server(tmp_path, launcher=confined) as server, server.client() as http:
        assert "1 x 1 threads" in server.log.read_text()
        assert http.get("/v1/me").json()["limits"]["max_job_memory"] == pytest.approx(
            1.1e9, rel=1e-3
        )


@pytest.mark.slow
def test_workers_that_were_started_apart_share_their_machine(tmp_path, external_redis):
    flags = "--workers", "0", "--redis-url", external_redis.url
    with (
        Server(tmp_path, *flags) as server,
        server.client() as http,
        server.worker(external_redis.url),
        server.worker(external_redis.url),
    ):
        whole = http.get("/v1/me").json()["limits"]["max_job_memory"]
        huge = {
            "model": {"name": "lorenz96", "size": 10**6},
            "ensemble_size": 10**4 * 9,
            "cycles": 1,
        }

        def limit():
            return http.post("/v1/experiments?wait=100", json=huge).json()["detail"]

        assert eventually(lambda: f"limit of {whole // 2:,.0f}" in limit())
