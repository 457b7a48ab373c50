"""Which of a command's files are members, and which are observations."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from dalib import InputError
from dalib.formats.members import MEMBER_FORMATS, classic
from dalib.formats.sniffing import format_of

_ROLES = {"npz": "data", "json": "data", "table": "observations"}


def _names(group: Any) -> set[str]:
    own = {
        f"{group.path}/{name}".lstrip("/")
        for name in group.variables
        if name not in group.dimensions
    }
    return own.union(*map(_names, group.groups.values()))


def _variables(path: Path) -> set[str]:
    """Of a NetCDF file. None, if it is not sound: its reader will say why."""
    with suppress(InputError, OSError, ValueError, LookupError, RuntimeError, AttributeError):
        if classic.is_classic(path):
            header = classic.Header.of(path)
            return header.variables.keys() - header.dimensions if header.is_whole else set()
        import netCDF4

        from dalib.formats.members.hdf5 import survey

        survey(path, path.name)
        with netCDF4.Dataset(path.absolute()) as file:
            return _names(file)
    return set()


def with_roles(named: list[tuple[str | None, Path]]) -> list[tuple[str, Path]]:
    """A NetCDF file that is unlike the first member holds observations."""
    formats = {i: format_of(path) for i, (role, path) in enumerate(named) if role is None}
    roles = [role or _ROLES.get(formats[i], path.stem) for i, (role, path) in enumerate(named)]
    members = [i for i, found in formats.items() if found in MEMBER_FORMATS]
    netcdf = [i for i in members if formats[i] == "netcdf"]
    own = _variables(named[members[0]][1]) if len(netcdf) > 1 and members[0] in netcdf else set()
    for i in members:
        other = _variables(named[i][1]) if own and i in netcdf[1:] else set()
        is_unlike = bool(other) and len(own & other) <= len(own | other) / 2
        is_apart = i in netcdf and members[0] not in netcdf
        roles[i] = "observations" if is_unlike or is_apart else "background"
    if netcdf and not {"observations", "data"} & set(roles):
        # A NetCDF file alone is a whole request; of several that are alike, the last is observed.
        roles[netcdf[-1]] = "observations" if len(roles) > 1 else "data"
    return [(role, path) for role, (_, path) in zip(roles, named, strict=True)]
