"""The formats that members come in. Each is a module here, loaded when a file of it is read.

A server reads them only in a child process, because their libraries trust the file.
"""

from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol, cast

if TYPE_CHECKING:
    import xarray as xr

    from dalib.formats.limits import Limits
    from dalib.formats.raw import RawFile

# The module, which is also what `sniffing.format_of` says, and the endings of such files' names.
MEMBER_FORMATS = {
    "netcdf": (".nc", ".nc4"),
    "grib": (".grib", ".grib1", ".grib2", ".grb", ".grb1", ".grb2"),
    "zarr": (".zarr",),
}


class MemberFormat(Protocol):
    def read(self, path: Path, name: str, limits: "Limits", on_disk: bool = False) -> "RawFile":
        """Refuses a file that refers to others, or that declares more than the limits.

        With `on_disk`, its large variables are mapped.
        """

    def rewrite(
        self,
        source: Path,
        raw: "RawFile",
        changes: dict[str, "xr.Variable"],
        attrs: dict[str, Any],
        target: Path,
    ) -> None:
        """`source`, which was read as `raw`, with other variables and some more attributes."""

    def write_member(
        self,
        source: Path,
        raw: "RawFile",
        dim: str,
        index: int,
        attrs: dict[str, Any],
        target: Path,
    ) -> None:
        """One of the members that `source` has along `dim`, with some more attributes."""


def member_format(name: str) -> MemberFormat:
    assert name in MEMBER_FORMATS
    return cast(MemberFormat, import_module(f"{__name__}.{name}"))
