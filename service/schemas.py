"""The parts of the OpenAPI document that describe bodies, which the routes read as streams."""

from collections.abc import Iterable
from typing import Any

from pydantic import ConfigDict, TypeAdapter

from dalib.core.options import Options
from dalib.experiments import STUDIES
from dalib.experiments.presets import presets
from service.for_generators import for_generators
from service.problems import Problem
from service.results import MEDIA_TYPES
from workers.kinds import KINDS
from workers.kinds.base import Kind

BINARY = {"schema": {"type": "string", "format": "binary"}}
_FILE = BINARY["schema"]
_FILES = {"anyOf": [_FILE, {"type": "array", "items": _FILE}]}
OCTETS = {"application/octet-stream": BINARY}  # the only type that some generators take as bytes


def _ref(name: str) -> dict[str, str]:
    return {"$ref": f"#/components/schemas/{name}"}


# A number, or nested lists. Under a name of its own, it would give Python that fails a type check.
_ITEM = {"anyOf": [{"type": "number"}, {"description": "A list, null if missing, or a label."}]}
_ARRAY = [{"type": "number"}, {"type": "array", "items": _ITEM}]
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
            fields[name] = (_FILES if kind.file_formats.get(name) else _FILE) | {
                "description": text
            }
        whole = ["x-npz", "octet-stream", *(["x-netcdf"] if "data" in kind.file_formats else [])]
        about = "Arrays named as in JSON, and the options as a JSON string named `spec`."
        content |= {
            f"application/{name}": {"schema": _FILE | {"description": about}} for name in whole
        }
        content["multipart/form-data"] = {"schema": {"type": "object", "properties": fields}}
    return {"required": True, "content": content}


def result_content(kinds: Iterable[Kind]) -> dict[str, Any]:
    kinds = list(kinds)
    results = [_ref(f"{kind.name.title()}Result") for kind in kinds]
    content: dict[str, Any] = {
        MEDIA_TYPES[name]: BINARY for kind in kinds for name in kind.result_formats
    }
    return content | {
        "application/json": {"schema": results[0] if len(results) == 1 else {"anyOf": results}}
    }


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


def complete_openapi(document: dict[str, Any]) -> dict[str, Any]:
    components = document.setdefault("components", {})
    schemas = components.setdefault("schemas", {})
    schemas |= _SHARED
    schemas.setdefault("Problem", _schema_of(Problem, schemas))
    for kind in KINDS.values():
        request, result = _request_schema(kind, schemas), _schema_of(kind.result, schemas)
        for name, text in kind.arrays.items():
            request["properties"][name] = {
                "description": text,
                "anyOf": [*_ARRAY, _ref("Reference")],
            }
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


class QueryOptions(Options):
    """FastAPI takes a query's descriptions from its fields, and not from its schema."""

    model_config = ConfigDict(use_attribute_docstrings=True, defer_build=False)
