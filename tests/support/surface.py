"""The public surface as lines of text. `python -m tests.support.surface` prints them."""

import dataclasses
import enum
import inspect
import json
import subprocess
import sys

import typer.main
from pydantic import BaseModel

import assimd
import dalib
from assimd.cli.main import app
from workers.settings import Settings


def _fields(schema, path, schemas, within=()):
    """Each field and each named value below a JSON schema, by its path."""
    if reference := schema.get("$ref"):
        if reference not in within:
            target = schemas[reference.rpartition("/")[2]]
            yield from _fields(target, path, schemas, (*within, reference))
        return
    for choice in (*schema.get("anyOf", ()), *schema.get("oneOf", ()), *schema.get("allOf", ())):
        yield from _fields(choice, path, schemas, within)
    for key in ("items", "additionalProperties"):
        if isinstance(schema.get(key), dict):
            yield from _fields(schema[key], f"{path}[]", schemas, within)
    for value in schema.get("enum", [schema["const"]] if "const" in schema else []):
        yield f"{path} may be {value}"
    properties = schema.get("properties", {})
    tags = [properties.get(key, {}).get("const") for key in ("name", "kind")]
    path += "".join(f"({tag})" for tag in tags if tag)
    if " takes " in path:
        yield path
        yield from (f"{path} requires {name}" for name in schema.get("required", ()))
    for name, field in properties.items():
        default = field.get("default", field.get("x-default"))
        plain = isinstance(default, str | int | float) and " gives " not in path
        yield f"{path}.{name}" + f" = {default}" * plain
        if name not in ("name", "kind") or not any(tags):
            yield from _fields(field, f"{path}.{name}", schemas, within)


def _http():
    printed = subprocess.run(
        [sys.executable, "-m", "service.openapi"], capture_output=True, check=True
    )
    document = json.loads(printed.stdout)
    schemas = document["components"]["schemas"]
    described = set()
    for path, operations in document["paths"].items():
        for verb, operation in operations.items():
            route = f"{verb.upper()} {path}"
            yield route
            for parameter in operation.get("parameters", ()):
                place = f"{route} {parameter['in']} {parameter['name']}"
                yield place
                if parameter.get("required"):
                    yield f"{route} requires {parameter['name']}"
                yield from _fields(parameter["schema"], place, schemas)
            bodies = {"takes": operation.get("requestBody", {})}
            bodies |= {f"gives {code}": body for code, body in operation["responses"].items()}
            for role, body in bodies.items():
                for media, content in body.get("content", {}).items():
                    yield f"{route} {role} {media}"
                    text = json.dumps(content.get("schema", {}))
                    if media.endswith("json") and text not in described:
                        described.add(text)
                        yield from _fields(content.get("schema", {}), f"{route} {role} ", schemas)


def _signature(name, function):
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.kind in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL):
            yield f"{name} takes any {parameter.kind.description}"
            continue
        place = f" at {position}" * (parameter.kind != parameter.KEYWORD_ONLY)
        yield f"{name} takes {parameter.name}{place}"
        if parameter.default is parameter.empty:
            yield f"{name} requires {parameter.name}"
        else:
            yield f"{name} takes {parameter.name} = {parameter.default!r}"


def _class(name, kind):
    if issubclass(kind, enum.Enum):
        yield from (f"{name}.{member.name} = {member.value}" for member in kind)
    elif issubclass(kind, Exception):
        yield from (f"{name} is a {base.__name__}" for base in kind.__mro__[1:-3])
    elif issubclass(kind, BaseModel):
        yield from (f"{name}.{field}" for field in kind.model_fields)
    elif dataclasses.is_dataclass(kind):
        yield from (f"{name}.{field.name}" for field in dataclasses.fields(kind))
    if kind in (assimd.Client, assimd.Job, dalib.Model):
        for member, value in vars(kind).items():
            constructs = member == "__init__" and kind is assimd.Client
            if constructs or not member.startswith(("_", "model_")):
                yield f"{name}.{member}"
                if inspect.isfunction(value):
                    yield from _signature(f"{name}.{member}", value)


def _python():
    for package in (assimd, dalib):
        for member in package.__all__:
            name, value = f"{package.__name__}.{member}", getattr(package, member)
            yield name
            if inspect.isclass(value):
                yield from _class(name, value)
            elif inspect.isfunction(value):
                yield from _signature(name, value)


def _commands(name, command):
    yield name
    for parameter in command.params:
        yield from (f"{name} {flag}" for flag in (*parameter.opts, *parameter.secondary_opts))
        if parameter.required:
            yield f"{name} requires {parameter.name}"
    for word, below in getattr(command, "commands", {}).items():
        yield from _commands(f"{name} {word}", below)


def surface():
    settings = (f"ASSIMD_{name.upper()}" for name in Settings.model_fields)
    return {*_http(), *_python(), *_commands("$ assimd", typer.main.get_command(app)), *settings}


if __name__ == "__main__":
    print("\n".join(sorted(surface())))
