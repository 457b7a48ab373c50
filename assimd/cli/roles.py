"""Which of a command's files are members, in what order, and which are observations."""

from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import Any

from assimd import InvalidRequest
from assimd.cli.patterns import shell_order_mended
from dalib import InputError
from dalib.formats.members import MEMBER_FORMATS, classic
from dalib.formats.sniffing import format_of

_ROLES = {"npz": "data", "json": "data", "table": "observations"}
_BY_MEMBER = {"obs_ensemble", "obs_perturbations", "weights", "log_weights"}

Shapes = dict[str, tuple[int, ...]]  # by variable


def _shapes_in(group: Any) -> Shapes:
    shapes = {
        f"{group.path}/{name}".lstrip("/"): variable.shape
        for name, variable in group.variables.items()
        if name not in group.dimensions
    }
    return shapes | {k: v for g in group.groups.values() for k, v in _shapes_in(g).items()}


def _shapes(path: Path) -> Shapes:
    """Of a NetCDF file. Empty if it is not sound: its reader will say why."""
    with suppress(InputError, OSError, ValueError, LookupError, RuntimeError, AttributeError):
        if classic.is_classic(path):
            header = classic.Header.of(path)
            return {
                name: (header.records,) * place.has_records + place.shape
                for name, place in header.variables.items()
                if name not in header.dimensions and header.is_whole
            }
        import netCDF4

        from dalib.formats.members.hdf5 import survey

        survey(path, path.name)
        with netCDF4.Dataset(path.absolute()) as file:
            return _shapes_in(file)
    return {}


def _is_on_same_grid(one: tuple[int, ...], other: tuple[int, ...]) -> bool:
    """Either may have an axis of members, of any length."""

    def without_an_axis(shape: tuple[int, ...]) -> set[tuple[int, ...]]:
        return {shape, *(shape[:i] + shape[i + 1 :] for i in range(len(shape)))} - {()}

    return one == other or bool(without_an_axis(one) & without_an_axis(other))


def _netcdf_role(path: Path, first: Shapes | None, is_last_hope: bool) -> str:
    """Of a file after the first member, which has the variables `first` if it is NetCDF too.

    `is_last_hope` says that no other file holds observations.
    """
    if first is None:
        return "observations"
    if not (first and (other := _shapes(path))):
        return "background"
    shared, either = first.keys() & other.keys(), first.keys() | other.keys()
    on_grid = {name for name in shared if _is_on_same_grid(first[name], other[name])}
    if len(shared) > len(either) / 2:
        is_elsewhere = not on_grid and any(first[name] != other[name] for name in shared)
        return "observations" if is_last_hope and is_elsewhere else "background"
    if on_grid in (first.keys(), other.keys()):
        raise InvalidRequest(
            f"{path.name!r} is like the first member, but has other variables. Say what it is, as "
            f"in observations={path} or background={path}."
        )
    return "observations"


def _in_order(
    files: list[tuple[str, Path]], typed: list[bool], given: set[str]
) -> list[tuple[str, Path]]:
    """The members of a wildcard, by their numbers. `typed` are the files that were given a role."""
    places = [i for i, (role, _) in enumerate(files) if role == "background" and not typed[i]]
    order = shell_order_mended([files[i][1] for i in places])
    if order != sorted(order) and (arrays := sorted(given & _BY_MEMBER)):
        raise InvalidRequest(
            f"The members are in a shell's order, with 10 before 2, and the rows of {arrays[0]} may "
            "be in either. List the members by their numbers, or each as background=FILE."
        )
    moved = {place: files[places[i]] for place, i in zip(places, order, strict=True)}
    return [moved.get(i, file) for i, file in enumerate(files)]


def with_roles(
    named: list[tuple[str | None, Path]], options: Collection[str]
) -> list[tuple[str, Path]]:
    """A NetCDF file that is unlike the first member holds observations.

    `options` are the names of what the request has beside these files.
    """
    formats = {i: format_of(path) for i, (role, path) in enumerate(named) if role is None}
    by_format = _ROLES | dict.fromkeys(MEMBER_FORMATS, "background")
    roles = [role or by_format.get(formats[i], path.stem) for i, (role, path) in enumerate(named)]
    members = [i for i, role in enumerate(roles) if role == "background"]

    def is_observed() -> bool:
        return bool({"observations", "data"} & {*roles, *options})

    if later := [i for i in members[1:] if formats.get(i) == "netcdf"]:
        first = named[members[0]][1]
        shapes = _shapes(first) if format_of(first) == "netcdf" else None
        for i in later:
            is_last_hope = i == later[-1] and not is_observed()
            roles[i] = _netcdf_role(named[i][1], shapes, is_last_hope)
    if members and not is_observed():
        last = named[members[-1]][1]
        if len(members) > 1 or formats.get(members[0]) != "netcdf":
            raise InvalidRequest(
                f"No file holds observations: add their table. {last.name!r} is taken for a member, "
                f"unless it is written observations={last}.",
                field="observations",
            )
        roles[members[0]] = "data"  # a NetCDF file alone is a whole request
    files = [(role, path) for role, (_, path) in zip(roles, named, strict=True)]
    return _in_order(files, [role is not None for role, _ in named], {*roles, *options})
