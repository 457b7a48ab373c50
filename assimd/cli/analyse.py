"""`assimd analyse`."""

import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from assimd.cli import options
from assimd.cli.display import print_diagnostics, print_json, printable
from assimd.cli.in_place import is_done, mend_inputs
from assimd.cli.roles import with_roles
from assimd.cli.running import Order
from dalib.core.dotted import assigned, merged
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
    named = options.named_files(files)
    mended = mend_inputs([path for _, path in named])
    sent = with_roles(named) + ([("truth", truth)] if truth else [])
    sent += [("static_ensemble", path) for path in options.matching(static)]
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
    if in_place and is_done(mended, sent, request):
        return
    outputs = options.outputs(output, summary, feedback, increments)
    result = Order(
        "analysis",
        "analyses",
        sent,
        request,
        outputs,
        options.plot_files(plots, plot_format),
        url,
        label,
        local,
        no_wait,
        in_place,
        by_path,
        data_dir,
    ).carry_out()
    if result is not None and as_json:
        print_json(result)
    elif result is not None:
        print_diagnostics(result["diagnostics"])
        for path in result["provenance"].get("written", ()):
            print(printable(path))
