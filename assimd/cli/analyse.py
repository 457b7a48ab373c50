"""`assimd analyse`."""

import sys
import zipfile
from contextlib import suppress
from functools import reduce
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from assimd.cli import options
from assimd.cli.display import print_diagnostics, print_json, printable
from assimd.cli.in_place import mend_inputs
from assimd.cli.roles import with_roles
from assimd.cli.running import Order
from dalib import InputError
from dalib.core.dotted import assigned, merged, united
from dalib.formats.sniffing import format_of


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


def _disagree(request: dict[str, Any], packed: dict[str, Any]) -> bool:
    try:
        united(request, packed, ("the flags", "the file"))
    except InputError:
        return True
    return False


def _arrays_in(path: Path) -> dict[str, Any]:
    from dalib.files.contents import read_contents
    from dalib.files.objects import gather
    from workers.settings import Settings

    limits = Settings().limits
    return read_contents(gather({"data": path}, limits), limits).arrays


def _over_wholes(
    files: list[tuple[str, Path]], given: dict[str, Any], changes: dict[str, Any]
) -> tuple[list[tuple[str, Path]], dict[str, Any]]:
    """The files and the rest of a request, where --spec and flags change one that lies in a file.

    A file whose options disagree with the others would be refused, so only its arrays are sent.
    """
    packed = {path: _embedded(path) for role, path in files if role == "data"}
    request = assigned(reduce(merged, [*packed.values(), given]), changes)
    for path, own in packed.items():
        arrays = _arrays_in(path) if format_of(path) != "json" and _disagree(request, own) else {}
        if arrays or format_of(path) == "json":
            files, request = [file for file in files if file != ("data", path)], arrays | request
        else:  # the file says these itself
            request = {k: v for k, v in request.items() if k not in own or v != own[k]}
    return files, request


def _show(result: dict[str, Any]) -> None:
    print_diagnostics(result["diagnostics"])
    for path in result["provenance"].get("written", ()):
        print(printable(path))


def analyse(
    files: Annotated[
        list[str],
        typer.Argument(
            metavar="FILE...",
            help="Members in NetCDF, GRIB or Zarr and then tables of observations, or a whole "
            "request as npz or JSON. "
            "NAME=FILE gives a file's role, as in R=R.npy or grid=mesh.nc.",
        ),
    ],
    output: Annotated[
        list[Path] | None,
        typer.Option(
            "--output",
            "-o",
            help="A .nc, .npz or .json file; or with {name}, {folder} or {member} in it, the members' "
            "own files. Repeatable.",
        ),
    ] = None,
    in_place: Annotated[
        bool, typer.Option("--in-place", help="Put each member's analysis into its own file.")
    ] = False,
    summary: options.Summary = None,
    feedback: options.Feedback = None,
    increments: options.Increments = None,
    static: options.Static = None,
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
    member_dim: options.MemberDim = None,
    variables: Annotated[
        str | None, typer.Option(help="The variables to analyse, with commas.")
    ] = None,
    truth: Annotated[Path | None, typer.Option(help="A file to score against.")] = None,
    allow: Annotated[
        list[str] | None,
        typer.Option(metavar="CODE", help="Make this refusal a warning. Repeatable."),
    ] = None,
    spec: options.Spec = None,
    typed: options.Assignments = None,
    seed: options.Seed = None,
    plots: options.Plots = None,
    plot_format: options.PlotFormat = None,
    local: options.Local = False,
    by_path: Annotated[
        bool,
        typer.Option(
            "--by-path",
            help="Send the files' paths. The server writes the analysed members beside them.",
        ),
    ] = False,
    url: options.Url = None,
    label: options.Label = None,
    no_wait: options.NoWait = False,
    as_json: options.AsJson = False,
    series: Annotated[
        str | None,
        typer.Option(help="Take inflation and weights from this series, and add a cycle to it."),
    ] = None,
    time: Annotated[
        str | None, typer.Option(help="Of the analysis, such as 2024-03-01T06:00.")
    ] = None,
    data_dir: Annotated[
        Path | None, typer.Option(help="Where --local keeps a series. By default ./assimd-data.")
    ] = None,
) -> None:
    """Analyse an ensemble with observations, and print the diagnostics."""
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
        "series": series,
        "analysis_time": time,
        "keep_packing": in_place or None,
    }
    changes, given = options.assignments(flags, typed), options.read_spec(spec) if spec else {}
    named = options.named_files(files) + ([("truth", truth)] if truth else [])
    named += [("static_ensemble", path) for path in options.matching(static)]
    mend_inputs([path for _, path in named])
    sent = with_roles(named, [*given, *changes])
    spec_files = [path for role, path in sent if role == "data"]
    if spec and (path := options.file_of_spec(spec)):
        spec_files.append(path)
    if allow:
        stated = changes.get("allow", given.get("allow")) or []
        changes["allow"] = [*stated, *allow] if isinstance(stated, list) else stated
    sent, request = _over_wholes(sent, given, changes) if changes or given else (sent, {})
    order = Order(
        "analysis",
        "analyses",
        sent,
        request,
        spec_files,
        options.outputs(output, summary, feedback, increments),
        options.plot_files(plots, plot_format),
        url,
        label,
        local,
        no_wait,
        in_place,
        by_path,
        data_dir,
    )
    if not order.carry_out(print_json if as_json else _show):
        message = "The members hold this analysis already, so it was not made again."
        print(message, file=sys.stderr)
        if as_json:
            warning = {"code": "already_assimilated", "message": message}
            print_json({"diagnostics": {"warnings": [warning]}})
