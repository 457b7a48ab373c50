"""The models of twin experiments: those built in, and those of the entry points `assimd.models`."""

import functools
import operator
import warnings
from collections.abc import Mapping
from contextvars import ContextVar
from importlib.metadata import entry_points
from typing import Annotated, Any, Literal

from pydantic import PlainSerializer, PlainValidator

from dalib.core.errors import InputError, unknown_name
from dalib.core.options import name_of
from dalib.models.base import Model
from dalib.models.gyres import SakovQG
from dalib.models.kuramoto import KuramotoSivashinsky
from dalib.models.lorenz import Lorenz05, Lorenz63, Lorenz96, Tracer, TwoScale
from dalib.models.noisy import DoubleWell, Oscillators
from dalib.models.qg3 import QG3

BUILT_IN: tuple[type[Model], ...] = (
    Lorenz63, Lorenz96, Tracer, TwoScale, Lorenz05, KuramotoSivashinsky,
    Oscillators, DoubleWell, QG3, SakovQG,
)  # fmt: skip
CUSTOM: ContextVar[Mapping[str, type[Model]]] = ContextVar("custom")  # not installed, but given


@functools.cache
def models() -> dict[str, type[Model]]:
    """The classes of all installed models, by name."""
    by_name = {name_of(model): model for model in BUILT_IN}
    for entry in entry_points(group="assimd.models"):
        try:
            model = entry.load()
            if not issubclass(model, Model) or name_of(model) in by_name:
                raise TypeError("it must be a subclass of dalib.Model with a name of its own")
            by_name[name_of(model)] = model
        except Exception as error:  # one lab's broken plug-in must not stop every worker
            warnings.warn(f"The model {entry.name!r} was not loaded: {error!r}", stacklevel=2)
    return by_name


def read_model(given: Any, field: str = "model") -> Model:
    """Make a model of its name, or of a mapping with its name and options."""
    if isinstance(given, Model):
        return given
    given = {"name": given} if isinstance(given, str) else given
    name = given.get("name") if isinstance(given, Mapping) else None
    known = {**models(), **CUSTOM.get({})}
    if callable(given):
        advice = "Give an instance, as from dalib.Model.from_step."
        raise InputError(f"{field} is a function or a class. {advice}", field=field)
    if not isinstance(name, str) or name not in known:
        detail = f"{field}: {unknown_name('model', name, known)}"
        raise InputError(detail, field=field, code="unknown_name")
    try:
        return known[name].parse(given)
    except InputError as error:
        raise error.within(field) from None


_DESCRIBED: Any = functools.reduce(operator.or_, BUILT_IN) | Literal[tuple(map(name_of, BUILT_IN))]
AnyModel = Annotated[
    Model,
    PlainValidator(lambda given: read_model(given), json_schema_input_type=_DESCRIBED),
    PlainSerializer(lambda model: model.model_dump(mode="json")),
]
