"""`assimd inspect`."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Any

import typer

from assimd.cli import options
from assimd.cli.display import print_json, print_warnings, printable
from dalib.core.limits import Limits
from dalib.core.options import assigned
from dalib.files.publishing.journal import mend_all

_DIRECTIONS = ("horizontal", "vertical", "time", "interpolation")
_SIDES = ("lower", "upper")
_FILES = "One member or several, and grid=FILE if they need one."


def _grouped(texts: Mapping[str, str]) -> Iterator[tuple[str, str]]:
    """Yield each text once, after all the names that have it."""
    for text in dict.fromkeys(texts.values()):
        yield ", ".join(name for name in texts if texts[name] == text), text


def _in_words(limits: dict[str, Any]) -> str:
    sides = [f"{side} {limits[side]:g}" for side in _SIDES if limits[side] is not None]
    return f"{', '.join(sides)}, from its {limits['source']}"


def _lines(report: dict[str, Any]) -> list[str]:
    """Variables that are understood alike stand together."""
    alike: dict[tuple[str, ...], list[str]] = {}
    for name, about in report["variables"].items():
        shape = ", ".join(f"{dim} {size}" for dim, size in about["dims"].items())
        named = f"{name} [{about['units']}]" if about["units"] else name
        alike.setdefault((shape, *(about[key] for key in _DIRECTIONS)), []).append(named)
    lines = [f"convention: {report['convention']}", f"members: {report['members']}"]
    for texts, names in alike.items():
        pairs = zip(("dimensions", *_DIRECTIONS), texts, strict=True)
        lines += ["", ", ".join(names), *(f"  {key:<15}{text or 'none'}" for key, text in pairs)]
    variables = report["variables"]
    limits = {name: _in_words(v["limits"]) for name, v in variables.items() if "limits" in v}
    sources = {name: ", ".join(of) or "its analysis" for name, of in report["recomputed"].items()}
    ends = [f"can be observed: {names}, from {how}" for names, how in _grouped(report["derivable"])]
    ends += [f"observed along {dim}: index {index}" for dim, index in report["selected"].items()]
    ends += [f"analysed: {', '.join(variables)}"]
    ends += [f"limits of {names}: {text}" for names, text in _grouped(limits)]
    ends += [f"recomputed: {names}, from {text}" for names, text in _grouped(sources)]
    ends += [f"carried through: {', '.join(report['carried'])}"] if report["carried"] else []
    ends += [f"note: {remark}" for remark in report["remarks"]]
    return [*lines, "", *ends]


def inspect(
    files: Annotated[list[str], typer.Argument(metavar="FILE...", help=_FILES)],
    member_dim: options.MemberDim = None,
    spec: options.Spec = None,
    typed: options.Assignments = None,
    as_json: options.AsJson = False,
) -> None:
    """Show how a model's files are understood: coordinates, what is analysed, and its limits."""
    from dalib.files.background import describe

    named = options.named_files(files)
    print_warnings({"message": message} for message in mend_all([path for _, path in named]))
    changes = options.assignments({"member_dim": member_dim}, typed)
    request = assigned(options.read_spec(spec) if spec else {}, changes)
    for role, path in named:
        request.setdefault(role or "background", []).append(path)
    report = describe(request, Limits.of_this_process())
    if as_json:
        print_json(report)
    else:
        print_warnings(report["warnings"])
        print("\n".join(map(printable, _lines(report))))
