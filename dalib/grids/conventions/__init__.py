"""The conventions of models whose files do not say all in CF's terms."""

import functools
import warnings
from collections.abc import Sequence
from importlib import import_module
from importlib.metadata import entry_points
from typing import Any

from dalib.core.errors import InputError, unknown_name
from dalib.formats.raw import Component
from dalib.grids.conventions.base import Convention
from dalib.grids.reading.model_file import ModelFile

PLAIN = "cf"
# Each is a module here with `recognises` and `explain`. They are asked in this order.
BUILT_IN = (
    "wrf", "mpas", "roms", "clm", "cam", "nemo", "mom6", "fesom", "veros", "fv3", "cice", "mitgcm",
    "dart",
)  # fmt: skip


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


def _conventions() -> dict[str, Any]:
    """Return all by name. A lab's come first, so that it can refine one of those built in."""
    others = (name for name in BUILT_IN if name not in _plug_ins())
    return _plug_ins() | {name: import_module(f"{__name__}.{name}") for name in others}


def _recognised(file: ModelFile) -> str:
    return next((name for name, each in _conventions().items() if each.recognises(file)), PLAIN)


def _apply(name: str, file: ModelFile, of_model: set[str]) -> None:
    """Explain a file. The convention answers for the variables `of_model`."""
    if name != PLAIN:
        _conventions()[name].explain(file)
    if file.restart.state & of_model:
        file.restart.carried |= of_model - file.restart.state


def _by_model(file: ModelFile, components: Sequence[Component]) -> dict[str, Component]:
    """Join the kinds of file that one convention recognises, such as a model's core and its tracers."""
    models: dict[str, Component] = {}
    for component in components:
        names = component.names & file.variables.keys()
        model = _recognised(file.only(names, component.attrs))
        known = models.get(model, Component(set(), {}))
        models[model] = Component(known.names | names, component.attrs | known.attrs)
    return models


def explain(file: ModelFile, named: str | None, components: Sequence[Component] = ()) -> str:
    """Apply the convention that is named, or the first that recognises the file. Returns its name.

    Where a member's files are of several models, each convention sees all but the other models'.
    """
    if named not in (None, PLAIN, *_conventions()):
        detail = f"convention: {unknown_name('convention', named, [PLAIN, *_conventions()])}"
        raise InputError(detail, field="convention", code="unknown_name")
    models = _by_model(file, components) if named is None else {}
    models.pop(PLAIN, None)
    if not models:
        _apply(named := named or _recognised(file), file, file.variables.keys() - file.grid.added)
        return named
    for name, model in models.items():
        foreign = set().union(*(other.names for other in models.values())) - model.names
        seen = [key for key in file.variables if key not in foreign]
        _apply(name, view := file.only(seen, file.attrs | model.attrs), model.names)
        for key in (set(seen) - view.variables.keys()) if len(models) == 1 else ():
            del file.variables[key]
        file.variables |= view.variables
        file.sizes |= view.sizes
    return " and ".join(models)
