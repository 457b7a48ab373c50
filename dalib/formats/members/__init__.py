"""The formats that members come in. Each is a module here, loaded when a file of it is read.

A server reads them only in a child process, because their libraries trust the file.
"""

from __future__ import annotations

from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol, cast

if TYPE_CHECKING:
    from xarray import Variable

    from dalib.core.limits import Limits
    from dalib.formats.raw import RawFile

# The module, which is also what `sniffing.format_of` says, and the endings of such files' names.
MEMBER_FORMATS = {
    "netcdf": (".nc", ".nc4"),
    "grib": (".grib", ".grib1", ".grib2", ".grb", ".grb1", ".grb2"),
    "zarr": (".zarr",),
}


class MemberFormat(Protocol):
    def read(self, path: Path, name: str, limits: Limits, on_disk: bool = False) -> RawFile:
        """Read a file, unless it refers to others or declares more than the limits.

        With `on_disk`, its large variables are mapped.
        """

    def rewrite(
        self, source: Path, raw: RawFile, changes: dict[str, Variable], attrs: Any, target: Path
    ) -> None:
        """Write `source`, which was read as `raw`, with changed variables and more attributes."""

    def write_member(
        self, source: Path, raw: RawFile, dim: str, index: int, attrs: Any, target: Path
    ) -> None:
        """Write one of the members that `source` has along `dim`, with more attributes."""


def member_format(name: str) -> MemberFormat:
    assert name in MEMBER_FORMATS
    return cast(MemberFormat, import_module(f"{__name__}.{name}"))
