"""Default limits, and the null that switches them off, at a server."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dalib
from assimd import Client
from tests.support.ensembles import ensemble, noise, station, written


@pytest.mark.parametrize("more", [{}, {"bounds": None}], ids=["limits", "none"])
def test_a_server_has_the_same_limits(server, tmp_path, more):
    humidity = np.maximum(0.002 - 0.001 * noise(), 0), {"standard_name": "specific_humidity"}
    request = {"background": written(tmp_path, ensemble(t=285 + noise(), q=humidity))}
    request |= more | {"observations": station(288, 0.8)}
    with Client(server.url) as client:
        remote, local = client.analyse(**request), dalib.analyse(**request)
    assert (remote.arrays["analysis"].min() < 0) == bool(more)
    assert_allclose(remote.arrays["analysis"], local.analysis, atol=1e-12)
    assert remote.diagnostics["limits"] == local.diagnostics["limits"]
