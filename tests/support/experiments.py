"""An experiment in this process, unit by unit."""

import numpy as np

from dalib.core.options import plain
from dalib.experiments.running import study_of
from dalib.experiments.study import Monitor


def run(**request):
    study = study_of({"seed": 1} | request)
    study.check()
    with np.errstate(all="ignore"):
        units = [study.run_unit(index, Monitor()) for index in range(study.count_units())]
        return plain(study.summarise(iter(units))[0])
