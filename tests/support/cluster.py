"""A gateway and three groups of workers on hosts of their own, which suffer faults at random.

Each host is a network namespace with its own cached view of the data directory. All of it lies in
further namespaces, which have no way out and take every process and mount along when they end.
"""

import json
import random
import signal
import subprocess
import sys
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path

import psutil

import dalib
from assimd import Client
from tests.support.cases import small_request
from tests.support.faults import SWEEP, is_answering
from tests.support.server import (
    ASSIMD,
    SystemRedis,
    cached_view,
    environment,
    eventually,
    family,
    signal_all,
)
from workers.process.spawning import spawn
from workers.store.directory import DataDirectory
from workers.store.users import Keys

NET, CLIENTS = "192.0.2", 24


def _ip(words):
    subprocess.run(["ip", *words.split()], check=True)


class Host:
    def __init__(self, stack, folder, number, redis, *command):
        self.name, self.address = f"host{number}", f"{NET}.{number}"
        _ip(f"netns add {self.name}")
        _ip(f"link add {self.name} type veth peer name eth0 netns {self.name}")
        _ip(f"link set {self.name} master hub up")
        _ip(f"-n {self.name} address add {self.address}/24 dev eth0")
        _ip(f"-n {self.name} link set eth0 up")
        _ip(f"-n {self.name} link set lo up")
        self.disk = stack.enter_context(cached_view(folder / "data", view := folder / self.name))
        self._log = stack.enter_context((folder / f"{self.name}.log").open("w"))
        self._command = ["ip", "netns", "exec", self.name, *ASSIMD, *command]
        self._env = environment(
            data_dir=view, redis_url=redis.url, tile_values=8000, checkpoint_seconds=0.2
        )
        self.start()

    def start(self):
        self.process = spawn(self._command, stdout=self._log, stderr=self._log, env=self._env)

    def kill(self):
        signal_all(family(self.process), signal.SIGKILL)
        self.process.wait()


# Each fault returns what ends it.
def _kill_one(host, rng):
    signal_all(rng.sample(own := family(host.process)[1:], min(len(own), 1)), signal.SIGKILL)
    return lambda: None


def _kill_all(host, _):
    host.kill()
    return host.start


def _stopped(processes):
    signal_all(processes, signal.SIGSTOP)
    return partial(signal_all, processes, signal.SIGCONT)


def _cut_off(host, _):
    _ip(f"link set {host.name} nomaster")  # its packets vanish, with no error
    return partial(_ip, f"link set {host.name} master hub")


FAULTS = {
    "kill all": _kill_all,
    "suspend": lambda host, _: _stopped(family(host.process)),
    "kill one": _kill_one,
    "cut off": _cut_off,
    "stall the disk": lambda host, _: _stopped([psutil.Process(host.disk.pid)]),
}


def _disturb(targets, rng, is_done):
    """Returns how often each fault came. Several hosts may suffer at once."""
    counts, suffering, next_at = Counter(), {}, 0
    while not is_done():
        now = time.monotonic()
        for target in [target for target, (until, _) in suffering.items() if until < now]:
            suffering.pop(target)[1]()
        well = [target for target in targets if target not in suffering]
        for target in well:
            if target.process.poll() is not None:  # it found no Redis: systemd would do this
                target.start()
        if now > next_at and well:
            role, longest = targets[target := rng.choice(well)]
            name = rng.choice(list(FAULTS)[: 2 if role == "redis" else None])
            suffering[target] = now + rng.uniform(1, longest), FAULTS[name](target, rng)
            counts[f"{role}: {name}"] += 1
            next_at = now + rng.uniform(2, 10)
        time.sleep(0.1)
    for _, end in suffering.values():
        end()
    return counts


def _is_right(client, sweep, number):
    if number % 500 == 1:
        return client.experiment(**SWEEP, label=str(number))["runs"] == sweep
    is_tiled = number % 25 == 0
    request = small_request(number, 8, 4000 if is_tiled else 16)
    request |= {"method": "enkf", "seed": number, "localization": {"radius": 6}}
    result = client.analyse(**request, label=str(number))
    assert result.diagnostics["method"].get("tiles", 1) == (4 if is_tiled else 1)
    return result.analysis.tobytes() == dalib.analyse(**request, threads=1).analysis.tobytes()


def _storm(folder, jobs, seed, stack):
    Path("/run/netns").mkdir(exist_ok=True)
    subprocess.run(["mount", "-t", "tmpfs", "tmpfs", "/run/netns"], check=True)
    for words in (
        "link set lo up",
        "link add hub up type bridge",
        f"address add {NET}.1/24 dev hub",
    ):
        _ip(words)
    key = Keys(DataDirectory.open(folder / "data")).create("lab")
    redis = stack.enter_context(SystemRedis(folder, host=f"{NET}.1"))
    gateway = Host(stack, folder, 10, redis, "serve", "--host", f"{NET}.10", "--workers", "0")
    targets = {gateway: ("gateway", 8), redis: ("redis", 5)}
    targets |= {Host(stack, folder, n, redis, "worker"): ("workers", 40) for n in (11, 12, 13)}

    client = stack.enter_context(Client(f"http://{gateway.address}:8000", key, retry_seconds=600))
    eventually(lambda: is_answering(client), 600)
    sweep = client.experiment(**SWEEP, label="undisturbed")["runs"]
    with ThreadPoolExecutor(CLIENTS) as pool:
        answers = [pool.submit(_is_right, client, sweep, number) for number in range(jobs)]
        faults = _disturb(
            targets, random.Random(seed), lambda: all(a.done() for a in answers[::-1])
        )
    errors = [
        f"{n}: {error!r}" for n, answer in enumerate(answers) if (error := answer.exception())
    ]
    listed = Counter(job["label"] for job in client.jobs(status="succeeded"))

    def litter():
        while True:
            with suppress(FileNotFoundError):  # the janitor is at work
                return [*folder.glob("data/tmp/*/*/"), *folder.glob("data/jobs/*/work")]

    with suppress(AssertionError):
        eventually(lambda: not litter())
    return {
        "failed": errors,
        "wrong": sum(not answer.exception() and not answer.result() for answer in answers),
        "lost": sum(str(number) not in listed for number in range(jobs)),
        "doubled": max(len(list(folder.glob("data/jobs/*"))) - 1 - jobs, 0),
        "litter": list(map(str, litter())),
        "faults": dict(sorted(faults.items())),
    }


def run_cluster(folder, jobs, seed, seconds):
    """Needs root. Raises TimeoutExpired if a job is stuck."""
    apart = ["unshare", "--net", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"]
    command = [*apart, sys.executable, "-m", __name__, str(folder), str(jobs), str(seed)]
    env = {name: value for name, value in environment().items() if "proxy" not in name.lower()}
    root = Path(__file__).parents[2]
    return json.loads(subprocess.check_output(command, cwd=root, env=env, timeout=seconds))


if __name__ == "__main__":
    with ExitStack() as everything:
        print(json.dumps(_storm(Path(sys.argv[1]), *map(int, sys.argv[2:]), everything)))
