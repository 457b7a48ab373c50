"""Charts as plain data, which matplotlib draws for files and the dashboard draws in a browser.

Every analysis imports this module, so matplotlib is loaded only when colours are chosen.
"""

import math
import re
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from dalib.core.types import Floats

INK = -1  # the colour of the text
WITHHELD = 3  # that of evaluate-only observations

_SAMPLE = 200_000
_WET = r"humid|precip|rain|moisture|vapou?r|mixing_ratio|runoff|discharge|\bq[a-z]*\b.*kg|\brh\b"
# By a variable's name, standard name and units. The first that matches counts.
_PALETTES = (
    (_WET, "YlGnBu", 0.0, 0.8),
    (r"sea_ice|snow|\b(aice|hice|siconc)\b", "Blues_r", 0.25, 1.0),
    (r"temp|theta|\b(k|kelvin|degc|degrees?_?c|celsius)$", "RdYlBu_r", 0.05, 0.95),
    (r"salin|salt|\bpsu$", "YlGn", 0.0, 0.85),
)


@dataclass(frozen=True)
class Axis:
    label: str
    is_reversed: bool = False
    from_zero: bool = False
    is_dated: bool = False  # its values are ISO texts
    ticks: Sequence[tuple[float, str]] | None = None
    is_log: bool = False

    @classmethod
    def vertical(cls, coordinate: str) -> "Axis":
        return cls(coordinate, is_reversed=coordinate.startswith(("pressure", "depth")))


@dataclass(frozen=True)
class ColourScale:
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
    scale: ColourScale | None = None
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
    """A user's text made safe as by `short`, but on as many lines as it needs."""
    lines = textwrap.wrap(label := short(label, 1000), width, break_on_hyphens=False)
    return "\n".join(lines) or label


def with_units(name: str, units: str | None) -> str:
    return short(name, 40) + (f" ({short(units, 20)})" if units else "")


def floats(values: Any) -> Floats:
    """An array of the numbers of a JSON document, with NaN for null."""
    return np.array(values, np.float64)


def column(rows: Iterable[Mapping[str, Any]], name: str) -> Floats:
    """One figure of each row, with NaN where a row has none."""
    return floats([row.get(name) for row in rows])


def dated(times: Sequence[str], hours: Floats) -> tuple[Axis, Any]:
    """An axis, and the positions of ascending times on it. A model's calendar goes by `hours`."""
    try:
        if np.array(times, "M8[s]").min() >= np.datetime64("0002") and len(times[-1]) == 19:
            return Axis("time (UTC)", is_dated=True), np.array(times, object)
    except ValueError:
        pass
    ticks = range(0, len(times), 1 + len(times) // 4)
    shown = [(float(hours[i]), times[i][:-3].replace("T", " ")) for i in ticks]
    return Axis("time (UTC, in the model's calendar)", ticks=shown), hours


def _finite(values: Floats) -> Floats:
    values = values[np.isfinite(values)]
    return values[:: 1 + len(values) // _SAMPLE]


def round_steps(low: float, high: float, count: int) -> Floats:
    from matplotlib.ticker import MaxNLocator

    if high - low <= 1e-12 * abs(high):
        low, high = low - (margin := 0.01 * abs(high) or 1), high + margin
    return np.asarray(MaxNLocator(count, steps=[1, 2, 2.5, 5, 10]).tick_values(low, high))


def _scale(label: str, edges: Floats, palette: str, shares: Floats) -> ColourScale:
    from matplotlib import colormaps
    from matplotlib.colors import to_hex

    colours = [to_hex(colour) for colour in colormaps[palette](shares)]
    rounded, top = [float(f"{edge:.12g}") for edge in edges], np.abs(edges).max()
    power = 0 if 0.005 <= top < 1e6 else math.floor(math.log10(top))
    texts = [f"{e / 10.0**power:.10g}" + f"e{power}" * bool(power and e) for e in rounded]
    return ColourScale(label, rounded, texts, colours, palette == "berlin")


def about_zero(values: Floats, label: str, palette: str = "RdBu_r") -> ColourScale:
    """The steps on both sides of zero are neutral. Zeros, as beyond a radius, do not set the range."""
    sizes = np.abs(_finite(values[values != 0]))
    half = round_steps(0, np.percentile(sizes, 99) if len(sizes) else 1, 12)
    away = np.append(0, np.linspace(0.14, 0.92, len(half) - 1))
    shares = 0.5 + np.concatenate([-away[::-1], away]) / 2
    scale = _scale(label, np.concatenate([-half[:0:-1], half]), palette, shares)
    if scale.is_dark:  # its middle is a reddish black
        scale.colours[len(half) - 1 : len(half) + 1] = ["#14171b"] * 2
    return scale


def from_zero(values: Floats, label: str) -> ColourScale:
    sample = _finite(values)
    edges = round_steps(0, (np.percentile(sample, 99.5) if len(sample) else 0) or 1, 12)
    return _scale(label, edges, "YlOrBr", np.append(0, np.linspace(0, 0.85, len(edges))))


def of_change(keywords: str, values: Floats, label: str, is_dark: bool) -> ColourScale:
    """Drier is brown and wetter green. Otherwise less is blue and more is red."""
    is_wet = re.search(_WET, keywords)
    return about_zero(values, label, "BrBG" if is_wet else "berlin" if is_dark else "RdBu_r")


def of_state(keywords: str, values: Floats, label: str) -> ColourScale:
    sample = _finite(values)
    low, high = np.percentile(sample, [0.2, 99.8]) if len(sample) else (0, 1)
    matches = (entry[1:] for entry in _PALETTES if re.search(entry[0], keywords))
    if (known := next(matches, None)) is None and min(-low, high) > 0.2 * max(-low, high):
        return about_zero(sample, label, "PuOr_r")  # such as a wind
    palette, first, last = known or ("viridis", 0.2, 1.0)
    edges = round_steps(low, high, 16)
    return _scale(label, edges, palette, np.linspace(first, last, len(edges) + 1))
