"""`assimd series`."""

from collections.abc import Iterator
from contextlib import contextmanager
from operator import itemgetter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, get_args

import typer

from assimd import Client, InvalidRequest
from assimd.cli import options
from assimd.cli.display import MOST_GROUPS, print_json, print_table, print_warnings, printable
from assimd.cli.options import flag, group
from assimd.cli.running import kept_series, publishing
from assimd.job import table_format
from dalib.files.saving import Outputs

if TYPE_CHECKING:
    from assimd.cli.local_series import LocalStore

app = group("List, show and delete series of cycles.")

Name = Annotated[str, typer.Argument(metavar="NAME")]
Local = Annotated[bool, flag("Those under --data-dir, with no server.", "--local")]

_FIT = {
    "n_obs_used": "used",
    "innovation_mean": "bias",
    "innovation_rms": "before",
    "residual_rms": "after",
    "expected_rms": "expected",
}
_TUNED = {
    "inflation": "inflation",
    "radius": "radius",
    "vertical_radius": "vertical",
    "obs_error_scale": "R times",
}
_SIDE_BY_SIDE = 5  # variables, in a table of budgets


@contextmanager
def _client(url: str | None, local: bool, data_dir: Path | None) -> Iterator["Client | LocalStore"]:
    if not (local or data_dir):
        with Client(url) as client:
            yield client
        return
    if url:
        raise InvalidRequest("--url is for a server, not for --local or --data-dir.")
    from assimd.cli.local_series import LocalStore

    with LocalStore.open(data_dir) as store:
        yield store


def _print_rows(rows: list[dict[str, Any]], columns: dict[str, str]) -> None:
    """Print a table without the columns that are empty throughout."""
    shown = [name for name in columns if any(row.get(name) not in (None, "") for row in rows)]
    if rows:
        times = ([row["time"].removesuffix(":00"), *map(row.get, shown)] for row in rows)
        print_table(["time", *(columns[name] for name in shown)], times)
        print()


def _with_trouble(rows: list[dict[str, Any]], series: dict[str, Any]) -> list[dict[str, Any]]:
    """Add a row for each failed cycle, and mark those that went on despite a refusal's cause."""
    from dalib.files.options import Refusal

    trouble = {}
    for cycle in series["cycles"]:
        codes = (warning["code"] for warning in cycle["diagnostics"]["warnings"])
        trouble[cycle["time"]] = ", ".join(code for code in codes if code in get_args(Refusal))
    marked = [row | {"trouble": trouble[row["time"]]} for row in rows]
    failed = [{"time": cycle["time"], "trouble": "failed"} for cycle in series["failed"]]
    return sorted(marked + failed, key=itemgetter("time"))


def _print_budgets(series: dict[str, Any]) -> None:
    """Print a row for each cycle that has budgets, and one for their sums."""
    sums, rows = series.get("budget_sums", {}), {}  # an older server sends none
    for cycle in series["cycles"]:
        if budgets := cycle["diagnostics"].get("budgets"):
            rows[cycle["time"].removesuffix(":00")] = budgets
    rows["sum"] = sums
    for start in range(0, len(sums), _SIDE_BY_SIDE):
        names = list(sums)[start : start + _SIDE_BY_SIDE]
        print_table(["budgets", *names], ([key, *map(row.get, names)] for key, row in rows.items()))
        print()


def _print_biases(series: dict[str, Any]) -> None:
    """Print each variable's coefficients over the cycles."""
    from dalib.cycling import main_biases

    for name, groups in main_biases(series["cycles"], MOST_GROUPS).items():
        rows = [(row["time"], group, row["terms"]) for group in groups for row in groups[group]]
        terms = list(dict.fromkeys(term for *_, own in rows for term in own))
        print_table(
            ["time", f"bias of {name}", *terms],
            ([time.removesuffix(":00"), group, *map(own.get, terms)] for time, group, own in rows),
        )
        if len(series["cycles"][-1]["diagnostics"].get("bias", {}).get(name, ())) > len(groups):
            print(f"These are the {len(groups)} groups with most observations. -o writes all.")
        print()


def _print(series: dict[str, Any], levels: bool) -> None:
    from dalib.cycling import EVALUATED, by_level, by_variable

    withheld = {EVALUATED[name]: header for name, header in _FIT.items()}
    withheld["n_obs_evaluated"] = "withheld"
    rows = [row for cycle in series["cycles"] for row in by_variable(cycle)]
    observed = {row["variable"] for row in rows if row["n_obs"]}
    fitted = [row for row in rows if row["variable"] in observed or not observed]
    where, more = {"variable": "variable"}, _TUNED | {"trouble": "trouble"}
    _print_rows(_with_trouble(fitted, series), where | _FIT | more)
    _print_rows([row for row in rows if row["n_obs_evaluated"]], where | withheld)
    if levels:
        layers = [row for cycle in series["cycles"] for row in by_level(cycle)]
        where |= {"coordinate": "in", "level_from": "from", "level_to": "to"}
        _print_rows([row for row in layers if row["n_obs_used"]], where | _FIT)
        _print_rows([row for row in layers if row["n_obs_evaluated"]], where | withheld)
    estimated = [row for row in rows if row["analysis_mean"] is not None]
    columns = {"variable": "parameter", "analysis_mean": "mean", "analysis_spread": "spread"}
    _print_rows(estimated, columns)
    _print_biases(series)
    _print_budgets(series)
    for cycle in series["failed"]:
        cause = " {code}: {detail}".format(**cycle["error"]) if cycle["error"] else ""
        print(printable(f"The cycle at {cycle['time']} has no result.{cause}"))
    for cycle in series["unfinished"]:
        print(f"The cycle at {cycle['time']} has not finished.")
    print_warnings(series["warnings"])


def _write(series: dict[str, Any], path: Path) -> None:
    from workers.cycles import encoded

    path.write_bytes(encoded(series, table_format(path)))


@app.command("list")
def list_series(
    url: options.Url = None,
    local: Local = False,
    data_dir: options.DataDir = None,
    as_json: options.AsJson = False,
) -> None:
    """List series, with their warnings."""
    with _client(url, local, data_dir) as client:
        listed = client.list_series()
    if as_json:
        print_json(listed)
        return
    rows = []
    for series in listed:
        codes = sorted({warning["code"] for warning in series["warnings"]})
        codes += [f"failed at {series['failed_time']}"] if series["failed_time"] else []
        rows.append([series["name"], series["last_time"], ", ".join(codes)])
    print_table(["name", "last cycle", "warnings"], rows)


@app.command()
def show(
    name: Name,
    last: Annotated[int | None, flag("Print only so many of the latest cycles.", min=1)] = None,
    levels: Annotated[bool, flag("Also print the fit by level.", "--levels")] = False,
    output: Annotated[
        list[Path] | None, flag("A .csv or .json file of all cycles. Repeatable.", "--output", "-o")
    ] = None,
    plots: options.Plots = None,
    plot_format: options.PlotFormat = None,
    url: options.Url = None,
    local: Local = False,
    data_dir: options.DataDir = None,
    as_json: options.AsJson = False,
) -> None:
    """Show each cycle's fit to the observations, inflation, parameters, biases and budgets."""
    tables, plot_files = output or [], options.plot_files(plots, plot_format)
    named = [(path, table_format(path)) for path in tables]
    files = Outputs(named, plot_files, also_read=kept_series(data_dir) if local or data_dir else [])
    with _client(url, local, data_dir) as client, publishing(files.publication):
        document = (series := client.series(name)).info(last)
        whole = series.info() if tables and last else document
        for draft in files.publication.drafts(tables):
            _write(whole, draft)
        files.draft_plots(series)
    if as_json:
        print_json(document)
    else:
        _print(document, levels)


@app.command()
def delete(
    name: Name, url: options.Url = None, local: Local = False, data_dir: options.DataDir = None
) -> None:
    """Remove a series, with its cycling state."""
    with _client(url, local, data_dir) as client:
        client.series(name).delete()
