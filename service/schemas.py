"""What the OpenAPI document needs beyond what FastAPI writes.

The routes read bodies as streams, so their schemas are made here. All schemas are then put into the
form that generators of clients can use.
"""

import json
from collections.abc import Collection, Iterator
from typing import Any

from pydantic import ConfigDict, TypeAdapter

from dalib.core.options import Options
from dalib.experiments.presets import presets
from dalib.experiments.running import STUDIES
from service.problems import Problem
from service.results import IMAGES, MEDIA_TYPES
from workers.kinds import KINDS
from workers.kinds.base import Kind

Schema = dict[str, Any]

BINARY = {"schema": {"type": "string", "format": "binary"}}
_FILE = BINARY["schema"]
_FILES = {"anyOf": [_FILE, {"type": "array", "items": _FILE}]}
OCTETS = {"application/octet-stream": BINARY}  # the only type that some generators take as bytes
IMAGE_CONTENT = dict.fromkeys(IMAGES.values(), BINARY) | OCTETS
RANGE: dict[int | str, Any] = {206: {"description": "The range asked for."}}


def _ref(name: str) -> dict[str, str]:
    return {"$ref": f"#/components/schemas/{name}"}


# A number, or nested lists. Under a name of its own, it would give Python that fails a type check.
_ITEM = {"anyOf": [{"type": "number"}, {"description": "A list, null if missing, or a label."}]}
_ARRAY = [{"type": "number"}, {"type": "array", "items": _ITEM}]
_ARRAY_OR_REFERENCE = [*_ARRAY, _ref("Reference")]
_SHARED = {
    "FromPreset": {
        "description": "A published setting. Further keys, those of its kind, override it.",
        "type": "object",
        "properties": {"preset": {"type": "string", "enum": list(presets())}},
        "required": ["preset"],
        "additionalProperties": True,
    },
    "Reference": {
        "description": "An array of a dataset or of another job's result, another job's input, or "
        "files that the workers can see. A path is absolute, and may have wildcards.",
        "type": "object",
        "properties": {name: {"type": "string"} for name in ("dataset", "job", "array", "input")}
        | {"path": {"anyOf": [{"type": "string"}, {"type": "array", "items": {"type": "string"}}]}},
        "additionalProperties": False,
    },
}


class QueryOptions(Options):
    """FastAPI takes a query's descriptions from its fields, and not from its schema."""

    model_config = ConfigDict(use_attribute_docstrings=True, defer_build=False)


def request_body(kind: Kind) -> dict[str, Any]:
    examples = {name: {"value": value} for name, value in kind.examples.items()}
    content: dict[str, Any] = {
        "application/json": {"schema": _ref(f"{kind.name.title()}Request"), "examples": examples}
    }
    if kind.arrays:
        fields: dict[str, Any] = {
            "spec": {"type": "string", "description": "The options, as a JSON object."},
            "data": _FILE | {"description": "A file with many arrays, named as in JSON."},
        }
        for name, text in kind.arrays.items():
            schema = _FILES if kind.file_formats.get(name) else _FILE
            fields[name] = schema | {"description": text}
        whole = ["x-npz", "octet-stream", *(["x-netcdf"] if "data" in kind.file_formats else [])]
        about = "Arrays named as in JSON, and the options as a JSON string named `spec`."
        for name in whole:
            content[f"application/{name}"] = {"schema": _FILE | {"description": about}}
        content["multipart/form-data"] = {"schema": {"type": "object", "properties": fields}}
    return {"required": True, "content": content}


def result_content(kinds: Collection[Kind]) -> dict[str, Any]:
    results = [_ref(f"{kind.name.title()}Result") for kind in kinds]
    content = {MEDIA_TYPES[name]: BINARY for kind in kinds for name in kind.result_formats}
    schema = results[0] if len(results) == 1 else {"anyOf": results}
    return {**content, "application/json": {"schema": schema}}


def _schema_of(described: Any, schemas: dict[str, Any]) -> dict[str, Any]:
    schema = TypeAdapter(described).json_schema(ref_template="#/components/schemas/{model}")
    schemas |= schema.pop("$defs", {})
    return schema


def _request_schema(kind: Kind, schemas: dict[str, Any]) -> dict[str, Any]:
    if not isinstance(kind.request, tuple):
        return _schema_of(kind.request, schemas)
    for form in kind.request:
        schemas[form.__name__] = _schema_of(form, schemas)
    return {"anyOf": [_ref("FromPreset"), *(_ref(form.__name__) for form in kind.request)]}


def _choices(schema: Schema) -> list[Schema]:
    """The choices of a union, with nested unions opened, since generators lose track of those."""
    parts = schema.get("anyOf") or schema.get("oneOf")
    return [schema] if parts is None else [choice for part in parts for choice in _choices(part)]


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
        for key in ("oneOf", "discriminator"):
            schema.pop(key, None)
        schema["anyOf"] = [part for i, part in enumerate(choices) if part not in choices[:i]]
    for key in ("items", "additionalProperties"):
        if isinstance(schema.get(key), dict):
            schema[key] = _mended(schema[key])
    if "properties" in schema:
        schema["properties"] = {
            name: _mended(part if is_tagged and "const" in part else _without_default(part))
            for name, part in schema["properties"].items()
        }
    return schema


def _has_tag(schema: Schema) -> bool:
    return any("const" in part for part in schema.get("properties", {}).values())


def _references(node: Any, among_others: bool = False) -> Iterator[tuple[Schema, bool]]:
    """Each reference, and whether it is one of several in a union."""
    if isinstance(node, list):
        among_others = sum(isinstance(part, dict) and "$ref" in part for part in node) > 1
        for inner in node:
            yield from _references(inner, among_others)
    elif isinstance(node, dict) and "$ref" in node:
        yield node, among_others
    elif isinstance(node, dict):
        for inner in node.values():
            yield from _references(inner)


def for_generators(schemas: dict[str, Schema], untagged: Collection[str]) -> dict[str, Schema]:
    """The schemas as generators of clients need them. `untagged` choices need no tag.

    Of a field with a default, one generator demands it, and another sends it, over a preset's value.
    That is right only for a tag, which tells the choices of a union apart.
    """
    schemas = json.loads(json.dumps(schemas))
    uses = [(ref, ref["$ref"].rpartition("/")[2], among) for ref, among in _references(schemas)]
    tagged = {name for _, name, among in uses if among and _has_tag(schemas[name])} - {*untagged}
    for reference, name, among in uses:
        if name in tagged and not among:  # where it stands alone, it needs no tag
            reference["$ref"] += "Alone"
            schemas[f"{name}Alone"] = schemas[name] | {"title": f"{name}Alone"}
    return {name: _mended(schemas[name], name in tagged) for name in sorted(schemas)}


def complete_openapi(document: dict[str, Any]) -> dict[str, Any]:
    components = document.setdefault("components", {})
    schemas = components.setdefault("schemas", {})
    schemas |= _SHARED
    schemas.setdefault("Problem", _schema_of(Problem, schemas))
    for kind in KINDS.values():
        request, result = _request_schema(kind, schemas), _schema_of(kind.result, schemas)
        for name, text in kind.arrays.items():
            request["properties"][name] = {"description": text, "anyOf": _ARRAY_OR_REFERENCE}
        if "obs_std_units" in request.get("properties", ()):
            request["properties"]["obs_std"]["anyOf"] = [*_ARRAY_OR_REFERENCE, {"type": "string"}]
        if kind.required:
            request["required"] = [*request.get("required", []), *kind.required]
        for name, text in kind.result_arrays.items():
            result["properties"][name] = {"anyOf": _ARRAY, "description": text}
        for role, schema in (("Request", request), ("Result", result)):
            schemas[kind.name.title() + role] = schema | {"title": kind.name.title() + role}
    components["schemas"] = for_generators(schemas, untagged=[STUDIES["twin"].__name__])
    components["securitySchemes"] = {"key": {"type": "http", "scheme": "bearer"}}
    document["security"] = [{"key": []}, {}]  # a server without keys needs none
    return document
