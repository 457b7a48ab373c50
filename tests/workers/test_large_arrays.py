"""Large arrays are not copied on their way through a job."""

import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest

import dalib
from tests.support.cases import small_request
from tests.support.jobs import stored_analysis
from workers.kinds import records
from workers.settings import Settings
from workers.store.bundle import Bundle


def test_a_bundle_goes_to_another_process_without_its_arrays(tmp_path):
    bundle = Bundle(tmp_path).write({}, {"background": np.ones(10**6)})
    assert bundle.arrays["background"].sum() == 10**6
    sent = pickle.dumps(bundle)
    assert len(sent) < 1000
    assert pickle.loads(sent).arrays["background"].sum() == 10**6


def test_the_plan_of_tiles_points_to_the_background(tmp_path):
    spec, arrays = {"localization": {"radius": 7}}, small_request(0, 8, 30_000)
    job, step = stored_analysis(tmp_path, spec, arrays, Settings(tile_values=50_000))
    step()
    assert len(job.pending_steps()) == 5
    own = job.plan.document["arrays"].values()
    assert [shape for file, _, _, shape, _ in own if file >= 0] == [[8, 30_000]]


def test_a_change_to_how_plans_are_stored_counts_as_another_version(tmp_path, monkeypatch):
    copy = shutil.copytree(Path(records.__file__).parent, tmp_path / "kinds") / "records.py"
    monkeypatch.setattr(records, "__file__", str(copy))
    before = records.stamp.__wrapped__()
    copy.write_text(copy.read_text().replace("arrays.bin", "other.bin"))
    assert records.stamp.__wrapped__() != before


@pytest.mark.parametrize("steps_before", [1, 3, 6])
def test_a_tiled_job_that_another_version_began_is_finished(tmp_path, monkeypatch, steps_before):
    """Its tiles hold all levels of their places, so they are not runs of the flat state."""
    arrays = small_request(0, 8, 3000) | {"state_coords": np.arange(3000) % 1000}
    spec = {"localization": {"radius": 7}, "seed": 1}
    job, step = stored_analysis(tmp_path, spec, arrays, Settings(tile_values=5000))
    with monkeypatch.context() as other_version:
        other_version.setattr(records, "stamp", lambda: "another")
        for _ in range(steps_before):
            step()
    while step():
        pass
    np.testing.assert_array_equal(
        job.result.arrays["analysis"], dalib.analyse(**arrays, **spec).analysis
    )
    assert job.result.document["diagnostics"]["method"]["tiles"] == 5
    assert {path.suffix for path in job.result.folder.iterdir()} == {".json", ".npy"}
