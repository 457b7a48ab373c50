"""Prints DAPPER's seconds per cycle and RMSE for its Lorenz-96 LETKF. Runs in DAPPER's own venv."""

import json
import time

import dapper
from dapper.da_methods import LETKF
from dapper.mods.Lorenz96.sakov2008 import HMM

dapper.set_seed(1)
truth, observations = HMM.simulate()
letkf = LETKF(N=7, rot=True, infl=1.04, loc_rad=4)
began = time.perf_counter()
letkf.assimilate(HMM, truth, observations, liveplots=False)
elapsed = time.perf_counter() - began
letkf.stats.average_in_time()
print(json.dumps([elapsed / len(observations), letkf.avrgs.err.rms.a.val]))
