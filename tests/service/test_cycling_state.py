"""What would go wrong from one cycle of a series to the next."""

import numpy as np
import pytest

from assimd import Client, InvalidRequest

MEMBERS = np.random.default_rng(0).standard_normal((200, 1))


@pytest.fixture
def client(server):
    with Client(server.url) as own:
        yield own


def test_a_fixed_seed_draws_anew_in_each_cycle(client):
    members = MEMBERS
    for day in range(1, 9):
        cycle = {"series": "seeded", "analysis_time": f"2026-03-0{day}T00:00"}
        members = client.analyse(members, [0.0], R=1, method="enkf", seed=1, **cycle).analysis
    assert members.std(ddof=1) == pytest.approx((8 + 1 / MEMBERS.var(ddof=1)) ** -0.5, rel=0.2)
    client.series("seeded").delete()


def test_unequal_weights_are_not_dropped(client):
    request, method = {"R": 1, "series": "weighted"}, {"name": "bootstrap_pf", "resample_below": 0}
    client.analyse(MEMBERS, [1.5], method=method, analysis_time="2026-03-01T00:00", **request)
    with pytest.raises(InvalidRequest, match=r"particle weights.*--allow carried_state_unused"):
        client.analyse(MEMBERS, [1.5], analysis_time="2026-03-02T00:00", **request)
    client.series("weighted").delete()
