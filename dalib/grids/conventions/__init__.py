"""The conventions of models whose files do not say all in CF's terms."""

import functools
import re
import warnings
from collections.abc import Callable
from importlib import import_module
from importlib.metadata import entry_points

from dalib.core.errors import InputError, unknown_name
from dalib.formats.raw import attr
from dalib.grids.conventions.base import Convention
from dalib.grids.reading.model_file import ModelFile

PLAIN = "cf"
_OF_NEMO = re.compile(r"nav_lon(_grid_[TUVW])?|glamt")


def _has_dim(file: ModelFile, pattern: str) -> bool:
    return any(re.fullmatch(pattern, dim) for dim in file.sizes)


def _is_wrf(file: ModelFile) -> bool:
    is_marked = bool(file.attrs.keys() & {"MAP_PROJ", "WEST-EAST_GRID_DIMENSION"})
    return _has_dim(file, "west_east.*") and (is_marked or bool(file.first("XLAT", "XLAT_M")))


def _is_cam(file: ModelFile) -> bool:
    is_described = any("A_var" in variable.attrs for variable in file.variables.values())
    return is_described or file.has("hyam", "hybm", "PS")


def _is_dart(file: ModelFile) -> bool:
    on_circle = file.has("location") and attr(file.variables["location"], "short_name") == "loc1d"
    return on_circle or file.has("MemberMetadata")


# How each model's files are recognised. The module of that name has its `explain`.
BUILT_IN: dict[str, Callable[[ModelFile], bool]] = {
    "wrf": _is_wrf,
    "mpas": lambda file: file.has("lonCell", "latCell") or _has_dim(file, "nCells|nEdges"),
    "roms": lambda file: _has_dim(file, "xi_rho|xi_u|eta_v"),
    "cam": _is_cam,
    "nemo": lambda file: any(map(_OF_NEMO.fullmatch, file.variables)),
    "mom6": lambda file: _has_dim(file, "(x|lon)[hq]") and _has_dim(file, "(y|lat)[hq]"),
    "fesom": lambda file: "FESOM_model" in file.attrs or "nod2" in file.sizes,
    "dart": _is_dart,
}


@functools.cache
def _plug_ins() -> dict[str, Convention]:
    loaded = {}
    for entry in entry_points(group="assimd.conventions"):
        try:
            convention = entry.load()()
            if not isinstance(convention, Convention):
                raise TypeError("it must be a subclass of dalib.Convention")
            loaded[convention.name] = convention
        except Exception as error:  # one lab's broken plug-in must not stop every analysis
            warnings.warn(f"The convention {entry.name!r} was not loaded: {error!r}", stacklevel=2)
    return loaded


def explain(file: ModelFile, named: str | None) -> str:
    """Apply the convention that is named, or the first that recognises the file. Returns its name.

    A lab's come first, so that it can refine one of those built in.
    """
    known = {name: convention.recognises for name, convention in _plug_ins().items()}
    tests = known | {name: test for name, test in BUILT_IN.items() if name not in known}
    if named is None:
        named = next((name for name, recognises in tests.items() if recognises(file)), PLAIN)
    if named not in (PLAIN, *tests):
        detail = f"convention: {unknown_name('convention', named, [PLAIN, *tests])}"
        raise InputError(detail, field="convention", code="unknown_name")
    if named != PLAIN:
        (_plug_ins().get(named) or import_module(f"{__name__}.{named}")).explain(file)
    return named
