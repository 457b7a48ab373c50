"""`assimd experiment`."""

import textwrap
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.text import Text

from assimd.cli import display, options
from assimd.cli.display import print_json, print_table, print_warnings, printable
from assimd.cli.running import Order
from dalib.core.options import assigned
from dalib.experiments.table import Run, as_cell, headlines, ranked, swept_paths

_VERDICTS = {True: "yes", False: "NO", None: ""}
_MOST_PATHS = 2  # that have a column each
_NARROW = 16  # letters of a column that leaves room for the others
_SOURCE = "A preset's name, or a JSON file. With none, list the presets."
_OUTPUT = "A .json or .npz file, or .csv for the table. Repeatable."

_print_narrow = partial(print_table, piped_width=80)


def _with_error(value: Any, error: float | None) -> Any:
    """A number is never broken over two lines."""
    if value is None or error is None:
        return value
    return Text(f"{value:.4g} ± {error:.2g}", no_wrap=True)


def _scores(run: Run, names: list[str]) -> list[Any]:
    return [_with_error(run.get(name), run.get(f"{name}_se")) for name in names]


def _header(path: str) -> Text:
    """A long path is broken at its dots, and not within a word."""
    return Text(printable(path).replace(".", ".\n" if len(path) > _NARROW else "."))


def _print_sweep(result: dict[str, Any]) -> None:
    """Runs that blew up or lost the truth are named in the warnings."""
    paths = swept_paths(result["runs"])

    def row(run: Run) -> list[Any]:
        point = {path: as_cell(value) for path, value in run["point"].items()}
        if len(paths) <= _MOST_PATHS:
            name, setting = run["filter"], [point.get(path) for path in paths]
        else:
            name = Text(textwrap.fill(printable(run["filter"]), _NARROW))
            lines = (printable(f"{path}={value}") for path, value in point.items())
            setting = [Text("\n".join(lines))]
        rmse = ["blew up"] if run["rmse"] is None else _scores(run, ["rmse"])
        return [name, *setting, *rmse, run["spread"]]

    settings = list(map(_header, paths)) if len(paths) <= _MOST_PATHS else [Text("setting")]
    for title, runs in zip(("The best of each filter", "The others"), ranked(result), strict=True):
        if runs:
            print(f"{title}:")
            _print_narrow(["filter", *settings, "rmse", "spread"], map(row, runs))
            print()


def _beside(figure: dict[str, Any]) -> list[Any]:
    measured, agrees = _with_error(figure["measured"], figure["se"]), _VERDICTS[figure["within"]]
    return [figure["label"], figure["quantity"], figure["published"], measured, agrees]


def _print_published(published: dict[str, Any]) -> None:
    shortened = "" if published["full_length"] else " (from a shortened run)"
    print()
    display.print_text(f"Beside {published['source']}{shortened}")
    if figures := published["figures"]:
        _print_narrow(["run", "quantity", "published", "measured", "agrees"], map(_beside, figures))
    if claims := [[claim["claim"], _VERDICTS[claim["holds"]]] for claim in published["claims"]]:
        _print_narrow(["claim", "holds"], claims)


def print_experiment(result: dict[str, Any]) -> None:
    print_warnings(result["warnings"])
    runs = result["runs"]
    if swept_paths(runs):
        _print_sweep(result)
    else:
        columns = headlines(runs)
        rows = ([run["label"], *_scores(run, columns)] for run in runs)
        print_table(["run", *columns], rows)
        print()
    figures = ("truth", "mean", "rmse", "spread")
    if estimated := [
        [run["label"], name, *map(estimate.get, figures)]
        for run in runs
        for name, estimate in run.get("parameters", {}).items()
    ]:
        _print_narrow(["run", "option", *figures], estimated)
        print()
    if len(runs) > 1 and result.get("best"):
        display.print_text(f"Best: {result['best']['label']}")
    if published := result["published"]:
        _print_published(published)


def _list_presets(as_json: bool) -> None:
    from dalib.experiments.presets import presets

    rows = [[name, preset["description"]] for name, preset in presets().items()]
    if as_json:
        print_json([{"name": name, "description": text} for name, text in rows])
    else:
        print_table(["preset", "description"], rows)


def experiment(
    source: Annotated[str | None, typer.Argument(metavar="PRESET_OR_FILE", help=_SOURCE)] = None,
    output: Annotated[list[Path] | None, typer.Option("--output", "-o", help=_OUTPUT)] = None,
    cycles: Annotated[int | None, typer.Option(help="Overrides the request's cycles.")] = None,
    repeats: Annotated[int | None, typer.Option(help="Overrides the request's repeats.")] = None,
    typed: options.Assignments = None,
    seed: options.Seed = None,
    plots: options.Plots = None,
    plot_format: options.PlotFormat = None,
    local: options.Local = False,
    url: options.Url = None,
    label: options.Label = None,
    no_wait: options.NoWait = False,
    as_json: options.AsJson = False,
) -> None:
    """Run an experiment, and print its table."""
    if source is None:
        _list_presets(as_json)
        return
    is_file = Path(source).is_file() or source.endswith(".json")
    request = options.read_spec(Path(source)) if is_file else {"preset": source}
    flags = {"cycles": cycles, "repeats": repeats, "seed": seed}
    request = assigned(request, options.assignments(flags, typed))
    read = [Path(source)] if is_file else []
    outputs, figures = options.outputs(output), options.plot_files(plots, plot_format)
    where = url, label, local, no_wait
    order = Order("experiment", "experiments", [], request, read, outputs, figures, *where)
    order.carry_out(print_json if as_json else print_experiment)
