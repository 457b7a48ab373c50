"""Large arrays are not copied on their way through a job."""

import pickle

import numpy as np

from tests.support.cases import small_request
from tests.support.jobs import stored_analysis
from workers.settings import Settings
from workers.store.bundle import Bundle


def test_a_bundle_goes_to_another_process_without_its_arrays(tmp_path):
    bundle = Bundle(tmp_path).write({}, {"background": np.ones(10**6)})
    assert bundle.arrays["background"].sum() == 10**6
    sent = pickle.dumps(bundle)
    assert len(sent) < 1000
    assert pickle.loads(sent).arrays["background"].sum() == 10**6


def test_the_plan_of_tiles_links_to_the_background(tmp_path):
    spec, arrays = {"localization": {"radius": 7}}, small_request(0, 8, 30_000)
    job, step = stored_analysis(tmp_path, spec, arrays, Settings(tile_values=50_000))
    step()
    assert len(job.pending_steps()) == 5
    assert job.plan.path("background").samefile(job.inputs.path("background"))
