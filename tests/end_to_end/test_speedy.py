"""These need the extra `speedy`. The first run spins the model up, which takes some minutes."""

import numpy as np
import pytest

from assimd import Client
from dalib.models.speedy import Speedy
from tests.support.server import Server

pytestmark = pytest.mark.speedy


@pytest.fixture(scope="module")
def model():
    return Speedy()


def test_a_january_state_has_jets_and_a_cold_north(model):
    fields = model.true_start(np.random.default_rng(0)).reshape(29, 48, 96)
    upper_wind, low_temperature = fields[1].mean(axis=1), fields[20].mean(axis=1)
    assert 20 < upper_wind[24:].max() < 70
    assert 20 < upper_wind[:24].max() < 70
    assert low_temperature[-3] + 25 < low_temperature[24] < 305
    assert 9.5e4 < fields[28].mean() < 1.02e5


def test_what_is_scored_is_what_the_model_keeps(model):
    members = model.start(model.true_start(np.random.default_rng(0)))
    before = members.states.copy()
    ripple = np.zeros_like(before).reshape(29, 48, 96)
    ripple[17] = 1 + (-1.0) ** np.arange(96)
    members.correct(before + ripple.ravel())
    np.testing.assert_allclose((members.states - before).reshape(29, -1)[17], 1, atol=1e-2)


def test_an_increment_reaches_the_model_and_a_checkpoint_resumes_exactly(model):
    rng = np.random.default_rng(0)
    start = model.true_start(rng)
    members = model.start(np.repeat(start, 2, axis=0))
    warmer = members.states.copy()
    warmer.reshape(2, 29, -1)[1, 14:21] += 1
    members.correct(warmer)
    resumed = model.start(members.states)
    resumed.restore(members.saved())
    for each in (members, resumed):
        each.advance(1, rng)
    np.testing.assert_array_equal(resumed.states, members.states)
    assert 0.7 < np.diff(members.states.reshape(2, 29, -1)[:, 14:21].mean(axis=(1, 2))) < 1.1


def test_two_days_of_the_preset_beat_the_free_run(tmp_path):
    with Server(tmp_path, "--workers", "2") as server, Client(server.url) as client:
        request = {"preset": "harlim-hunt-speedy", "cycles": 2, "ensemble_size": 8}
        job = client.submit("experiments", request)
        *filters, free = (run["rmse"] for run in job.result()["runs"])
        assert max(filters) < free
        for name in ("levels", "pressure_levels", "variability", "forecast_map-t_500_hPa"):
            assert job.plot(name)[1:4] == b"PNG"
