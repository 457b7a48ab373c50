"""Options addressed by dotted paths, such as `inflation.prior`."""

from collections.abc import Mapping
from typing import Any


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


def assigned(options: Mapping[str, Any], values: Mapping[str, Any]) -> dict[str, Any]:
    for path, value in values.items():
        for step in reversed(path.split(".")):
            value = {step: value}
        options = merged(options, value)
    return dict(options)
