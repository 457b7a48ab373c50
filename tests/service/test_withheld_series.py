"""What a server shows of a series' withheld observations and failed cycles."""

import pytest
from prometheus_client.parser import text_string_to_metric_families

from assimd import Client

REQUEST = {
    "background": [[0.0, 0.0], [1.0, 1.0], [2.0, 2.0]],
    "observations": [3.0, 5.0],
    "evaluate_only": [False, True],
    "series": "withheld",
}


@pytest.fixture
def client(server):
    with Client(server.url) as own:
        yield own


def test_metrics_have_the_withheld_fit_and_a_failed_cycle_has_its_error(client, server):
    client.analyse(**REQUEST, R=1, analysis_time="2026-03-01T00:00")
    contradictory = {"obs_index": [0, 0], "obs_std": 1e-15, "evaluate_only": [False, False]}
    contradictory["background"] = [[0.0, 1.0], [1.0, 0.0], [2.0, 2.0]]
    serial = {"method": "eakf", "localization": {"radius": 2}, "analysis_time": "2026-03-01T06:00"}
    job = client.submit("analyses", REQUEST | contradictory | serial)
    assert job.wait()["status"] == "failed"
    (failed,) = client.series("withheld").info()["failed"]
    assert (failed["job"], failed["error"]["code"]) == (job.id, "lost_precision")

    with server.client() as http:
        metrics = http.get("/metrics").text
    families = text_string_to_metric_families(metrics)
    samples = (sample for family in families for sample in family.samples)
    gauges = {s.name: s.value for s in samples if s.labels.get("series") == "withheld"}
    assert gauges["assimd_series_evaluated_innovation_rms"] == pytest.approx(4)
    assert gauges["assimd_series_evaluated_residual_rms"] == pytest.approx(3)
    client.series("withheld").delete()
