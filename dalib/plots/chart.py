"""Charts as plain data, which matplotlib draws for files and the dashboard draws in a browser."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from dalib.core.types import Floats

INK = -1  # the colour of the text


@dataclass(frozen=True)
class Axis:
    label: str
    is_reversed: bool = False
    from_zero: bool = False
    is_dated: bool = False  # its values are ISO texts
    ticks: Sequence[tuple[float, str]] | None = None


@dataclass(frozen=True)
class Scale:
    """Colours between evenly spaced edges, with one more beyond each end."""

    label: str
    edges: list[float]
    texts: list[str]  # of the edges
    colours: list[str]
    is_dark: bool = False  # lines on it must be light


@dataclass(frozen=True)
class Trace:
    """Bars and steps have their edges in x, and a band reaches from y to `upper`."""

    kind: Literal["line", "dashes", "points", "crosses", "band", "bars", "steps", "cells"]
    name: str
    x: Any
    y: Floats
    colour: int = 0  # among the style's
    upper: Floats | None = None
    values: Floats | None = None  # of cells, on the `scale`
    scale: Scale | None = None
    leads_to: Sequence[Any] | None = None  # for each point its job, or its observation's row


@dataclass(frozen=True)
class Panel:
    x: Axis
    y: Axis
    traces: Sequence[Trace]


@dataclass(frozen=True)
class Chart:
    title: str
    panels: Sequence[Panel]
    columns: int = 1


def short(label: str, width: int = 48) -> str:
    """A user's text as it fits a legend: printable, on one line, and not hidden by a leading _."""
    label = "".join(sign if sign.isprintable() else " " for sign in label)
    label = " " + label if label.startswith("_") else label
    return label if len(label) <= width else label[: width - 1] + "…"


def whole(label: str, width: int = 48) -> str:
    """As `short`, but on as many lines as it needs."""
    lines = textwrap.wrap(label := short(label, 1000), width, break_on_hyphens=False)
    return "\n".join(lines) or label


def with_units(name: str, units: str | None) -> str:
    return short(name, 40) + (f" ({short(units, 20)})" if units else "")


def floats(values: Any) -> Floats:
    """From a JSON document, with NaN for null."""
    return np.array(values, np.float64)


def dated(times: Sequence[str], hours: Floats) -> tuple[Axis, Any]:
    """An axis, and the places of ascending times on it. A model's own calendar goes by `hours`."""
    try:
        if np.array(times, "M8[s]").min() >= np.datetime64("0002") and len(times[-1]) == 19:
            return Axis("time (UTC)", is_dated=True), np.array(times, object)
    except ValueError:
        pass
    ticks = range(0, len(times), 1 + len(times) // 4)
    shown = [(float(hours[i]), times[i][:-3].replace("T", " ")) for i in ticks]
    return Axis("time (UTC, in the model's calendar)", ticks=shown), hours


def runs_downward(coordinate: str) -> bool:
    return coordinate.startswith(("pressure", "depth"))
