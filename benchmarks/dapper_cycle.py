"""Prints DAPPER's seconds per cycle and RMSE for an LETKF. Runs in DAPPER's own venv.

dapper_cycle.py SETTING CYCLES MEMBERS INFLATION LOC_RAD ROTATE [STATES.npz]
"""

import json
import shutil
import sys
import time
from importlib import import_module

import dapper
from dapper.da_methods import LETKF
from dapper.mods import Chronology

name, (cycles, members, inflation, radius, rotate) = sys.argv[1], map(json.loads, sys.argv[2:7])
for states in sys.argv[7:]:  # or it would first run the ocean's climate, for minutes
    shutil.copy(states, dapper.rc.dirs.samples / "QG_samples.npz")
setting = import_module(f"dapper.mods.{name}")
if hasattr(setting, "model"):
    setting.model.mp = False
HMM = setting.HMM
HMM.tseq = Chronology(
    HMM.tseq.dt, dko=HMM.tseq.dko, Ko=cycles - 1, BurnIn=HMM.tseq.dto * cycles / 2
)

dapper.set_seed(1)
truth, observations = HMM.simulate()
letkf = LETKF(N=members, rot=rotate, infl=inflation, loc_rad=radius)
began = time.perf_counter()
letkf.assimilate(HMM, truth, observations, liveplots=False)
elapsed = time.perf_counter() - began
letkf.stats.average_in_time()
print(json.dumps([elapsed / len(observations), letkf.avrgs.err.rms.a.val]))
