"""Options addressed by dotted paths, such as `inflation.prior`."""

from collections.abc import Mapping
from typing import Any

from dalib.core.errors import InputError, quoted
from dalib.core.options import Options, plain


def merged(base: Any, changes: Any) -> Any:
    """`changes` laid over `base`, object by object. Neither is modified."""
    if not isinstance(changes, Mapping):
        return changes
    base = {"name": base} if isinstance(base, str) else base  # "etkf" is {"name": "etkf"}
    if not isinstance(base, Mapping) or changes.get("name", base.get("name")) != base.get(
        "name", changes.get("name")
    ):
        return dict(changes)  # another method or model has other options
    return {**base, **{key: merged(base.get(key), value) for key, value in changes.items()}}


def _as_object(option: Any, beside: Any) -> Any:
    if isinstance(option, Options):
        return option.model_dump(mode="json")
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
    for path, value in values.items():
        for step in reversed(path.split(".")):
            value = {step: value}
        options = merged(options, value)
    return dict(options)
