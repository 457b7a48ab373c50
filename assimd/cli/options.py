"""Flags that several commands share, and options built from flags."""

import glob
import json
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from assimd import InvalidRequest
from dalib.formats.members.archive import natural_order

Output = tuple[Path, str | None]  # with its format, where its name does not say
PlotFiles = tuple[Path, str] | None  # their folder and format

Url = Annotated[
    str | None, typer.Option(help="The server. By default ASSIMD_URL, or http://127.0.0.1:8000.")
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON in place of a table.")]
Local = Annotated[bool, typer.Option("--local", help="Compute in this process, with no server.")]
Label = Annotated[str | None, typer.Option(help="A name for the job.")]
NoWait = Annotated[bool, typer.Option("--no-wait", help="Print the job's id and return.")]
Seed = Annotated[int | None, typer.Option(help="The same request and seed give the same result.")]
Plots = Annotated[Path | None, typer.Option(help="Save all plots in this folder.")]
PlotFormat = Annotated[
    Literal["png", "svg", "pdf"] | None, typer.Option(help="Of the plots. By default png.")
]
DataDir = Annotated[
    Path | None, typer.Option(help="Where jobs and keys are kept. By default ./assimd-data.")
]
Summary = Annotated[
    Path | None, typer.Option(help="A .nc file of each variable's mean, spread and increment.")
]
Feedback = Annotated[
    Path | None, typer.Option(help="A .csv or .nc file of what each observation did.")
]
Increments = Annotated[
    Path | None,
    typer.Option(
        help="Each member's increment, in a .zip or in files named by a pattern as for -o."
    ),
]
Static = Annotated[
    list[str] | None,
    typer.Option(
        "--static", help="The static ensemble of enoi: files, or a quoted wildcard. Repeatable."
    ),
]
MemberDim = Annotated[str | None, typer.Option(help="The dimension of the members.")]
Spec = Annotated[str | None, typer.Option(help="Options as a JSON object, or a file of one.")]
Assignments = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="PATH=VALUE", help="Any option, such as inflation.prior=1.1. Repeatable."
    ),
]


def named_files(arguments: list[str]) -> list[tuple[str | None, Path]]:
    """Each with its role, if it was given as ROLE=FILE."""
    files: list[tuple[str | None, Path]] = []
    for argument in arguments:
        name, equals, rest = argument.partition("=")
        has_role = equals and name.isidentifier() and not Path(argument).exists()
        files.append((name, Path(rest)) if has_role else (None, Path(argument)))
    return files


def matching(patterns: list[str] | None) -> list[Path]:
    """A flag takes one word, so its wildcards are not the shell's to expand."""
    found: list[Path] = []
    for pattern in patterns or []:
        names = [pattern] if Path(pattern).exists() else glob.glob(pattern)  # noqa: PTH207
        if not names:
            raise InvalidRequest(f"No file matches {pattern!r}.")
        found += map(Path, sorted(names, key=natural_order))
    return found


def outputs(
    named: list[Path] | None,
    summary: Path | None = None,
    feedback: Path | None = None,
    increments: Path | None = None,
) -> list[Output]:
    found: list[Output] = [(path, None) for path in named or []]
    if summary is not None:
        found.append((summary, "summary"))
    if increments is not None:
        found.append((increments, "increments"))
    if feedback is not None:
        formats = {".csv": "csv", ".nc": "feedback", ".nc4": "feedback"}
        if feedback.suffix.lower() not in formats:
            raise InvalidRequest("--feedback must name a .csv or a .nc file.")
        found.append((feedback, formats[feedback.suffix.lower()]))
    return found


def value_of(text: str) -> Any:
    try:
        return json.loads(text)
    except ValueError:
        return text


def file_of_spec(source: str | Path) -> Path | None:
    is_text = isinstance(source, str) and source.lstrip().startswith("{")
    return None if is_text else Path(source)


def read_spec(source: str | Path) -> dict[str, Any]:
    """A JSON object, given as text or as the name of a file."""
    from dalib.formats.json import read_object
    from workers.settings import Settings

    if (path := file_of_spec(source)) is None:
        return read_object(str(source).encode(), "--spec", Settings().limits)
    return read_object(path.read_bytes(), repr(str(source)), Settings().limits)


def assignments(flags: dict[str, Any], typed: list[str] | None) -> dict[str, Any]:
    """Values by dotted path: from the flags that were given, and then from --set."""
    found = {path: value for path, value in flags.items() if value is not None}
    for entry in typed or []:
        path, equals, text = entry.partition("=")
        if not equals:
            raise InvalidRequest(f"--set needs PATH=VALUE, but got {entry!r}.")
        found[path] = value_of(text)
    return found


def plot_files(folder: Path | None, plot_format: str | None) -> PlotFiles:
    if folder is None and plot_format is not None:
        raise InvalidRequest("--plot-format has no use without --plots.")
    return None if folder is None else (folder, plot_format or "png")
