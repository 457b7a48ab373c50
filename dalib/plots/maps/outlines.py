"""The lines on a map: coasts, meridians and parallels, and contours."""

import functools
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np
from contourpy import contour_generator
from scipy.ndimage import gaussian_filter

from dalib.core.types import Array, Floats
from dalib.plots.chart import Axis
from dalib.plots.colours import round_steps
from dalib.plots.maps.window import Window, longitudes, wrapped

_DEGREES = (*(s * 10.0**p for p in range(-5, 1) for s in (1, 2, 5)), 10, 15, 30, 60, 90)
_MOST_POINTS = 30_000  # of contours


@dataclass(frozen=True)
class Outline:
    kind: Literal["coast", "graticule", "contour"]
    points: Floats  # (2, count), with NaN between lines
    labels: list[tuple[float, float, str]] = field(default_factory=list)


def _joined(lines: list[Floats]) -> Floats:
    return np.hstack([part for line in lines for part in (line, [[np.nan]] * 2)] or [[[], []]])


@functools.cache
def _coastline() -> Floats:
    """Natural Earth's at 1:10 million, as `scripts/coasts` packs it."""
    with np.load(Path(__file__).with_name("coasts.npz")) as file:
        points = np.cumsum(file["steps"], axis=1) * file["scale"][:, None] + file["origin"][:, None]
        return np.insert(points, file["starts"], np.nan, axis=1)


def coasts(window: Window) -> Outline:
    x, y = window.project(*_coastline())
    is_near = window.holds(x, y, 0.3)
    x, y = np.where(is_near, [x, y], np.nan)
    x[1:][np.abs(np.diff(x)) > 180] = np.nan  # it has gone round the back
    pixels = np.nan_to_num(np.floor(np.divide(window.in_pixels(x, y), 2)), nan=-1e9)
    moves = np.diff(pixels, prepend=0).any(axis=0) | np.isnan(np.roll(x, -1)) & is_near
    points = np.array([x[moves], y[moves]])
    line = np.cumsum(np.isnan(points[0]))
    return Outline("coast", points[:, np.bincount(line)[line] > 4])  # no specks


def degrees(value: float, role: str) -> str:
    value = round(float(wrapped(np.array(value), 0) if role == "lon" else value), 6)
    side = "" if abs(value) in (0, 180) else ("WE" if role == "lon" else "SN")[value > 0]
    return f"{abs(value):.9g}°{side}"


def _round_degrees(low: float, high: float, count: float) -> Floats:
    step = next((step for step in _DEGREES if (high - low) / step <= max(count, 2)), 90)
    return np.arange(np.ceil(low / step), np.floor(high / step) + 1) * step


def _polar_graticule(window: Window) -> Outline:
    lon, lat = window.unproject(*(own[::4, ::4] for own in np.broadcast_arrays(*window.centres())))
    has_pole, lines, labels = window.holds(np.zeros(1), np.zeros(1))[0], [], []
    west, east = (None if has_pole else longitudes(lon.reshape(-1))) or (-180, 180)
    along, up = np.linspace(west, east, 241), np.linspace(lat.min(), lat.max(), 241)
    order = slice(None, None, 1 if window.projection == "north" else -1)  # towards the pole
    meridians = _round_degrees(west, east - 1e-9, 12 if has_pole else 5)
    for role, values in (("lon", meridians), ("lat", _round_degrees(up[0], up[-1], 5))):
        for value in values:
            fixed = np.full(241, value)
            x, y = window.project(*((fixed, up[order]) if role == "lon" else (along, fixed)))
            lines.append(np.where(window.holds(x, y, 20 * window.pixel[0]), [x, y], np.nan))
            if len(inside := np.flatnonzero(window.holds(x, y, -22 * window.pixel[0]))):
                i = inside[0 if role == "lon" else len(inside) * 5 // 8]
                labels.append((x[i], y[i], degrees(value, role)))
    return Outline("graticule", _joined(lines), labels)


def graticule(window: Window) -> tuple[Outline, Axis, Axis]:
    if window.is_polar:
        return _polar_graticule(window), Axis("", ticks=[]), Axis("", ticks=[])
    middle = (window.left + window.right) / 2
    bottom, top = max(window.bottom, -90), min(window.top, 90)
    left, right = max(window.left, middle - 180), min(window.right, middle + 180)
    xs = _round_degrees(left, right, (right - left) / window.pixel[0] / 75)
    ys = _round_degrees(bottom, top, (top - bottom) / window.pixel[1] / 50)
    lines = [np.array([[x, x], [bottom, top]]) for x in xs]
    lines += [np.array([[left, right], [y, y]]) for y in ys]
    return (
        Outline("graticule", _joined(lines)),
        Axis("", ticks=[(x, degrees(x, "lon")) for x in xs.tolist()]),
        Axis("", ticks=[(y, degrees(y, "lat")) for y in ys.tolist()]),
    )


def _smoothed(values: Floats, widths: Array) -> Floats:
    is_known = np.isfinite(values)
    total = gaussian_filter(np.where(is_known, values, 0), widths, mode="nearest", truncate=2.5)
    share = gaussian_filter(is_known * 1.0, widths, mode="nearest", truncate=2.5)
    return np.where(is_known, total / np.maximum(share, 1e-9), np.nan)


def contours(values: Floats, columns: Array, window: Window) -> tuple[Outline, float] | None:
    """And their interval. Each pixel has its cell's value, so that is smoothed over half a cell."""
    values, columns, (x, y) = values[::3, ::3], columns[::3, ::3], window.centres()
    known = values[np.isfinite(values)]
    if min(values.shape) < 2 or not len(known) or np.ptp(known) <= 1e-7 * np.abs(known).max():
        return None
    changes = [np.count_nonzero(np.diff(columns, axis=axis)) for axis in (0, 1)]
    widths = np.clip(0.5 * np.count_nonzero(columns >= 0) / np.maximum(changes, 1), 0.8, 30)
    low, high = np.percentile(known, [1, 99])
    levels = round_steps(low, high, int(np.clip(window.height / 35, 4, 12)))
    for rougher in (1, 2, 4, 8, 16):  # until a rough field is legible
        tracer: Any = contour_generator(x[0, ::3], y[::3, 0], _smoothed(values, rougher * widths))
        lines = [(z, own.T) for z in levels for own in tracer.lines(z) if len(own) > 8]
        if sum(line.shape[1] for _, line in lines) < min(_MOST_POINTS, len(known) / 6 + 200):
            break
    labels, taken = [], np.empty((0, 2))
    for level, line in sorted(lines, key=lambda own: -own[1].shape[1])[:60]:
        for share in (0.5, 0.3, 0.7, 0.15) if line.shape[1] > 30 else ():
            point = line[:, int(share * line.shape[1])]
            pixel = np.array(window.in_pixels(*point))
            is_inside = min(*pixel, window.width - pixel[0], window.height - pixel[1]) > 22
            if is_inside and (np.hypot(*(taken - pixel).T) > 70).all():
                labels.append((point[0], point[1], f"{level:.7g}"))
                taken = np.vstack([taken, pixel])
                break
    return Outline("contour", _joined([line for _, line in lines]), labels), levels[1] - levels[0]
