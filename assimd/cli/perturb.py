"""`assimd perturb`."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from assimd import InvalidRequest
from assimd.cli import options
from assimd.cli.display import print_warnings, printable
from assimd.cli.options import flag
from dalib.core.errors import quoted
from dalib.core.options import assigned

if TYPE_CHECKING:
    from dalib.files.perturbing import PerturbedState

_FILES = "The file or files of one state, and grid=FILE if it needs one."


def _by_variable(typed: list[str]) -> dict[str, str]:
    std = {}
    for entry in typed:
        name, _, amount = map(str.strip, entry.rpartition("="))
        if not name:
            raise InvalidRequest(f"--std needs VAR=X, such as temp=0.5, but got {quoted(entry)}.")
        if name in std:
            raise InvalidRequest(f"--std names {quoted(name)} twice.")
        std[name] = amount
    return std


def _lines(perturbed: "PerturbedState") -> Iterator[str]:
    for field in (field for field in perturbed.gridded.fields if field.name in perturbed.asked):
        correlation = perturbed.asked[field.name].correlation
        parts = [f"spread {perturbed.spreads[field.name]:.3g} {field.units}".strip()]
        if correlation.horizontal:
            parts.append(f"length {perturbed.options.length_in_km():g} km")
        if correlation.level is not None:
            parts.append("vertical length {:g} {}".format(*correlation.vertical_length))
        sizes = enumerate(zip(field.dims, field.shape, strict=True))
        if alike := [dim for i, (dim, size) in sizes if size > 1 and i not in correlation.varying]:
            parts.append(f"the same along {' and '.join(alike)}")
        yield f"{field.name}: {', '.join(parts)}"


def perturb(
    files: Annotated[list[str], typer.Argument(metavar="FILE...", help=_FILES)],
    members: Annotated[int, flag("How many members to make.", metavar="K")],
    std: Annotated[
        list[str],
        flag(
            "A variable and its spread, as in temp=0.5 or 'ps=1 hPa'. Repeatable.", metavar="VAR=X"
        ),
    ],
    output: Annotated[
        Path,
        flag(
            "The members' files, as in 'mem{member}/{name}'.", "--output", "-o", metavar="PATTERN"
        ),
    ],
    length: Annotated[
        str | None, flag("Where the noise's correlation falls to exp(-1/2).", metavar="KM")
    ] = None,
    vertical_length: Annotated[
        str | None,
        flag(
            "The same in height: '3 levels', '200 m' or '100 hPa'. By default a quarter of the levels."
        ),
    ] = None,
    seed: options.Seed = None,
    overwrite: Annotated[
        bool, flag("Replace files that may be an experiment's members.", "--overwrite")
    ] = False,
    spec: options.Spec = None,
    typed: options.Assignments = None,
) -> None:
    """Make the members of a first ensemble from one state, by adding smooth noise."""
    from dalib.files.perturbing import PerturbedState

    by_role: dict[str, list[Path]] = {}
    for role, path in options.named_files(files):
        if role not in (None, "grid"):
            raise InvalidRequest(f"{quoted(role)} is no role here. Only grid=FILE is one.")
        by_role.setdefault(role or "state", []).append(path)
    if "state" not in by_role:
        raise InvalidRequest("Name the file of the state, beside its grid.")
    flags = {
        "members": members,
        "std": _by_variable(std),
        "seed": seed,
        "grid": by_role.get("grid"),
    }
    flags |= {"length": length, "vertical_length": vertical_length, "overwrite": overwrite or None}
    request = assigned(options.read_spec(spec) if spec else {}, options.assignments(flags, typed))
    perturbed, spec_file = (
        PerturbedState(by_role["state"], request),
        spec and options.file_of_spec(spec),
    )
    written = perturbed.write(output, [spec_file] if spec_file else [])
    print_warnings({"message": message} for message in perturbed.notices.values())
    made = f"{perturbed.options.members} members with seed {perturbed.seed}"
    lines = [*_lines(perturbed), f"{made}: {written[0]} to {written[-1]}"]
    print("\n".join(map(printable, lines)))
