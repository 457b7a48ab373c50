"""The files of DART's own small models."""

import numpy as np

from dalib.formats.raw import attr
from dalib.grids.reading.model_file import ModelFile


def _is_on_circle(file: ModelFile) -> bool:
    return file.has("location") and attr(file.variables["location"], "short_name") == "loc1d"


def recognises(file: ModelFile) -> bool:
    return _is_on_circle(file) or file.has("MemberMetadata")


def explain(file: ModelFile) -> None:
    if _is_on_circle(file):
        file.mark("location", axis="X", period=1)
        file.mark("state", aliases="RAW_STATE_VARIABLE")
    if file.has("time") and attr(file.variables["time"], "units") == "days":
        # With no calendar, an obs_seq counts the same days from the start of its own.
        file.mark("time", units="days since 1601-01-01", calendar="proleptic_gregorian")
    if file.has("lev") and np.array_equal(file.values("lev"), np.arange(file.sizes["lev"]) + 1):
        file.mark("lev", units="", standard_name="model_level_number")  # bgrid's claim hPa
