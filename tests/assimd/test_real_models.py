import numpy as np
import pytest

from assimd import Client
from assimd.cli.local import run_locally
from tests.support.cases import warning_codes
from tests.support.real import CASES

ABOUT_FILES = {
    "member_times_differ", "coordinates_assumed", "vertical_assumed", "mean_levels",
    "model_levels", "observed_as_stored", "not_analysed", "times_not_checked", "units_differ",
}  # fmt: skip


@pytest.mark.parametrize("name", CASES)
def test_each_model_has_its_right_value_locally_and_at_a_server(data, server, tmp_path, name):
    case = CASES[name]
    request = case.request(data, tmp_path)
    local = run_locally("analysis", request).record
    arrays = local.arrays
    background = local.view.arrays["observations"] - arrays["innovation"]
    for found, status, right in zip(background, arrays["obs_status"], case.right, strict=False):
        assert status == (3 if right is not ... and np.isnan(right) else 0)
        assert right is ... or found == pytest.approx(right, abs=case.within, nan_ok=True)
    assert warning_codes(local.document["diagnostics"]) & ABOUT_FILES == case.warns
    assert np.nanmax(np.abs(arrays["increment"])) > 0

    with Client(server.url) as client:
        remote = client.analyse(**request)
    for key in ("analysis", "innovation", "obs_status"):
        np.testing.assert_allclose(remote.arrays[key], arrays[key], rtol=1e-12)
    assert remote.provenance["coordinates"] == local.document["provenance"]["coordinates"]
