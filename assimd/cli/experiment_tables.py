"""What `assimd experiment` prints."""

import textwrap
from functools import partial
from typing import Any

from rich.text import Text

from assimd.cli import display
from assimd.cli.display import print_warnings, printable
from dalib.notebook.table import Run, as_cell, headlines, ranked, swept_paths

_VERDICTS = {True: "yes", False: "NO", None: ""}
_MOST_PATHS = 2  # that have a column each
_NARROW = 16  # letters of a column that leaves room for the others

print_table = partial(display.print_table, piped_width=80)


def _with_error(value: Any, error: float | None) -> Any:
    """A number is never broken over two lines."""
    if value is None or error is None:
        return value
    return Text(f"{value:.4g} ± {error:.2g}", no_wrap=True)


def _scores(run: Run, names: list[str]) -> list[Any]:
    return [_with_error(run.get(name), run.get(f"{name}_se")) for name in names]


def _header(path: str) -> Text:
    """A long one is broken at its dots, and not within a word."""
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
            setting = [Text("\n".join(printable(f"{path}={own}") for path, own in point.items()))]
        rmse = ["blew up"] if run["rmse"] is None else _scores(run, ["rmse"])
        return [name, *setting, *rmse, run["spread"]]

    settings = list(map(_header, paths)) if len(paths) <= _MOST_PATHS else [Text("setting")]
    for title, runs in zip(("The best of each filter", "The others"), ranked(result), strict=True):
        if runs:
            print(f"{title}:")
            print_table(["filter", *settings, "rmse", "spread"], map(row, runs))
            print()


def _print_published(published: dict[str, Any]) -> None:
    shortened = "" if published["full_length"] else " (from a shortened run)"
    print()
    display.print_text(f"Beside {published['source']}{shortened}")
    if figures := published["figures"]:
        print_table(
            ["run", "quantity", "published", "measured", "agrees"],
            (
                [
                    f["label"],
                    f["quantity"],
                    f["published"],
                    _with_error(f["measured"], f["se"]),
                    _VERDICTS[f["within"]],
                ]
                for f in figures
            ),
        )
    if claims := published["claims"]:
        print_table(["claim", "holds"], ([own["claim"], _VERDICTS[own["holds"]]] for own in claims))


def print_experiment(result: dict[str, Any]) -> None:
    print_warnings(result["warnings"])
    runs = result["runs"]
    if swept_paths(runs):
        _print_sweep(result)
    else:
        columns = headlines(runs)
        rows = ([run["label"], *_scores(run, columns)] for run in runs)
        display.print_table(["run", *columns], rows)
        print()
    figures = ("truth", "mean", "rmse", "spread")
    if estimated := [
        [run["label"], name, *map(own.get, figures)]
        for run in runs
        for name, own in run.get("parameters", {}).items()
    ]:
        print_table(["run", "option", *figures], estimated)
        print()
    if len(runs) > 1 and result.get("best"):
        display.print_text(f"Best: {result['best']['label']}")
    if published := result["published"]:
        _print_published(published)
