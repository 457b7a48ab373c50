"""Models that a caller brings along. A request names them, as it does those that are installed."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from dalib.core.errors import InputError, quoted
from dalib.core.options import Options
from dalib.models import BROUGHT, models
from dalib.models.base import Model, forget_climates
from dalib.models.function import Function

Own = dict[str, type[Model]]


@contextmanager
def known(own: Own) -> Iterator[None]:
    token = BROUGHT.set(own)
    try:
        yield
    finally:
        BROUGHT.reset(token)


def has_code_of_its_own(model: Model) -> bool:
    """Whether a server that is told its name would run something else, or nothing."""
    return isinstance(model, Function) or models().get(model.name, type(model)) is not type(model)


def _options(model: Model, own: Own) -> dict[str, Any]:
    kind, name = type(model), model.name
    if (models() | own).get(name, kind) is not kind:
        detail = f"Two different models are called {quoted(name)}. Give yours a name of its own."
        raise InputError(detail, field="model.name")
    if name not in models():
        own[name] = kind
    options = model.model_dump(mode="json")
    try:
        np.testing.assert_equal(
            kind.parse(options).__pydantic_private__, model.__pydantic_private__
        )
    except AssertionError:
        detail = (
            f"The model {quoted(name)} is made anew for each run, so its fields must say all of it."
        )
        raise InputError(detail, field="model") from None
    return options


def as_data(request: Mapping[str, Any]) -> tuple[dict[str, Any], Own]:
    """The request as JSON could hold it, and the classes of its models that are not installed."""
    own: Own = {}

    def data(value: Any) -> Any:
        if isinstance(value, Model):
            return _options(value, own)
        if isinstance(value, Options):
            return value.model_dump(mode="json")
        if isinstance(value, Mapping):
            return {key: data(item) for key, item in value.items()}
        if isinstance(value, list | tuple | range):
            return [data(item) for item in value]
        return value.tolist() if isinstance(value, np.ndarray | np.generic) else value

    spec = data(request)
    if own:
        forget_climates()  # a function may read a variable that has changed since
    return spec, own
