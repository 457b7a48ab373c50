"""A small cycling system in a folder, on the model in `lake_model.py`."""

import json
import os
import shlex
import shutil
import signal
import subprocess
import sys
from collections import Counter
from contextlib import contextmanager, suppress
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd

from tests.support.command import assimd
from tests.support.server import ASSIMD, environment

POINTS, START = 12, pd.Timestamp("2026-03-01")
TIMES = [START + pd.Timedelta(hours=6 * cycle) for cycle in range(9)]
MODEL = f"{shlex.quote(sys.executable)} -S ../step.py {{start}} {{end}} {{member}}"


def write_restart(path, values, name="u", is_dated=True):
    path.parent.mkdir(parents=True, exist_ok=True)
    with netCDF4.Dataset(path, "w", format="NETCDF3_CLASSIC") as file:
        file.createDimension("x", POINTS)
        file.createVariable("x", "f8", "x").axis = "X"
        clock = file.createVariable("time" if is_dated else "age", "f8")
        field = file.createVariable(name, "f8", "x")
        if is_dated:
            clock.units, field.coordinates = f"hours since {START}", "time"
        file["x"][:], clock[...], field[:] = np.arange(POINTS), 0, values


class Lake:
    """`keys` are those of the TOML file, as text; None leaves one out."""

    def __init__(self, folder, cycles=2, names=("mem1", "mem2", "mem10"), is_dated=True, **keys):
        self.folder, self.names, rng = folder, names, np.random.default_rng(0)
        for name in names:
            write_restart(folder / name / "restart.nc", rng.normal(size=POINTS), "u", is_dated)
            (folder / name / "steps.txt").touch()
        for name in ("obs", "tricks"):
            (folder / name).mkdir()
        for time in TIMES[1:]:
            table = {
                "x": [1, 4, 7, 10],
                "variable": "u",
                "value": rng.normal(size=4),
                "error_std": 1,
            }
            pd.DataFrame(table).to_csv(folder / f"obs/{time:%Y%m%d%H}.csv", index=False)
        shutil.copy(Path(__file__).with_name("lake_model.py"), folder / "step.py")
        (folder / "calls").touch()
        self.keys = {
            "series": '"lake"',
            "members": '"mem*/restart.nc"',
            "model": json.dumps(MODEL),
            "start": START.isoformat(),
            "end": TIMES[cycles].isoformat(),
            "every_hours": 6,
            "observations": '"obs/{time:%Y%m%d%H}.csv"',
            "analysis": "{ localization = { radius = 5 } }",
        }
        self.change(**keys)

    def change(self, **keys):
        self.keys |= keys
        lines = (f"{key} = {value}\n" for key, value in self.keys.items() if value is not None)
        (self.folder / "lake.toml").write_text("".join(lines))

    def cycle(self, *flags, **settings):
        """Run the command in this process, from another folder."""
        flags = flags if flags or settings else ["--local"]
        return assimd(
            "cycle", self.folder / "lake.toml", *flags, cwd=self.folder.parent, **settings
        )

    def finish(self, *flags, **settings):
        done = self.cycle(*flags, **settings)
        assert done.returncode == 0, done.stderr
        return done

    @contextmanager
    def started(self, *launcher, **settings):
        """Yield the command as a process, in a group of its own that ends with the block."""
        command = [
            *launcher,
            *ASSIMD,
            "cycle",
            self.folder / "lake.toml",
            *["--local"] * (not settings),
        ]
        with (self.folder / "printed").open("w") as printed:
            process = subprocess.Popen(
                command,
                env=environment(**settings),
                stdout=printed,
                stderr=printed,
                process_group=0,
            )
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()

    @property
    def printed(self):
        return (self.folder / "printed").read_text()

    def trick(self, name, cycle, words):
        """Have a folder's model do one of these things in each of its next tries at a cycle."""
        (path := self.folder / "tricks" / f"{name}-{TIMES[cycle]:%dT%H}").write_text(words)
        return path

    def calls(self, event):
        """Return how often the model began or ended, by folder and cycle."""
        lines = map(json.loads, (self.folder / "calls").read_text().split("\n")[:-1])
        return Counter((c[1], TIMES.index(pd.Timestamp(c[3]))) for c in lines if c[0] == event)

    def states(self):
        paths = (p for p in self.folder.glob("*mem*/**/*") if p.suffix in (".nc", ".txt"))
        return {path.relative_to(self.folder): path.read_bytes() for path in paths}

    def scores(self):
        return pd.read_csv(self.folder / "assimd-cycle/lake/scores.csv")
