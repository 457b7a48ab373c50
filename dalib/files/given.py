"""A request before its files are read."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dalib.core.errors import InputError, quoted
from dalib.core.report import Notice
from dalib.files.labelled import ON_GRID
from dalib.formats.limits import unreadable
from dalib.formats.members import MEMBER_FORMATS

if TYPE_CHECKING:
    from dalib.files.cycle import Cycle


@dataclass(frozen=True)
class Source:
    """A file of members or a table, or an object in memory that stands for one."""

    field: str  # the array that it holds, or "data" for the whole request
    name: str  # as the sender called it
    format: str  # "table", or one of MEMBER_FORMATS
    content: Any  # a Path; or an xarray Dataset, or a table's bytes
    array: str | None = None  # the variable wanted from it, if one was named
    assimilated: str = ""  # what a member's receipt says: see `receipts.py`

    @property
    def path(self) -> Path | None:
        return self.content if isinstance(self.content, Path) else None


@dataclass
class Given:
    arrays: dict[str, Any] = field(default_factory=dict)
    spec: dict[str, Any] = field(default_factory=dict)
    sources: list[Source] = field(default_factory=list)
    notices: list[Notice] = field(default_factory=list)
    ignores_packed_spec: bool = False  # as a job that version 0.2 stored may ask
    seed_drawn: bool = False  # so that one inside a file takes its place
    cycle: "Cycle | None" = None  # of the series that the options name


def formats_for(role: str) -> tuple[str, ...]:
    """Those of files that are kept as they are, beside npy, npz and JSON."""
    if role in (*ON_GRID, "grid", "data"):
        return tuple(MEMBER_FORMATS)
    return (*MEMBER_FORMATS, "table") if role == "observations" else ("netcdf",)


def cannot_serve(name: str, role: str) -> InputError:
    formats = "NetCDF, GRIB or Zarr" if role == "grid" else ".npy, .npz or JSON"
    return unreadable(f"{quoted(name)} cannot serve as {role}: send {formats}.", role)


def given_twice(name: str) -> InputError:
    return InputError(f"{name} was given twice.", field=name)
