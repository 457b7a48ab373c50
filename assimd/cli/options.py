"""Flags that several commands share, and the options and settings that are built from flags."""

import glob
import json
import os
import sys
from pathlib import Path
from typing import Annotated, Any, Literal

import typer
from pydantic import ValidationError

from assimd import InvalidRequest
from dalib.core.errors import quoted, unknown_name
from dalib.core.limits import Limits
from dalib.files.saving import Output, PlotFiles
from dalib.formats.members.archive import natural_order
from workers.settings import Settings


def flag(text: str, *names: str, **details: Any) -> Any:
    """Declare a flag by its help. Without `names`, it is called after its parameter."""
    return typer.Option(*names, help=text, **details)


def group(text: str) -> typer.Typer:
    """Make a command that only has subcommands."""
    return typer.Typer(help=text, no_args_is_help=True, rich_markup_mode=None)


Url = Annotated[str | None, flag("The server. By default ASSIMD_URL, or http://127.0.0.1:8000.")]
AsJson = Annotated[bool, flag("Print JSON in place of a table.", "--json")]
Local = Annotated[bool, flag("Compute in this process, with no server.", "--local")]
Label = Annotated[str | None, flag("A name for the job.")]
NoWait = Annotated[bool, flag("Print the job's id and return.", "--no-wait")]
Seed = Annotated[int | None, flag("The same request and seed give the same result.")]
Allow = Annotated[
    list[str] | None, flag("Make this refusal a warning. Repeatable.", metavar="CODE")
]
Plots = Annotated[Path | None, flag("Save all plots in this folder.")]
PlotFormat = Annotated[Literal["png", "svg", "pdf"] | None, flag("By default png.")]
DataDir = Annotated[Path | None, flag("Where jobs and keys are kept. By default ./assimd-data.")]
Summary = Annotated[Path | None, flag("A .nc file of each variable's mean, spread and increment.")]
Feedback = Annotated[Path | None, flag("A .csv or .nc file of what each observation did.")]
Increments = Annotated[
    Path | None,
    flag("Each member's increment, in a .zip or in files named by a pattern as for -o."),
]
Static = Annotated[
    list[str] | None,
    flag("The static ensemble of enoi: files, or a quoted wildcard. Repeatable.", "--static"),
]
MemberDim = Annotated[str | None, flag("The dimension of the members.")]
Spec = Annotated[str | None, flag("Options as a JSON object, or a file of one.")]
Assignments = Annotated[
    list[str] | None,
    flag("Any option, such as inflation.prior=1.1. Repeatable.", "--set", metavar="PATH=VALUE"),
]


def read_settings(**flags: Any) -> Settings:
    """The settings from flags, then from ASSIMD_* variables, then from the defaults."""
    known = [f"ASSIMD_{name.upper()}" for name in (*Settings.model_fields, "url", "api_key")]
    for name in os.environ:
        if name.startswith("ASSIMD_") and name not in known:
            print(f"warning: {unknown_name('variable', name, known)}", file=sys.stderr)
    try:
        return Settings(**{name: value for name, value in flags.items() if value is not None})
    except ValidationError as error:
        first = error.errors()[0]
        name = str(first["loc"][0])
        given = f"{name} (ASSIMD_{name.upper()}) is {quoted(first['input'])}"
        raise InvalidRequest(f"{given}: {first['msg']}.") from None


def named_files(arguments: list[str]) -> list[tuple[str | None, Path]]:
    """Each file with its role, if it was given as ROLE=FILE."""
    files: list[tuple[str | None, Path]] = []
    for argument in arguments:
        name, equals, rest = argument.partition("=")
        has_role = equals and name.isidentifier() and not Path(argument).exists()
        files.append((name, Path(rest)) if has_role else (None, Path(argument)))
    return files


def matching(patterns: list[str] | None) -> list[Path]:
    """The files that patterns match. A flag takes one word, so the shell cannot expand them."""
    paths: list[Path] = []
    for pattern in patterns or []:
        names = [pattern] if Path(pattern).exists() else glob.glob(pattern)  # noqa: PTH207
        if not names:
            raise InvalidRequest(f"No file matches {pattern!r}.")
        paths += map(Path, sorted(names, key=natural_order))
    return paths


def outputs(
    named: list[Path] | None,
    summary: Path | None = None,
    feedback: Path | None = None,
    increments: Path | None = None,
) -> list[Output]:
    files: list[Output] = [(path, None) for path in named or []]
    if summary is not None:
        files.append((summary, "summary"))
    if increments is not None:
        files.append((increments, "increments"))
    if feedback is not None:
        formats = {".csv": "csv", ".nc": "feedback", ".nc4": "feedback"}
        if feedback.suffix.lower() not in formats:
            raise InvalidRequest("--feedback must name a .csv or a .nc file.")
        files.append((feedback, formats[feedback.suffix.lower()]))
    return files


def file_of_spec(source: str | Path) -> Path | None:
    is_text = isinstance(source, str) and source.lstrip().startswith("{")
    return None if is_text else Path(source)


def read_spec(source: str | Path) -> dict[str, Any]:
    """A JSON object, given as text or as the name of a file."""
    from dalib.formats.json import read_object

    limits = Limits.of_this_process()
    if (path := file_of_spec(source)) is None:
        return read_object(str(source).encode(), "--spec", limits)
    limits.check_text(path.stat().st_size, name := repr(str(source)))
    return read_object(path.read_bytes(), name, limits)


def assignments(flags: dict[str, Any], typed: list[str] | None) -> dict[str, Any]:
    """Values by dotted path: from the flags that were given, and then from --set."""
    values = {path: value for path, value in flags.items() if value is not None}
    for entry in typed or []:
        path, equals, text = entry.partition("=")
        if not equals:
            raise InvalidRequest(f"--set needs PATH=VALUE, but got {entry!r}.")
        try:
            values[path] = json.loads(text)
        except ValueError:
            values[path] = text
    return values


def plot_files(folder: Path | None, plot_format: str | None) -> PlotFiles:
    if folder is None and plot_format is not None:
        raise InvalidRequest("--plot-format has no use without --plots.")
    return None if folder is None else (folder, plot_format or "png")
