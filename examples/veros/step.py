"""Run Veros's ACC set-up from START to END. With no times, spin it up for ten days."""

import sys
from datetime import datetime

from veros import veros_routine
from veros.setups.acc import ACCSetup

settings = {"restart_output_filename": "restart.h5", "runlen": 10 * 86400}
if sys.argv[1:]:
    start, end = map(datetime.fromisoformat, sys.argv[1:])
    settings["runlen"] = (end - start).total_seconds()
    settings["restart_input_filename"] = "restart.h5"
    ACCSetup.set_diagnostics = veros_routine(lambda self, state: state.diagnostics.clear())
model = ACCSetup(override=settings)
model.setup()
model.run()
