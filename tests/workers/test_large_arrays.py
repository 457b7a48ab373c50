"""Large arrays are not copied on their way through a job."""

import pickle
import tempfile

import numpy as np

from tests.support.cases import small_request
from tests.support.server import npz
from workers.local import run_locally
from workers.settings import Settings
from workers.store.bundle import Bundle


def test_a_bundle_goes_to_another_process_without_its_arrays(tmp_path):
    bundle = Bundle(tmp_path).write({}, {"background": np.ones(10**6)})
    assert bundle.arrays["background"].sum() == 10**6
    sent = pickle.dumps(bundle)
    assert len(sent) < 1000
    assert pickle.loads(sent).arrays["background"].sum() == 10**6


def test_the_plan_of_tiles_links_to_the_background(tmp_path, monkeypatch):
    request = small_request(0, 8, 30_000)
    (path := tmp_path / "request.npz").write_bytes(npz({"localization": {"radius": 7}}, **request))
    settings, linked = Settings(tile_values=50_000), []

    def look(_):
        (plan,) = tmp_path.glob("assimd-*/jobs/*/work/plan/background.npy")
        linked.append(plan.samefile(plan.parents[2] / "background.npy"))

    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with run_locally("analysis", [("data", path)], None, settings, look):
        assert linked == [True] * 5
