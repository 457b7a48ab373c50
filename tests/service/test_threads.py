"""The gateway's threads, made to take turns at the worst moments."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from tests.support.server import Server, npz

# Each collection hands over to another thread, also in the middle of Python's parser.
_RESTLESS = """
import gc, sys, time

if "service.server" in sys.orig_argv:
    gc.set_threshold(20, 10**6, 10**6)
    gc.callbacks.append(lambda *_: time.sleep(1e-6))
"""


@pytest.mark.slow
def test_uploads_and_first_looks_at_the_catalogue_do_not_disturb_each_other(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(_RESTLESS)
    body = npz(**{f"a{number}": np.ones(3) for number in range(30)})
    with (
        Server(tmp_path, "--workers", "0", env={"PYTHONPATH": str(tmp_path)}) as server,
        server.client() as http,
        ThreadPoolExecutor(6) as pool,
    ):
        looks = [pool.submit(http.get, path) for path in ("/v1/methods", "/openapi.json")]
        uploads = [pool.submit(http.post, "/v1/datasets", content=body) for _ in range(24)]
        answers = [future.result() for future in looks + uploads]
    assert [answer.text for answer in answers if not answer.is_success] == []
