import pickle

import numpy as np

from workers.store.bundle import Bundle


def test_a_bundle_goes_to_another_process_without_its_arrays(tmp_path):
    bundle = Bundle(tmp_path).write({}, {"background": np.ones(10**6)})
    assert bundle.arrays["background"].sum() == 10**6
    sent = pickle.dumps(bundle)
    assert len(sent) < 1000
    assert pickle.loads(sent).arrays["background"].sum() == 10**6
