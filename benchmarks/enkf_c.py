"""EnKF-C (Sakov, 2014; sakov/enkf-c on GitHub) on the members and the table of a workload."""

import shutil
import tempfile
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd

from benchmarks.ocean_files import VARIABLES
from benchmarks.processes import Process, members_in, table_in

_DATE = "days since 2000-01-01"
_PARAMETERS = {
    "model.prm": "NAME = ocean\n" + "".join(f"VAR = {name}\n" for name in VARIABLES),
    "obstypes.prm": "NAME = TEM\nISSURFACE = 0\nVAR = temp\nHFUNCTION = standard\n",
    "obs.prm": "PRODUCT = table\nTYPE = TEM\nREADER = scattered\nPARAMETER VARNAME = value\n"
    "PARAMETER ZNAME = depth\nFILE = obs.nc\n",
    "grid.prm": "NAME = grid\nVTYPE = z\nDATA = grid.nc\nGEOGRAPHIC = 1\nXVARNAME = lon\n"
    "YVARNAME = lat\nZVARNAME = depth\nZCVARNAME = edges\nDEPTHVARNAME = floor\n"
    "NUMLEVELSVARNAME = levels\n",
}


def _write_grid(member: Path, target: Path) -> None:
    with netCDF4.Dataset(member) as source, netCDF4.Dataset(target, "w") as file:
        for name, dimension in source.dimensions.items():
            file.createDimension(name, len(dimension))
        for name in ("lon", "lat", "depth"):
            file.createVariable(name, "f8", source[name].dimensions)[:] = source[name][:]
        depths, across = source["depth"][:], source["temp"].dimensions[1:]
        steps = np.diff(depths)
        edges = np.hstack(
            [depths[0] - steps[0] / 2, depths[:-1] + steps / 2, depths[-1] + steps[-1] / 2]
        )
        file.createDimension("edges", len(edges))
        file.createVariable("edges", "f8", "edges")[:] = edges
        levels = np.ma.count(source["temp"][:], axis=0)
        file.createVariable("levels", "i4", across)[:] = levels
        file.createVariable("floor", "f4", across)[:] = np.where(levels, edges[levels], 0)


def _write_table(source: Path, target: Path) -> None:
    table = pd.read_csv(source) if source.suffix == ".csv" else pd.read_parquet(source)
    with netCDF4.Dataset(target, "w") as file:
        file.createDimension("obs", len(table))
        for name, values in table.drop(columns="variable").assign(time=0.0).items():
            file.createVariable(name, "f8", "obs")[:] = values
        file["time"].units = _DATE


class EnkfC:
    """Its three programs, one after another on one core, with the DEnKF and no inflation."""

    def __init__(
        self, programs: Path, workload: Path, radius: float, stride: int = 1, *to_prep: str
    ) -> None:
        self.folder = folder = Path(tempfile.mkdtemp(dir=workload.parent))
        (folder / "members").mkdir(parents=True)
        members = members_in(workload)
        for number, member in enumerate(members, 1):
            for name in VARIABLES:  # it wants a file for each, and reads only that variable
                (folder / "members" / f"mem{number:03}_{name}.nc").symlink_to(member)
        _write_grid(members[0], folder / "grid.nc")
        _write_table(table_in(workload), folder / "obs.nc")
        main = {"MODE": "EnKF", "SCHEME": "DEnKF", "DATE": f"0 {_DATE}", "ENSDIR": "members"}
        main |= {name.partition(".")[0].upper(): name for name in _PARAMETERS}
        # Its examples hold four fields at a time, so that the transforms are read less often.
        main |= {"ENSSIZE": len(members), "LOCRAD": radius, "STRIDE": stride, "FIELDBUFFERSIZE": 4}
        texts = _PARAMETERS | {"enkf.prm": "".join(f"{key} = {v}\n" for key, v in main.items())}
        for name, text in texts.items():
            (folder / name).write_text(text)
        flags = {"prep": to_prep, "calc": (), "update": ("--direct-write",)}
        self._steps = [
            Process(folder, str(programs.absolute() / f"enkf_{name}"), "enkf.prm", *more)
            for name, more in flags.items()
        ]
        self._inputs = set(folder.rglob("*"))

    @property
    def peak(self) -> int:
        return max(step.peak for step in self._steps)

    def analyses(self, variable: str) -> list[Path]:
        return sorted(self.folder.glob(f"members/mem*_{variable}.nc.analysis"))

    def reset(self) -> None:
        for path in sorted(set(self.folder.rglob("*")) - self._inputs, reverse=True):
            shutil.rmtree(path) if path.is_dir() else path.unlink()

    def __call__(self) -> None:
        for step in self._steps:
            step()
