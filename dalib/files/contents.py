"""What a request's NetCDF, GRIB and Zarr files hold, and which of them make up one member."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from dalib.analysis.arrays import ARRAYS
from dalib.core.arrays import read_array
from dalib.core.errors import InputError, quoted, unknown_name
from dalib.core.limits import Limits
from dalib.core.options import stated, united, with_error_units
from dalib.files.folders import Groups, by_folder, by_number
from dalib.files.inputs import Inputs, Source, given_twice
from dalib.files.labelled import ENSEMBLES, ON_GRID
from dalib.files.publishing.disk import state_of
from dalib.formats.json import read_object
from dalib.formats.members import MEMBER_FORMATS, member_format
from dalib.formats.raw import RawFile, as_stored, decoded, texts
from dalib.grids.reading.assembling import Assembler, Whole
from dalib.grids.reading.cf import is_realization
from dalib.grids.reading.joining import SEVERAL_FILES, Named
from dalib.grids.reading.subdomains import SamePlace, tile_numbers

MemberFile = tuple[Source, RawFile]
_BYTES_PER_ARRAY = 1000  # a generous count, since each member is also read in a loop of its own


def _refuse_tiles(files: list[Named]) -> None:
    """Tiles with no coordinates look alike, and would pass for members."""
    numbered = zip(tile_numbers(files), files, strict=True)
    by_tile = {tile: name for tile, (name, _) in numbered if tile is not None}
    if len(by_tile) > 1:
        one, other, *_ = (quoted(by_tile[tile]) for tile in sorted(by_tile))
        detail = f"{one} and {other} are different tiles, and so cannot both be members."
        raise InputError(f"{detail} {SEVERAL_FILES}", field="background")


@dataclass
class Contents:
    arrays: dict[str, Any]
    spec: dict[str, Any]
    files: dict[str, list[MemberFile]] = field(default_factory=dict)  # by role
    states: list[tuple[Source, Any]] = field(default_factory=list)  # of the files left on disk
    groups: Groups = ()  # of the background's files, once `members` has found them
    _wholes: dict[tuple[str, Groups], list[Whole]] = field(default_factory=dict)

    def refuse_changed(self) -> None:
        """Raise if a file has changed. Values are read as they are needed, and must all be of one moment."""
        for source, state in self.states:
            if not source.content.exists() or state_of(source.content) != state:
                detail = f"{quoted(source.name)} changed during the analysis."
                raise InputError(detail, field=source.field, code="file_changed")

    def _by_name(self, role: str) -> list[Named]:
        return [(source.name, raw) for source, raw in self.files.get(role, [])]

    def wholes(self, role: str, groups: Groups, is_stated: bool = True) -> list[Whole]:
        """Return each group of files as one. `is_stated` unless only their folders group them."""
        if (role, groups) not in self._wholes:
            files, assembler = self._by_name(role), Assembler(is_stated)
            try:
                self._wholes[role, groups] = [
                    assembler.whole([files[i] for i in g]) for g in groups
                ]
            except InputError as error:
                error.field = role
                raise
        return self._wholes[role, groups]

    def named(self, role: str) -> list[Named]:
        """Return a static ensemble's members, or the one state or grid that a role's files make up."""
        if not (files := self._by_name(role)):
            return []
        if role in ENSEMBLES:
            with suppress(SamePlace):  # as the same days of several runs are
                wholes = self.wholes(role, by_folder([name for name, _ in files]), False)
                return [(whole.name, whole.raw) for whole in wholes]
            return files
        (whole,) = self.wholes(role, (tuple(range(len(files))),), False)
        return [(whole.name, whole.raw)]

    def members(self, member_of: Sequence[int] | None, notices: dict[str, str]) -> list[Named]:
        """Return the background, with the files of each member as one."""
        files = self._by_name("background")
        if member_of is not None:
            self.groups = by_number(member_of, len(files))
        else:
            self.groups = by_folder([name for name, _ in files])
            if len(self.groups) == len(files):
                _refuse_tiles(files)
        try:
            wholes = self.wholes("background", self.groups, member_of is not None)
        except SamePlace as error:
            advice = (
                "If each file is a member, give them different numbers with the option member_of."
            )
            raise InputError(f"{error.detail} {advice}", field="member_of") from None
        for difference in filter(None, (whole.differing_times() for whole in wholes)):
            notices.setdefault("member_times_differ", difference)
        return [(whole.name, whole.raw) for whole in wholes]

    def add_array(self, name: str, values: Any) -> None:
        if name in self.arrays:
            raise given_twice(name)
        self.arrays[name] = values


def _is_labelled(source: Source, raw: RawFile, spec: dict[str, Any]) -> bool:
    """Whether a file's dimensions and coordinates count, and not only one variable's numbers."""
    wanted = source.array or source.field
    described = spec.keys() & {"member_dim", "table"}
    is_one_array = wanted in raw.variables and len(raw.data_names) == 1 and not described
    if source.field in (*ON_GRID, "data"):
        return not (is_one_array and wanted == source.field and len(raw.variables) == 1)
    is_table = source.field == "observations" and not (is_one_array or source.array)
    return is_table or source.field == "grid"


def _one_array(source: Source, raw: RawFile) -> Any:
    names, wanted = list(raw.variables), source.array or source.field
    if len(raw.data_names) == 1 and not source.array:
        (wanted,) = raw.data_names
    if wanted not in names:
        detail = f"{source.field}: {unknown_name('variable', wanted, names)}"
        raise InputError(detail, field=source.field)
    return decoded(raw.variables[wanted], wanted)


def _packed_spec(raw: RawFile, limits: Limits) -> dict[str, Any]:
    text = raw.attrs.get("spec", "{}")
    if "spec" in raw.variables:
        text = "".join(texts(raw.variables["spec"]))
    return with_error_units(stated(read_object(str(text).encode(), "spec", limits)))


def _add_whole(contents: Contents, inputs: Inputs, name: str, raw: RawFile, limits: Limits) -> None:
    """Add a request's arrays, which go by their names, and the options in `spec`."""
    packed = {} if inputs.ignores_packed_spec else _packed_spec(raw, limits)
    if inputs.seed_drawn and packed.get("seed") is not None:
        contents.spec.pop("seed", None)
    contents.spec = united(contents.spec, packed, ("the request", quoted(name)))
    for key in [key for key in contents.spec if key in ARRAYS]:
        contents.add_array(key, read_array(key, contents.spec.pop(key)))
    for key in raw.data_names:
        if key in ARRAYS:
            contents.add_array(key, decoded(raw.variables[key], key))
        elif key != "spec":
            detail = f"{quoted(name)}: {unknown_name('array', key, ARRAYS)}"
            raise InputError(detail, code="unknown_name")


def _check_members(source: Source, raw: RawFile, member_dim: Any, limits: Limits) -> None:
    """Refuse so many members that their arrays alone, one for each variable, would fill the memory."""
    dims = [d for d in raw.sizes if d == member_dim or is_realization(d, raw.variables.get(d))]
    count = max((raw.sizes[dim] for dim in dims), default=1)
    size = count * len(raw.data_names) * _BYTES_PER_ARRAY
    limits.check_memory(size, f"The {count:,} members of {quoted(source.name)}")


def read_contents(inputs: Inputs, limits: Limits) -> Contents:
    contents = Contents(dict(inputs.arrays), dict(inputs.spec))
    for source in inputs.sources:
        if source.format not in MEMBER_FORMATS:
            continue
        if source.path is None:
            raw = as_stored(source.content, source.name)
        else:
            if on_disk := source.field in (*ENSEMBLES, "data"):
                contents.states.append((source, state_of(source.path)))
            raw = member_format(source.format).read(source.path, source.name, limits, on_disk)
        if source.field == "data" and "background" in raw.variables:
            _add_whole(contents, inputs, source.name, raw, limits)
        elif _is_labelled(source, raw, contents.spec):
            role = "background" if source.field == "data" else source.field
            if role in ENSEMBLES:
                _check_members(source, raw, contents.spec.get("member_dim"), limits)
            contents.files.setdefault(role, []).append((source, raw))
        else:
            contents.add_array(source.field, _one_array(source, raw))
    return contents
