"""Tables for people, and JSON for scripts."""

import errno
import json
import os
import sys
import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

_MOST_COLUMNS = 6  # variables side by side; more get a row each
MOST_GROUPS = 8  # of a variable's bias
_EVALUATED = ("n_obs", "innovation_mean", "innovation_rms", "residual_rms", "chi2_per_obs")


class _Console(Console):
    def on_broken_pipe(self) -> None:
        """rich would end the process."""
        raise BrokenPipeError(errno.EPIPE, os.strerror(errno.EPIPE))


@contextmanager
def printing() -> Iterator[None]:
    """A failure to print shows by the end of the block. A reader that leaves, as `head` does, is none."""
    with suppress(BrokenPipeError):
        yield
    for stream in (sys.stdout, sys.stderr):
        try:
            print(end="", file=stream, flush=True)
        except BrokenPipeError:  # what is left in its buffer would fail again at the exit
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def printable(value: object) -> str:
    """Text that cannot drive the terminal."""
    return "".join(sign if sign.isprintable() else repr(sign)[1:-1] for sign in str(value))


def _cell(value: Any) -> Text:
    if isinstance(value, Text):
        return value
    if value is None:
        return Text()
    return Text(f"{value:.4g}" if isinstance(value, float) else printable(value))


def print_json(value: Any) -> None:
    print(json.dumps(value, indent=2))


def print_table(
    headers: Sequence[str | Text], rows: Iterable[Sequence[Any]], piped_width: int = 240
) -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for header in headers:
        table.add_column(_cell(header), overflow="fold")
    for row in rows:
        table.add_row(*map(_cell, row))
    _Console(width=None if sys.stdout.isatty() else piped_width).print(table)


def print_text(text: str) -> None:
    print(textwrap.fill(printable(text), 80))


def print_warnings(warnings: Iterable[Mapping[str, str]]) -> None:
    for warning in warnings:
        print(f"warning: {printable(warning['message'])}", file=sys.stderr)


def _print_records(title: str, records: Mapping[str, Any], names: Sequence[str]) -> None:
    print_table([title, *names], ([key, *map(row.get, names)] for key, row in records.items()))


def _print_evaluated(diagnostics: Mapping[str, Any]) -> None:
    variables = diagnostics.get("variables", {}).items()
    fits = {name: row["evaluated"] for name, row in variables if "evaluated" in row}
    fits = fits or {"all": diagnostics["evaluated"]}
    counted = {name: fit | {"n_obs": fit["n_obs_used"]} for name, fit in fits.items()}
    _print_records("withheld", counted, _EVALUATED)


def _print_tuned(diagnostics: Mapping[str, Any]) -> None:
    """Print the radii that were chosen, and the factors on R and the biases that were learnt."""
    if "chosen_by" in (choice := diagnostics.get("localization", {})):
        by_variable = {"all": choice} | choice.get("by_observation", {})
        is_vertical = any(radii["vertical_radius"] for radii in by_variable.values())
        names = ["radius", *["vertical_radius"] * is_vertical]
        rows = (
            [key, *(radii[name] or "none" for name in names)] for key, radii in by_variable.items()
        )
        print()
        print_table(["chosen for", *names], rows)
    if scales := diagnostics.get("obs_error_scale"):
        print()
        print_table(["learnt for", "factor on R"], scales.items())
    for name, groups in diagnostics.get("bias", {}).items():
        if shown := dict(list(groups.items())[:MOST_GROUPS]):
            print()
            _print_records(f"bias of {name}", shown, list(next(iter(shown.values()))))
        if len(groups) > len(shown):
            print(f"There are {len(groups):,} groups. --json shows all.")


def print_diagnostics(diagnostics: Mapping[str, Any]) -> None:
    """Print them by variable where there are several, since their units differ."""
    print_warnings(diagnostics["warnings"])
    if outcomes := diagnostics.get("observations"):
        counted = (name for name, count in diagnostics["obs_counts"].items() if count)
        _print_records("observed", outcomes, ["units", "read", *counted])
        print()
    if parameters := diagnostics.get("parameters", {}):
        shown = [name for name in next(iter(parameters.values())) if name != "position"]
        _print_records("parameter", parameters, shown)
        print()
    variables = diagnostics.get("variables", {}).items()
    columns = {key: row for key, row in variables if row["n_obs"] or key not in parameters}
    if budgets := diagnostics.get("budgets"):
        columns = {key: {**row, "budget": budgets.get(key)} for key, row in columns.items()}
    columns = columns or {"": diagnostics}
    first = next(iter(columns.values()))
    names = [name for name, value in first.items() if not isinstance(value, dict | list)]
    if len(columns) > _MOST_COLUMNS:
        main = [name for name in names if name != "n_obs" and not name.endswith(("_mean", "_crps"))]
        _print_records("", columns, main)
    else:
        rows = ([name, *(column[name] for column in columns.values())] for name in names)
        print_table(["", *columns], rows)
    if "evaluated" in diagnostics:
        print()
        _print_evaluated(diagnostics)
    _print_tuned(diagnostics)
    limits = diagnostics.get("limits", {}).items()
    if clipped := {name: row for name, row in limits if row["n_clipped"]}:
        print()
        _print_records("limited", clipped, ["lower", "upper", "source", "n_clipped"])
