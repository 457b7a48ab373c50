"""`assimd analyse`."""

import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from assimd import InvalidRequest
from assimd.cli import options
from assimd.cli.display import print_diagnostics, print_json
from assimd.cli.running import Order
from dalib.core.dotted import assigned, merged
from dalib.formats.sniffing import format_of

_ROLES = {"npz": "data", "json": "data", "netcdf": "background", "table": "observations"}


def _with_roles(arguments: list[str]) -> list[tuple[str, Path]]:
    files = []
    for argument in arguments:
        name, equals, rest = argument.partition("=")
        if equals and name.isidentifier() and not Path(argument).exists():
            files.append((name, Path(rest)))
        else:
            files.append(
                (_ROLES.get(format_of(Path(argument)), Path(argument).stem), Path(argument))
            )
    guessed = [
        i
        for i, (role, path) in enumerate(files)
        if role == "background" and str(path) == str(Path(arguments[i]))
    ]
    if guessed and not {"observations", "data"} & {role for role, _ in files}:
        # A NetCDF file alone is a whole request; of several, the last holds the observations.
        files[guessed[-1]] = ("observations" if len(files) > 1 else "data", files[guessed[-1]][1])
    return files


def _embedded(path: Path) -> dict[str, Any]:
    """The options inside a request's file, so that a flag changes one and keeps the rest."""
    if format_of(path) == "json":
        return options.read_spec(path)
    with suppress(
        ValueError, KeyError, OSError, zipfile.BadZipFile
    ):  # the server says what is wrong
        if format_of(path) == "npz":
            with np.load(path) as archive:
                text = archive["spec"].item()
        else:
            import xarray as xr

            with xr.open_dataset(path, decode_cf=False) as dataset:
                text = dataset.attrs["spec"]
        return options.read_spec(text.decode() if isinstance(text, bytes) else text)
    return {}


def analyse(
    files: Annotated[
        list[str],
        typer.Argument(
            metavar="FILE...",
            help="NetCDF members and then tables of observations, or a whole request as npz or JSON. "
            "NAME=FILE gives a file's role, as in R=R.npy.",
        ),
    ],
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            help="A .nc, .npz or .json file. With {member} in its name, one for each member.",
        ),
    ] = None,
    feedback: Annotated[
        Path | None, typer.Option(help="A .csv file of what each observation did.")
    ] = None,
    method: Annotated[str | None, typer.Option(help="A method's name. By default etkf.")] = None,
    radius: Annotated[
        float | None, typer.Option(help="Localization radius; km on the sphere.")
    ] = None,
    vertical_radius: Annotated[
        float | None, typer.Option(help="In the units of the levels.")
    ] = None,
    inflation: Annotated[
        float | None, typer.Option(help="Factor on the background covariance.")
    ] = None,
    obs_std: Annotated[float | None, typer.Option(help="The error of all observations.")] = None,
    outlier_threshold: Annotated[float | None, typer.Option(help="In standard deviations.")] = None,
    member_dim: Annotated[
        str | None, typer.Option(help="The NetCDF dimension of the members.")
    ] = None,
    variables: Annotated[
        str | None, typer.Option(help="The variables to analyse, with commas.")
    ] = None,
    truth: Annotated[Path | None, typer.Option(help="A file to score against.")] = None,
    spec: Annotated[
        str | None, typer.Option(help="Options as a JSON object, or a file of one.")
    ] = None,
    typed: options.Assignments = None,
    seed: options.Seed = None,
    plots: options.Plots = None,
    local: options.Local = False,
    url: options.Url = None,
    label: options.Label = None,
    no_wait: options.NoWait = False,
    as_json: options.AsJson = False,
) -> None:
    """Analyse an ensemble with observations, and print the diagnostics."""
    if feedback is not None and feedback.suffix.lower() != ".csv":
        raise InvalidRequest("--feedback must name a .csv file.")
    sent = _with_roles(files) + ([("truth", truth)] if truth else [])
    flags = {
        "method": method,
        "localization.radius": radius,
        "localization.vertical_radius": vertical_radius,
        "inflation.prior": inflation,
        "obs_std": obs_std,
        "qc.outlier_threshold": outlier_threshold,
        "member_dim": member_dim,
        "variables": variables and variables.split(","),
        "seed": seed,
    }
    changes, given = options.assignments(flags, typed), options.read_spec(spec) if spec else {}
    request: dict[str, Any] = {}
    if changes or given:
        wholes = [path for role, path in sent if role == "data"]
        for path in wholes:
            request |= _embedded(path)
        # A JSON request is now all in `request`.
        sent = [
            (role, path)
            for role, path in sent
            if not (path in wholes and format_of(path) == "json")
        ]
        request = assigned(merged(request, given), changes)
    outputs = [path for path in (output, feedback) if path]
    summary = Order(
        "analysis", "analyses", sent, request, outputs, plots, url, label, local, no_wait
    ).carry_out()
    if summary is not None and as_json:
        print_json(summary)
    elif summary is not None:
        print_diagnostics(summary["diagnostics"])
