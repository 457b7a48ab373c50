"""`assimd observe`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from assimd import InvalidRequest
from assimd.cli import options
from assimd.cli.display import print_warnings, printable
from assimd.cli.options import flag
from dalib.core.options import assigned
from dalib.files.publishing.disk import refuse_overlap

_FILES = (
    "The state's file or files, and last a table of where to observe it. NAME=FILE gives a file's "
    "role, as in grid=mesh.nc, or observations=FILE for each of several tables."
)


def _by_role(files: list[str]) -> dict[str, Any]:
    named = options.named_files(files)
    plain = [path for role, path in named if role is None]
    by_role: dict[str, list[Path]] = {}
    for role, path in named:
        by_role.setdefault(role or "background", []).append(path)
    if "observations" not in by_role and plain:
        by_role["background"].remove(plain[-1])
        by_role["observations"] = plain[-1:]
    if not (by_role.get("background") and by_role.get("observations")):
        raise InvalidRequest("observe needs a state and a table, in that order.")
    return by_role


def observe(
    files: Annotated[list[str], typer.Argument(metavar="FILE... TABLE", help=_FILES)],
    output: Annotated[Path, flag("The .csv file to write.", "--output", "-o")],
    noise: Annotated[bool, flag("Add a draw of each observation's error.", "--noise")] = False,
    obs_std: Annotated[
        str | None, flag("The error of all observations, before their own: 0.5, or '1 hPa'.")
    ] = None,
    seed: options.Seed = None,
    time: Annotated[str | None, flag("The state's time, such as 2024-03-01T06:00.")] = None,
    allow: options.Allow = None,
    spec: options.Spec = None,
    typed: options.Assignments = None,
) -> None:
    """Fill a table's values with what its instruments would observe of one state."""
    import dalib

    flags = {"obs_std": obs_std, "seed": seed, "analysis_time": time, "allow": allow}
    request = assigned(options.read_spec(spec) if spec else {}, options.assignments(flags, typed))
    if spec and (path := options.file_of_spec(spec)):
        refuse_overlap([path], [output])
    request |= _by_role(files)
    if reserved := request.keys() & {"state", "noise", "out"}:
        raise InvalidRequest(f"{min(reserved)} is no option. See assimd observe --help.")
    state, tables = request.pop("background"), request.pop("observations")
    table = dalib.observe(state, tables, noise=noise, out=output, **request)
    print_warnings(table.attrs["warnings"])
    of_noise = f", with noise of seed {table.attrs['seed']}" if noise else ""
    print(f"{printable(output)}: {len(table):,} rows{of_noise}")
