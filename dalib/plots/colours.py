"""Colour scales that suit a quantity, in round steps."""

import math
import re

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex
from matplotlib.ticker import MaxNLocator

from dalib.core.types import Floats
from dalib.plots.chart import Scale
from dalib.plots.variable import Variable

_SAMPLE = 200_000
_WET = r"humid|precip|rain|moisture|vapou?r|mixing_ratio|runoff|discharge|\bq[a-z]*\b.*kg|\brh\b"
# By a variable's name, standard name and units. The first that matches counts.
_PALETTES = (
    (_WET, "YlGnBu", 0.0, 0.8),
    (r"sea_ice|snow|\b(aice|hice|siconc)\b", "Blues_r", 0.25, 1.0),
    (r"temp|theta|\b(k|kelvin|degc|degrees?_?c|celsius)$", "RdYlBu_r", 0.05, 0.95),
    (r"salin|salt|\bpsu$", "YlGn", 0.0, 0.85),
)


def _finite(values: Floats) -> Floats:
    values = values[np.isfinite(values)]
    return values[:: 1 + len(values) // _SAMPLE]


def round_steps(low: float, high: float, count: int) -> Floats:
    if high - low <= 1e-12 * abs(high):
        low, high = low - (margin := 0.01 * abs(high) or 1), high + margin
    return np.asarray(MaxNLocator(count, steps=[1, 2, 2.5, 5, 10]).tick_values(low, high))


def _scale(label: str, edges: Floats, palette: str, shares: Floats) -> Scale:
    colours = [to_hex(colour) for colour in colormaps[palette](shares)]
    rounded, top = [float(f"{edge:.12g}") for edge in edges], np.abs(edges).max()
    power = 0 if 0.005 <= top < 1e6 else math.floor(math.log10(top))
    texts = [f"{e / 10.0**power:.10g}" + f"e{power}" * bool(power and e) for e in rounded]
    return Scale(label, rounded, texts, colours, palette == "berlin")


def about_zero(values: Floats, label: str, palette: str = "RdBu_r") -> Scale:
    """The steps on both sides of zero are neutral. Zeros, as beyond a radius, do not set the range."""
    sizes = np.abs(_finite(values[values != 0]))
    half = round_steps(0, np.percentile(sizes, 99) if len(sizes) else 1, 12)
    away = np.append(0, np.linspace(0.14, 0.92, len(half) - 1))
    shares = 0.5 + np.concatenate([-away[::-1], away]) / 2
    scale = _scale(label, np.concatenate([-half[:0:-1], half]), palette, shares)
    if scale.is_dark:  # its middle is a reddish black
        scale.colours[len(half) - 1 : len(half) + 1] = ["#14171b"] * 2
    return scale


def from_zero(values: Floats, label: str) -> Scale:
    sample = _finite(values)
    edges = round_steps(0, (np.percentile(sample, 99.5) if len(sample) else 0) or 1, 12)
    return _scale(label, edges, "YlOrBr", np.append(0, np.linspace(0, 0.85, len(edges))))


def _about(variable: Variable) -> str:
    return f"{variable.name} {variable.standard_name} {variable.units}".lower()


def of_change(variable: Variable, values: Floats, label: str, is_dark: bool) -> Scale:
    """Drier is brown and wetter green. Otherwise less is blue and more is red."""
    is_wet = re.search(_WET, _about(variable))
    return about_zero(values, label, "BrBG" if is_wet else "berlin" if is_dark else "RdBu_r")


def of_state(variable: Variable, values: Floats, label: str) -> Scale:
    sample = _finite(values)
    low, high = np.percentile(sample, [0.2, 99.8]) if len(sample) else (0, 1)
    matches = (entry[1:] for entry in _PALETTES if re.search(entry[0], _about(variable)))
    if (found := next(matches, None)) is None and min(-low, high) > 0.2 * max(-low, high):
        return about_zero(sample, label, "PuOr_r")  # such as a wind
    palette, first, last = found or ("viridis", 0.2, 1.0)
    edges = round_steps(low, high, 16)
    return _scale(label, edges, palette, np.linspace(first, last, len(edges) + 1))
