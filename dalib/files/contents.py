"""What a request's NetCDF, GRIB and Zarr files hold: plain arrays, options, or data on a grid."""

from dataclasses import dataclass, field
from typing import Any

from dalib.analysis.inputs.problem import ARRAYS
from dalib.core.array_request import read_array
from dalib.core.dotted import united
from dalib.core.errors import InputError, quoted, unknown_name
from dalib.core.report import Notice
from dalib.files.given import Given, Source, given_twice
from dalib.files.labelled import ON_GRID
from dalib.files.publishing.disk import state_of
from dalib.formats.json import read_object
from dalib.formats.limits import Limits
from dalib.formats.members import MEMBER_FORMATS, member_format
from dalib.formats.raw import RawFile, as_stored, decoded, texts

Read = tuple[Source, RawFile]


@dataclass
class Contents:
    arrays: dict[str, Any]
    spec: dict[str, Any]
    notices: list[Notice]
    files: dict[str, list[Read]] = field(default_factory=dict)  # by role
    states: list[tuple[Source, Any]] = field(default_factory=list)  # of the files left on disk

    def refuse_changed(self) -> None:
        """Their values are read as they are needed, and must all be of one moment."""
        for source, state in self.states:
            if not source.content.exists() or state_of(source.content) != state:
                detail = f"{quoted(source.name)} changed during the analysis."
                raise InputError(detail, field=source.field, code="file_changed")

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
    return read_object(str(text).encode(), "spec", limits)


def _add_whole(contents: Contents, given: Given, name: str, raw: RawFile, limits: Limits) -> None:
    """A request's arrays under their own names, and its options in `spec`."""
    packed = {} if given.ignores_packed_spec else _packed_spec(raw, limits)
    if given.seed_drawn and packed.get("seed") is not None:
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


def read_contents(given: Given, limits: Limits) -> Contents:
    contents = Contents(dict(given.arrays), dict(given.spec), list(given.notices))
    for source in given.sources:
        if source.format not in MEMBER_FORMATS:
            continue
        if source.path is None:
            raw = as_stored(source.content, source.name)
        else:
            if on_disk := source.field in ("background", "static_ensemble", "data"):
                contents.states.append((source, state_of(source.path)))
            raw = member_format(source.format).read(source.path, source.name, limits, on_disk)
        if source.field == "data" and "background" in raw.variables:
            _add_whole(contents, given, source.name, raw, limits)
        elif _is_labelled(source, raw, contents.spec):
            role = "background" if source.field == "data" else source.field
            contents.files.setdefault(role, []).append((source, raw))
        else:
            contents.add_array(source.field, _one_array(source, raw))
    return contents
