"""`assimd analyse`, and which of its files are members, in what order, and which observations."""

import sys
import zipfile
from collections.abc import Mapping
from contextlib import suppress
from functools import reduce
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from assimd import InvalidRequest
from assimd.cli import options
from assimd.cli.display import print_diagnostics, print_json, print_warnings, printable
from assimd.cli.options import flag
from assimd.cli.running import Files, Order
from dalib import InputError
from dalib.core.limits import Limits
from dalib.core.options import assigned, merged, united
from dalib.files.folders import by_folder
from dalib.files.patterns import shell_order_mended
from dalib.files.publishing.journal import mend_all
from dalib.files.saving import ALREADY_DONE
from dalib.formats.members import MEMBER_FORMATS, classic
from dalib.formats.sniffing import format_of

_ROLES = {"npz": "data", "json": "data", "table": "observations"}
_BY_MEMBER = {"obs_ensemble", "obs_perturbations", "weights", "log_weights", "member_of"}

Shapes = dict[str, tuple[int, ...]]  # by variable


def _shapes(path: Path) -> Shapes:
    """Return a NetCDF file's shapes, or none if it is not sound: its reader will say why."""
    with suppress(InputError, OSError, ValueError, LookupError, RuntimeError, AttributeError):
        if classic.is_classic(path):
            header = classic.Header.of(path)
            return {
                name: (header.records,) * variable.has_records + variable.shape
                for name, variable in header.variables.items()
                if name not in header.dimensions and header.is_whole
            }
        from dalib.formats.members.hdf5 import shapes_in

        return shapes_in(path)
    return {}


def _is_on_same_grid(one: tuple[int, ...], other: tuple[int, ...]) -> bool:
    """Compare two shapes, either of which may have an axis of members, of any length."""

    def without_an_axis(shape: tuple[int, ...]) -> set[tuple[int, ...]]:
        return {shape, *(shape[:i] + shape[i + 1 :] for i in range(len(shape)))} - {()}

    return one == other or bool(without_an_axis(one) & without_an_axis(other))


def _netcdf_role(path: Path, first: Shapes | None, is_last_hope: bool) -> str:
    """Return the role of a later file. The first member has the shapes `first` if it is NetCDF too.

    `is_last_hope` says that no other file holds observations.
    """
    if first is None:
        return "observations"
    if not (first and (other := _shapes(path))):
        return "background"
    shared, either = first.keys() & other.keys(), first.keys() | other.keys()
    on_grid = {name for name in shared if _is_on_same_grid(first[name], other[name])}
    if len(shared) > len(either) / 2:
        is_elsewhere = not on_grid and any(first[name] != other[name] for name in shared)
        return "observations" if is_last_hope and is_elsewhere else "background"
    if on_grid in (first.keys(), other.keys()):
        raise InvalidRequest(
            f"{path.name!r} is like the first member, but has other variables. Say what it is, as "
            f"in observations={path} or background={path}."
        )
    return "observations"


def _in_order(files: Files, typed: list[bool], given: set[str]) -> Files:
    """Sort the members of a wildcard by their numbers. `typed` marks the files given a role."""
    members = [i for i, (role, _) in enumerate(files) if role == "background" and not typed[i]]
    paths = [files[i][1] for i in members]
    groups = by_folder(paths) if paths else ()
    by_member = shell_order_mended([paths[group[0]] for group in groups])
    is_in_order = by_member == sorted(by_member)
    order = list(range(len(paths))) if is_in_order else [i for g in by_member for i in groups[g]]
    if not is_in_order and (arrays := sorted(given & _BY_MEMBER)):
        raise InvalidRequest(
            f"The members are in a shell's order, with 10 before 2, and the rows of {arrays[0]} may "
            "be in either. List the members by their numbers, or each as background=FILE."
        )
    moved = {position: files[members[i]] for position, i in zip(members, order, strict=True)}
    return [moved.get(i, file) for i, file in enumerate(files)]


def _of_members(paths: list[Path], member_of: Any) -> list[bool]:
    """Return which files surely belong to members, though they may be unlike the first.

    Those are as many as `member_of` numbers, or else those whose name is in the first folder and another.
    """
    if isinstance(member_of, list):
        return [position < len(member_of) for position in range(len(paths))]
    in_first = {path.name for path in paths if path.parent == paths[0].parent}
    shared = in_first & {path.name for path in paths if path.parent != paths[0].parent}
    return [len(shared) > 1 and path.name in shared for path in paths]


def with_roles(named: list[tuple[str | None, Path]], options: Mapping[str, Any]) -> Files:
    """Give each file its role. A NetCDF file that is unlike the first member holds observations.

    `options` are what the request has beside these files.
    """
    formats = {i: format_of(path) for i, (role, path) in enumerate(named) if role is None}
    by_format = _ROLES | dict.fromkeys(MEMBER_FORMATS, "background")
    roles = [role or by_format.get(formats[i], path.stem) for i, (role, path) in enumerate(named)]
    members = [i for i, role in enumerate(roles) if role == "background"]

    def is_observed() -> bool:
        return bool({"observations", "data"} & {*roles, *options})

    are_sure = _of_members([named[i][1] for i in members], options.get("member_of"))
    unsure = [i for i, is_sure in zip(members[1:], are_sure[1:], strict=True) if not is_sure]
    if later := [i for i in unsure if formats.get(i) == "netcdf"]:
        first = named[members[0]][1]
        shapes = _shapes(first) if format_of(first) == "netcdf" else None
        for i in later:
            is_last_hope = i == later[-1] and not is_observed()
            roles[i] = _netcdf_role(named[i][1], shapes, is_last_hope)
    if members and not is_observed():
        last = named[members[-1]][1]
        if len(members) > 1 or formats.get(members[0]) != "netcdf":
            raise InvalidRequest(
                f"No file holds observations: add their table. {last.name!r} is taken for a member, "
                f"unless it is written observations={last}.",
                field="observations",
            )
        roles[members[0]] = "data"  # a NetCDF file alone is a whole request
    files = [(role, path) for role, (_, path) in zip(roles, named, strict=True)]
    return _in_order(files, [role is not None for role, _ in named], {*roles, *options})


def _embedded(path: Path) -> dict[str, Any]:
    """The options inside a request's file, so that a flag changes one and keeps the rest."""
    if format_of(path) == "json":
        return options.read_spec(path)
    with suppress(ValueError, KeyError, OSError, zipfile.BadZipFile):  # its reader will say why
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
    from dalib.files.inputs import gather

    limits = Limits.of_this_process()
    return read_contents(gather({"data": path}, limits), limits).arrays


def _over_wholes(
    files: Files, given: dict[str, Any], changes: dict[str, Any]
) -> tuple[Files, dict[str, Any]]:
    """The files and the rest of a request, where --spec and flags change one that lies in a file.

    A file whose options disagree with the others would be refused, so only its arrays are sent.
    """
    packed = {path: _embedded(path) for role, path in files if role == "data"}
    request = assigned(reduce(merged, [*packed.values(), given]), changes)
    for path, inner in packed.items():
        arrays = _arrays_in(path) if format_of(path) != "json" and _disagree(request, inner) else {}
        if arrays or format_of(path) == "json":
            files, request = [file for file in files if file != ("data", path)], arrays | request
        else:  # the file says these itself
            request = {k: v for k, v in request.items() if k not in inner or v != inner[k]}
    return files, request


def _number_or_text(typed: str | None) -> float | str | None:
    with suppress(ValueError):
        return None if typed is None else float(typed)
    return typed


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
        flag(
            "A .nc, .npz or .json file; or with {name}, {folder} or {member} in it, the members' "
            "own files. Repeatable.",
            "--output",
            "-o",
        ),
    ] = None,
    in_place: Annotated[
        bool, flag("Put each member's analysis into its own file.", "--in-place")
    ] = False,
    summary: options.Summary = None,
    feedback: options.Feedback = None,
    increments: options.Increments = None,
    static: options.Static = None,
    method: Annotated[
        str | None, flag("A method's name. By default etkf, localized for files.")
    ] = None,
    radius: Annotated[
        str | None,
        flag("Localization radius, in km on the sphere; or auto, the default for files."),
    ] = None,
    vertical_radius: Annotated[
        str | None, flag("A radius in the units of the levels, or auto.")
    ] = None,
    inflation: Annotated[float | None, flag("Factor on the background covariance.")] = None,
    obs_std: Annotated[
        str | None, flag("The error of all observations, before their own: 0.5, or '1 hPa'.")
    ] = None,
    outlier_threshold: Annotated[
        float | None, flag("In standard deviations. By default 10 for files and tables.")
    ] = None,
    member_dim: options.MemberDim = None,
    variables: Annotated[str | None, flag("The variables to analyse, with commas.")] = None,
    truth: Annotated[Path | None, flag("A file to score against.")] = None,
    allow: options.Allow = None,
    spec: options.Spec = None,
    typed: options.Assignments = None,
    seed: options.Seed = None,
    plots: options.Plots = None,
    plot_format: options.PlotFormat = None,
    local: options.Local = False,
    by_path: Annotated[
        bool,
        flag(
            "Send the files' paths. The server writes the analysed members beside them.",
            "--by-path",
        ),
    ] = False,
    url: options.Url = None,
    label: options.Label = None,
    no_wait: options.NoWait = False,
    as_json: options.AsJson = False,
    series: Annotated[
        str | None, flag("Take over what this series has learnt, and add a cycle to it.")
    ] = None,
    time: Annotated[str | None, flag("The analysis time, such as 2024-03-01T06:00.")] = None,
    data_dir: Annotated[
        Path | None, flag("Where --local keeps a series. By default ./assimd-data.")
    ] = None,
) -> None:
    """Analyse an ensemble with observations, and print the diagnostics."""
    flags = {
        "method": method,
        "localization.radius": _number_or_text(radius),
        "localization.vertical_radius": _number_or_text(vertical_radius),
        "inflation.prior": inflation,
        "obs_std": _number_or_text(obs_std),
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
    print_warnings({"message": message} for message in mend_all([path for _, path in named]))
    sent = with_roles(named, given | changes)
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
        print(ALREADY_DONE["message"], file=sys.stderr)
        if as_json:
            print_json({"diagnostics": {"warnings": [ALREADY_DONE]}})
