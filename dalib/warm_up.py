"""Compile every kernel, or load it from the cache, by running tiny problems."""

from typing import Any

import numpy as np

from dalib.analysis import analyse
from dalib.filters import METHODS
from dalib.schema import name_of


def warm_up_analysis() -> None:
    members = np.random.default_rng(0).standard_normal((8, 4))
    observed: dict[str, Any] = {"obs_index": [0, 2], "obs_time": [0, 1], "threads": 1}
    local = {"radius": 2, "time_radius": 2}
    analyse(members.astype(np.float32), [0, 0], R=1, truth=np.zeros(4), **observed)
    analyse(members, [0, 0], R=[[1, 0.5], [0.5, 1]], localization=local, **observed)
    for method in METHODS:
        if "localization" in method.features:
            analyse(members, [0, 0], R=1, method=name_of(method), localization=local, **observed)
