"""The OpenAPI document's schemas in the form from which generators make a client that works.

Of a field with a default, one generator demands it, and another sends it, over a preset's value.
That is right only for a tag, which tells the choices of a union apart.
"""

import json
from collections.abc import Collection, Iterator
from typing import Any

Schema = dict[str, Any]


def _choices(schema: Schema) -> list[Schema]:
    """Of a union, with the unions among them opened. Generators lose track of nested ones."""
    own = schema.get("anyOf") or schema.get("oneOf")
    return [schema] if own is None else [choice for part in own for choice in _choices(part)]


def _without_default(schema: Schema) -> Schema:
    rest = dict(schema)
    if isinstance(default := rest.pop("default", None), dict):
        default = default.get("name")
    if default is None:
        return rest
    told = f"{schema.get('description', '')} By default `{json.dumps(default)}`.".lstrip()
    return rest | {"description": told, "x-default": default}


def _mended(schema: Schema, is_tagged: bool = False) -> Schema:
    schema = dict(schema)
    if schema.keys() & {"anyOf", "oneOf"}:
        choices = [_mended(choice) for choice in _choices(schema)]
        schema = {key: own for key, own in schema.items() if key not in ("oneOf", "discriminator")}
        schema["anyOf"] = [own for i, own in enumerate(choices) if own not in choices[:i]]
    for key in ("items", "additionalProperties"):
        if isinstance(schema.get(key), dict):
            schema[key] = _mended(schema[key])
    if "properties" in schema:
        schema["properties"] = {
            name: _mended(own if is_tagged and "const" in own else _without_default(own))
            for name, own in schema["properties"].items()
        }
    return schema


def _has_tag(schema: Schema) -> bool:
    return any("const" in own for own in schema.get("properties", {}).values())


def _references(node: Any, among_others: bool = False) -> Iterator[tuple[Schema, bool]]:
    """Each, and whether it is one of several in a union."""
    if isinstance(node, list):
        among_others = sum(isinstance(own, dict) and "$ref" in own for own in node) > 1
        for inner in node:
            yield from _references(inner, among_others)
    elif isinstance(node, dict) and "$ref" in node:
        yield node, among_others
    elif isinstance(node, dict):
        for inner in node.values():
            yield from _references(inner)


def for_generators(schemas: dict[str, Schema], untagged: Collection[str]) -> dict[str, Schema]:
    """`untagged` names the choices that are taken where there is no tag."""
    schemas = json.loads(json.dumps(schemas))
    found = [(own, own["$ref"].rpartition("/")[2], among) for own, among in _references(schemas)]
    tagged = {name for _, name, among in found if among and _has_tag(schemas[name])} - {*untagged}
    for reference, name, among in found:
        if name in tagged and not among:  # where it stands alone, it needs no tag
            reference["$ref"] += "Alone"
            schemas[f"{name}Alone"] = schemas[name] | {"title": f"{name}Alone"}
    return {name: _mended(schemas[name], name in tagged) for name in sorted(schemas)}
