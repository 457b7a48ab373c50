import gc
import signal
from pathlib import Path

import httpx
import pytest
from hypothesis import settings

from tests.support.needs import required
from tests.support.server import Server, SystemRedis

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
# A shell's background job ignores Ctrl-C, and so would the processes to which tests send it.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_collection_finish():
    gc.freeze()  # or each collection would go through all modules and tests again


@pytest.fixture(scope="session")
def data():
    """Real ensembles and outside reference outputs, which are not part of the project."""
    folder = Path(__file__).parents[2] / "shared" / "data"
    required(folder.is_dir(), "../shared/data is absent")
    return folder


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    """One `assimd serve` with two workers and no keys, for the tests that do not disturb it."""
    with Server(tmp_path_factory.mktemp("server"), "--workers", "2") as running:
        yield running


@pytest.fixture
def http(server):
    with httpx.Client(base_url=server.url, timeout=120, trust_env=False) as client:
        yield client


@pytest.fixture
def external_redis(tmp_path):
    with SystemRedis(tmp_path) as redis:
        yield redis
