"""A quick model for `assimd cycle`, which overwrites its restart bit by bit. See `lake.py`.

Its state is the time and the values at the end of each NetCDF file here, and a count of its steps in
a text file. It first does what the file of its folder's name and its end's hour in ../tricks says.
"""

import json
import math
import os
import signal
import struct
import sys
import time
from pathlib import Path

here, numbers = Path.cwd(), struct.Struct(">13d")


def note(event):
    with Path("../calls").open("a") as calls:
        calls.write(json.dumps([event, here.name, *sys.argv[1:]]) + "\n")


trick = here.parent / "tricks" / f"{here.name}-{sys.argv[2][8:13]}"
what, *later = trick.read_text().split() or [""] if trick.exists() else [""]
if what and what != "wait":
    trick.write_text(" ".join(later))
print("The model is here.", flush=True)
if what == "idle":
    sys.exit(0)
steps = len(Path("steps.txt").read_text()) + 1
Path("steps.txt").write_text("x" * steps)
for path in sorted(here.rglob("*.nc")):
    with path.open("r+b", buffering=0) as file:
        file.seek(-numbers.size, os.SEEK_END)
        hours, *u = numbers.unpack(file.read())
        file.seek(-numbers.size, os.SEEK_END)
        file.write(bytes(numbers.size))
        if path.name == "restart.nc":
            signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))  # as one that stops in good order
            note("began")
            while what == "wait" and trick.exists():
                time.sleep(0.02)
            time.sleep(1000 if what == "hang" else 0.03)
        if what == "crash":
            sys.exit(3)
        u = [
            0.8 * a + 0.3 * b + 0.1 * math.sin(steps) for a, b in zip(u, u[1:] + u[:1], strict=True)
        ]
        file.seek(-numbers.size, os.SEEK_END)
        file.write(numbers.pack(hours + 6, *([math.nan] * 12 if what == "blow" else u)))
if what == "lose":
    Path("restart.nc").unlink()
note("ended")
