"""`assimd series`."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from assimd import Client, InvalidRequest
from assimd.cli import options
from assimd.cli.display import print_json, print_table, print_warnings
from assimd.cli.running import kept_series, publishing
from assimd.cli.saving import check_outputs, save_plots
from assimd.series import table_format
from dalib.files.publishing.publisher import Publication

if TYPE_CHECKING:
    from assimd.cli.local_series import Shelf

app = typer.Typer(
    help="List, show and delete series of cycles.", no_args_is_help=True, rich_markup_mode=None
)

Name = Annotated[str, typer.Argument(metavar="NAME")]
Local = Annotated[bool, typer.Option("--local", help="Those under --data-dir, with no server.")]

_FIT = {
    "n_obs_used": "used",
    "innovation_mean": "bias",
    "innovation_rms": "before",
    "residual_rms": "after",
    "expected_rms": "expected",
}


@contextmanager
def _keeper(url: str | None, local: bool, data_dir: Path | None) -> Iterator["Client | Shelf"]:
    if not (local or data_dir):
        with Client(url) as client:
            yield client
        return
    if url:
        raise InvalidRequest("--url is for a server, not for --local or --data-dir.")
    from assimd.cli.local_series import Shelf

    with Shelf.open(data_dir) as shelf:
        yield shelf


def _print_rows(rows: list[dict[str, Any]], columns: dict[str, str]) -> None:
    """Without the columns that are empty throughout."""
    shown = [name for name in columns if any(row[name] not in (None, "") for row in rows)]
    if rows:
        times = ([row["time"].removesuffix(":00"), *map(row.get, shown)] for row in rows)
        print_table(["time", *(columns[name] for name in shown)], times)
        print()


def _print(series: dict[str, Any], levels: bool) -> None:
    from dalib.cycling.statistics import by_level, by_variable

    rows = [row for cycle in series["cycles"] for row in by_variable(cycle)]
    observed = {row["variable"] for row in rows if row["n_obs"]} or {
        row["variable"] for row in rows
    }
    fitted = [row for row in rows if row["variable"] in observed]
    _print_rows(fitted, {"variable": "variable", **_FIT, "inflation": "inflation"})
    if levels:
        layers = [row for cycle in series["cycles"] for row in by_level(cycle)]
        where = {"variable": "variable", "coordinate": "in", "level_from": "from", "level_to": "to"}
        _print_rows(layers, where | _FIT)
    estimated = [row for row in rows if row["analysis_mean"] is not None]
    _print_rows(
        estimated, {"variable": "parameter", "analysis_mean": "mean", "analysis_spread": "spread"}
    )
    for cycle in series["unfinished"]:
        print(f"The cycle at {cycle['time']} has not finished.")
    print_warnings(series["warnings"])


def _write(series: dict[str, Any], path: Path) -> None:
    from dalib.cycling.statistics import write_table
    from dalib.formats.json import to_json

    with path.open("wb") as file:
        if table_format(path) == "csv":
            write_table(series["cycles"], file)
        else:
            file.write(to_json(series))


@app.command("list")
def list_series(
    url: options.Url = None,
    local: Local = False,
    data_dir: options.DataDir = None,
    as_json: options.AsJson = False,
) -> None:
    """List series, with their warnings."""
    with _keeper(url, local, data_dir) as keeper:
        found = keeper.list_series()
    if as_json:
        print_json(found)
        return
    codes = (", ".join(sorted({own["code"] for own in series["warnings"]})) for series in found)
    rows = (
        [series["name"], series["last_time"], own] for series, own in zip(found, codes, strict=True)
    )
    print_table(["name", "last cycle", "warnings"], rows)


@app.command()
def show(
    name: Name,
    last: Annotated[
        int | None, typer.Option(min=1, help="Print only so many of the latest cycles.")
    ] = None,
    levels: Annotated[bool, typer.Option("--levels", help="Also print the fit by level.")] = False,
    output: Annotated[
        list[Path] | None,
        typer.Option("--output", "-o", help="A .csv or .json file of all cycles. Repeatable."),
    ] = None,
    plots: options.Plots = None,
    plot_format: options.PlotFormat = None,
    url: options.Url = None,
    local: Local = False,
    data_dir: options.DataDir = None,
    as_json: options.AsJson = False,
) -> None:
    """Show each cycle's fit to the observations, inflation and parameters."""
    tables, plot_files = output or [], options.plot_files(plots, plot_format)
    publication = Publication(kept_series(data_dir) if local or data_dir else [])
    check_outputs(publication, [(path, table_format(path)) for path in tables], plot_files, [])
    with _keeper(url, local, data_dir) as keeper, publishing(publication):
        document = (series := keeper.series(name)).info(last)
        whole = series.info() if tables and last else document
        for draft in publication.drafts(tables):
            _write(whole, draft)
        save_plots(publication, series, plot_files)
    if as_json:
        print_json(document)
    else:
        _print(document, levels)


@app.command()
def delete(
    name: Name, url: options.Url = None, local: Local = False, data_dir: options.DataDir = None
) -> None:
    """Remove a series, with all that it has learnt."""
    with _keeper(url, local, data_dir) as keeper:
        keeper.series(name).delete()
