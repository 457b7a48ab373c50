"""What all options share: strict reading, messages that name the option, and dotted paths."""

import ast
import functools
import inspect
import operator
import re
import textwrap
import threading
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Annotated, Any, Literal, Self, get_args

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator
from pydantic_core import PydanticCustomError

from dalib.core.errors import InputError, quoted, unknown_name
from dalib.core.machine import undisturbed

# Null switches their defaults off. For any other of a request's keywords it stands for an absent one.
NULLABLE = ("time_window", "bounds", "localization", "inflation")
_FIRST_USE = threading.RLock()  # the building of a model is not safe for threads


def stated(request: Mapping[str, Any]) -> dict[str, Any]:
    """Return a request's keywords, less those that are None and so absent."""
    return {name: v for name, v in request.items() if v is not None or name in NULLABLE}


def number_and_units(given: float | str, name: str, example: str = "1.5 hPa") -> tuple[float, str]:
    """Split an error such as "1 hPa" into its number and its units, which may be none."""
    if not isinstance(given, str):
        return given, ""
    parts = re.fullmatch(r"(\d*\.?\d+(?:[eE][-+]?\d+)?)(?![.,\d])\s*(.*)", given.strip())
    if parts is None or not 0 < float(parts[1]) < np.inf:
        need = f"a positive number is needed, with or without units, as in {example!r}"
        raise InputError(f"{name} is {quoted(given)}, but {need}.", field=name)
    return float(parts[1]), parts[2]


def with_error_units(request: dict[str, Any]) -> dict[str, Any]:
    """Return a request in which an obs_std that is text has become a number and obs_std_units."""
    if not isinstance(text := request.get("obs_std"), str):
        return request
    std, units = number_and_units(text, "obs_std")
    stated_units = {"obs_std_units": units} if units else {}
    return united(request | {"obs_std": std}, stated_units, ("the request", "obs_std"))


def as_given(options: BaseModel) -> dict[str, Any]:
    """Return options as JSON, less the nulls that nobody gave: those would switch defaults off."""
    values = options.model_dump(mode="json")
    return {k: v for k, v in values.items() if v is not None or k in options.model_fields_set}


def _unknown(message: str) -> PydanticCustomError:
    return PydanticCustomError("unknown_name", "{message}", {"message": message})


@functools.cache
def _docstrings(described: type) -> dict[str, str]:
    try:
        with undisturbed():
            (definition,) = ast.parse(textwrap.dedent(inspect.getsource(described))).body
    except (OSError, TypeError):  # a class that was typed at a prompt
        return {}
    texts = {}
    for pair in pairwise(getattr(definition, "body", ())):
        match pair:
            case ast.AnnAssign(target=ast.Name(name)), ast.Expr(ast.Constant(str(text))):
                texts[name] = inspect.cleandoc(text)
    return texts


class Options(BaseModel):
    """A frozen set of options. Unknown names, NaN and infinity are refused."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    @classmethod
    def model_rebuild(cls, **options: Any) -> bool | None:
        with _FIRST_USE:
            return super().model_rebuild(**options)

    @classmethod
    def __get_pydantic_json_schema__(cls, core: Any, handler: Any) -> Any:
        """Add the options' docstrings.

        pydantic's `use_attribute_docstrings` would read them all on import, which is an eighth of
        a small analysis.
        """
        schema = handler(core)
        properties = handler.resolve_ref_schema(schema).get("properties", {})
        for name in properties:
            definer = next(base for base in cls.__mro__ if name in inspect.get_annotations(base))
            if text := _docstrings(definer).get(name):
                properties[name]["description"] = text
        return schema

    @model_validator(mode="before")
    @classmethod
    def _read(cls, given: Any) -> Any:
        if not isinstance(given, Mapping):
            return given
        plain, fields = {}, cls.model_fields
        for name, value in given.items():
            if name not in fields:
                raise _unknown(unknown_name("option", name, fields))
            plain[name] = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
            declared = fields[name].annotation, fields[name].metadata
            if isinstance(plain[name], bool) and "bool" not in str(declared):
                raise ValueError(f"{name} cannot be true or false")
        return plain

    @classmethod
    def parse(cls, given: Any) -> Self:
        """Read a mapping, and raise InputError where pydantic would raise its own."""
        try:
            return cls.model_validate(given)
        except ValidationError as error:
            raise explain(error.errors(), given) from None

    def is_off(self, name: str) -> bool:
        """Return whether an option was given as null, which switches its default off."""
        return name in self.model_fields_set and getattr(self, name) is None

    @classmethod
    def describe(cls) -> dict[str, Any]:
        """A named choice as a catalogue lists it, with the JSON schema of each option."""
        options = cls.model_json_schema()["properties"]
        return {
            "name": name_of(cls),
            "description": " ".join((inspect.getdoc(cls) or "").split("\n\nParameters")[0].split()),
            "options": {name: schema for name, schema in options.items() if name != "name"},
        }


def name_of(choice: type[Options]) -> str:
    """The name by which a request selects this choice."""
    return str(choice.model_fields["name"].default)


def one_of(what: str, choices: Sequence[type[Options]]) -> Any:
    """The type of an option that is a name, or an object with a `name` and that choice's options."""
    names = tuple(n for choice in choices for n in get_args(choice.model_fields["name"].annotation))

    def read(given: Any) -> Any:
        given = {"name": given} if isinstance(given, str) else given
        if isinstance(given, Mapping):
            if "name" not in given:
                raise ValueError(f"needs a name, one of {', '.join(names)}")
            if not isinstance(given["name"], str) or given["name"] not in names:
                raise _unknown(unknown_name(what, given["name"], names))
        return given

    union: Any = functools.reduce(operator.or_, choices)
    tagged: Any = Annotated[union, Field(discriminator="name")]
    accepted = tagged | Literal[names]
    return Annotated[tagged, BeforeValidator(read, json_schema_input_type=accepted)]


def _path(location: Iterable[Any], given: Any, missing: bool) -> str:
    """Pydantic's location, less the labels of union members, which the caller never wrote."""
    steps, path = list(location), []
    for position, step in enumerate(steps):
        try:
            given = given[step] if isinstance(given, Mapping | list | tuple) else {}[step]
        except (LookupError, TypeError):
            if not (missing and position == len(steps) - 1):
                continue
        path.append(str(step)[:60])
    return ".".join(path)


def explain(errors: Sequence[Mapping[str, Any]], given: Any) -> InputError:
    """Pydantic's deepest complaint as an InputError."""
    paths = [_path(error["loc"], given, error["type"] == "missing") for error in errors]
    field, error = max(zip(paths, errors, strict=True), key=lambda pair: pair[0].count("."))
    cause = error.get("ctx", {}).get("error")
    if isinstance(cause, InputError):
        return cause
    if error["type"] == "unknown_name":
        detail = f"{field}: {error['msg']}" if field else error["msg"]
        return InputError(detail, field=field or None, code="unknown_name")
    if error["type"] == "missing":
        detail = f"{field} is required."
    elif cause is not None:
        detail = f"{field}: {cause}." if field else f"{cause}."
    else:
        need = error["msg"].replace("Input should", "it should")
        detail = f"{field or 'The request'} is {quoted(error.get('input'))}, but {need}."
    return InputError(detail, field=field or None, code="invalid_option")


def plain(value: Any) -> Any:
    """The value in lists, dicts and numbers only, with None for what is not finite."""
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value


def merged(base: Any, changes: Any) -> Any:
    """`changes` laid over `base`, object by object. Neither is modified."""
    if not isinstance(changes, Mapping):
        return changes
    base = {"name": base} if isinstance(base, str) else base  # "etkf" is {"name": "etkf"}
    if not isinstance(base, Mapping):
        return dict(changes)
    if "name" in base and "name" in changes and base["name"] != changes["name"]:
        return dict(changes)  # another method or model has other options
    return {**base, **{key: merged(base.get(key), value) for key, value in changes.items()}}


def _as_object(option: Any, beside: Any) -> Any:
    if isinstance(option, Options):
        return as_given(option)
    is_name = isinstance(option, str) and isinstance(beside, Mapping | Options)
    return {"name": option} if is_name else option


def united(one: Any, other: Any, places: tuple[str, str], path: str = "") -> Any:
    """All options of both, which must agree wherever they meet. `places` says where each was given."""
    first, second = _as_object(one, other), _as_object(other, one)
    if isinstance(first, Mapping) and isinstance(second, Mapping):
        shared = {
            key: united(first[key], second[key], places, f"{path}.{key}" if path else key)
            for key in first
            if key in second
        }
        return {**first, **second, **shared}
    if plain(first) == plain(second):
        return one
    raise InputError(
        f"{quoted(path)} is {quoted(one)} in {places[0]}, but {quoted(other)} in {places[1]}. "
        "Give it in one place only.",
        field=path,
        code="options_disagree",
    )


def assigned(options: Mapping[str, Any], values: Mapping[str, Any]) -> dict[str, Any]:
    """The options with each value set at its dotted path."""
    for path, value in values.items():
        for step in reversed(path.split(".")):
            value = {step: value}
        options = merged(options, value)
    return dict(options)
