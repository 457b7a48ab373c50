"""`assimd serve` and `assimd worker`: which processes they start, and with what."""

import fcntl
import socket
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

import httpx

from assimd.supervisor import Supervisor
from assimd.valkey import embedded
from assimd.welcome import greeting, run_demo
from dalib import DalibError
from service.access import is_loopback
from workers.process.logs import start_logging
from workers.process.spawning import spawn_module
from workers.queue.connection import Space
from workers.queue.probe import shortcoming
from workers.queue.scheduler import MAIN, QUICK
from workers.settings import Settings
from workers.sharing import default_workers, with_shares
from workers.store.directory import DataDirectory
from workers.store.keys import Keys

_WORKERS, _GATEWAY, _REDIS = range(3)  # the order of stopping: each needs those after it


def _with_workers(settings: Settings, directory: DataDirectory, default: int) -> Settings:
    workers = default if settings.workers is None else settings.workers
    return settings.model_copy(update={"workers": workers, "data_dir": directory.root})


def _add_workers(supervisor: Supervisor, settings: Settings) -> None:
    lanes = [MAIN] * (settings.workers or 0) + [QUICK] * bool(settings.workers)
    for lane in lanes:
        own = settings.model_copy(update={"threads": 1}) if lane == QUICK else settings
        supervisor.add(
            f"{lane} worker", partial(spawn_module, "workers.process.worker", own, lane), _WORKERS
        )


def _redis_error(url: str, directory: DataDirectory) -> str | None:
    try:
        space = Space.connect(url, directory)
        with space.redis:
            return shortcoming(space)
    except (ValueError, TypeError, OSError) as error:
        return f"cannot be reached by that URL: {error}"


def _require_redis(url: str, directory: DataDirectory) -> None:
    if error := _redis_error(url, directory):
        raise DalibError(f"The Redis of --redis-url {error}")


@contextmanager
def _sole_server(directory: DataDirectory) -> Iterator[None]:
    with (directory.root / "serve.lock").open("a") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise DalibError(
                f"Another `assimd serve` is using {directory.root}. Choose another --data-dir, or "
                "add workers to it with `assimd worker`."
            ) from None
        yield


def _listen(settings: Settings) -> socket.socket:
    family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
    try:
        return socket.create_server((settings.host, settings.port), family=family, backlog=1024)
    except OSError as error:
        detail = f"Cannot listen on {settings.host} port {settings.port}: {error.strerror}."
        raise DalibError(f"{detail} Choose another --port or --host.") from None


def _url_of(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


def _answers(client: httpx.Client, path: str) -> bool:
    try:
        return client.get(path).is_success
    except httpx.TransportError:
        return False


def serve(settings: Settings) -> None:
    directory = DataDirectory.open(settings.data_dir)
    locked = settings.require_keys or Keys(directory).exist()
    if not is_loopback(settings.host):
        if not locked:
            raise DalibError(
                f"With no keys, anybody who reaches {settings.host} could use this server. Make one "
                "with `assimd keys create NAME`, or leave --host at 127.0.0.1."
            )
        settings = settings.model_copy(update={"require_keys": True})  # even if keys.json is lost
    settings = _with_workers(settings, directory, default_workers())
    start_logging(settings)

    with ExitStack() as stack:
        stack.enter_context(_sole_server(directory))
        listener = stack.enter_context(_listen(settings))
        supervisor = Supervisor(settings.drain_seconds)
        if settings.redis_url:
            _require_redis(settings.redis_url, directory)
            stack.enter_context(supervisor)
        else:
            redis_url, start_valkey = stack.enter_context(embedded(directory))
            settings = settings.model_copy(update={"redis_url": redis_url})
            stack.enter_context(supervisor).add("valkey", start_valkey, _REDIS)
            supervisor.run(until=lambda: _redis_error(redis_url, directory) is None)

        number, url = listener.fileno(), _url_of(listener)
        gateway = partial(
            spawn_module, "service.server", with_shares(settings), str(number), descriptors=[number]
        )
        supervisor.add("gateway", gateway, _GATEWAY)
        _add_workers(supervisor, settings)
        print(
            f"Starting at {url}. The first start compiles the kernels, which takes a while.",
            flush=True,
        )
        with httpx.Client(base_url=url, timeout=0.5, trust_env=False) as client:
            ready = supervisor.run(
                until=lambda: _answers(client, "/readyz" if settings.workers else "/healthz")
            )
        if ready:
            print(greeting(url, with_shares(settings), locked), flush=True)
            if settings.demo:
                threading.Thread(target=run_demo, args=(url,), daemon=True).start()
            supervisor.run()


def work(settings: Settings) -> None:
    if not settings.redis_url:
        raise DalibError("A worker needs --redis-url: the Redis that the server uses.")
    if settings.workers == 0:
        raise DalibError("--workers must be 1 or more.")
    directory = DataDirectory.open(settings.data_dir, create=False)
    _require_redis(settings.redis_url, directory)
    settings = _with_workers(settings, directory, 1)
    start_logging(settings)
    with Supervisor(settings.drain_seconds) as supervisor:
        _add_workers(supervisor, settings)
        threads = with_shares(settings).threads
        print(f"Working for {directory.root}: {settings.workers} x {threads} threads.", flush=True)
        supervisor.run()
