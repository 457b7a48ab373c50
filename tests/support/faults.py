"""Submit jobs from several clients while the server's processes are killed at random."""

import random
import signal
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import psutil

import dalib
from assimd import Client, Unavailable
from tests.support.cases import small_request
from tests.support.server import all_gone, eventually

SWEEP = {"model": "lorenz96", "ensemble_size": 20, "cycles": 1000, "repeats": 3, "seed": 1}


def _request(number):
    # Every fifth is large enough to be caught while it runs.
    size, local = (16, None) if number % 5 else (30_000, {"radius": 6})
    return small_request(number, 8, size) | {
        "method": "enkf",
        "seed": number,
        "localization": local,
    }


def _kill_one(server, redis, rng, killed):
    victim = rng.choice(["child", "worker", "gateway", "redis", "all"])
    killed[victim] += 1
    if victim in ("redis", "all") and redis:
        redis.kill()
        redis.start()
    if victim == "all":
        return server.kill_and_restart()
    word = {
        "child": "process.child",
        "worker": "process.worker",
        "gateway": "service.server",
        "redis": "valkey",
    }[victim]
    if processes := server.processes(word):
        with suppress(psutil.NoSuchProcess):
            rng.choice(processes).kill()
    return []


def run_with_faults(server, jobs, clients, kills, seed, redis=None):
    """Returns how often each kind of process was killed. Raises AssertionError at any loss."""
    rng, killed, retired = random.Random(seed), Counter(), []
    allowed = threading.Semaphore(0)

    def submit(number):
        allowed.acquire()
        with Client(server.url, retry_seconds=300) as client:
            eventually(lambda: is_answering(client))
            if number % 25 == 1:
                return client.submit("experiments", SWEEP | {"label": str(number)}).id
            return client.submit_analysis(**_request(number), label=str(number)).id

    with ThreadPoolExecutor(clients) as pool:
        submitted = [pool.submit(submit, number) for number in range(jobs)]
        try:
            for _ in range(kills):
                allowed.release(-(-jobs // kills))
                time.sleep(rng.uniform(0, 0.4))
                retired += _kill_one(server, redis, rng, killed)
                time.sleep(rng.uniform(0, 3))
        finally:
            allowed.release(jobs)
        ids = [future.result() for future in submitted]

    with Client(server.url, retry_seconds=300) as client:
        eventually(lambda: is_answering(client))
        sweep = client.experiment(**SWEEP, label="undisturbed")["runs"]
        for number, job in enumerate(map(client.job, ids)):
            result = job.result(timeout=300)
            if number % 25 == 1:
                assert result["runs"] == sweep
            else:
                assert (
                    result.analysis.tobytes()
                    == dalib.analyse(**_request(number)).analysis.tobytes()
                )
        assert sorted(job["label"] for job in client.jobs()) == sorted(
            [*map(str, range(jobs)), "undisturbed"]
        )
        assert len(list((server.data_dir / "jobs").iterdir())) == jobs + 1

    def is_tidy():
        with suppress(FileNotFoundError):  # the janitor is at work
            drafts = [p for p in (server.data_dir / "tmp").glob("*/*") if p.suffix != ".download"]
            return not drafts and not list((server.data_dir / "jobs").glob("*/work"))

    eventually(is_tidy)
    retired += server.processes()
    assert server.stop(signal.SIGTERM) == 0
    assert all_gone(retired)
    return killed


def is_answering(client):
    with suppress(Unavailable):
        return client.methods()
