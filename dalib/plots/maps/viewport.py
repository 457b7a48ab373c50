"""The part of a plane that a map shows, and the coasts, graticule and contours within it."""

import functools
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from contourpy import contour_generator
from scipy.ndimage import gaussian_filter

from dalib.core.types import Array, Floats
from dalib.plots.chart import Axis, round_steps
from dalib.plots.variables import Plane, Variable, degrees, wrapped

# Longitude and latitude as they are; polar stereographic, in degrees at the pole; or not the Earth.
Projection = Literal["cylindrical", "north", "south", "flat"]

_POLAR_REACH = 40  # the latitude to which a pole's map of a wider domain goes
_DEGREES = (*(s * 10.0**p for p in range(-5, 1) for s in (1, 2, 5)), 10, 15, 30, 60, 90)
_MOST_POINTS = 30_000  # of contours


def longitudes(values: Array) -> tuple[float, float] | None:
    """The western and eastern ends, either side of the widest gap. None if they go all around."""
    distinct = np.unique(values % 360)
    gaps = np.diff(distinct, append=distinct[0] + 360)
    widest = gaps.argmax()
    if gaps[widest] < 5 or (len(gaps) > 2 and gaps[widest] <= 1.5 * np.sort(gaps)[-2]):
        return None
    west = float(wrapped(distinct[(widest + 1) % len(distinct)], 0))
    return west, west + 360 - float(gaps[widest])


def _padded(values: Array, count: int) -> tuple[float, float]:
    """The range of the values, widened by half a cell or a little more."""
    low, high = float(values.min()), float(values.max())
    steps = min(len(np.unique(values)) - 1, 0.7 * count**0.5)
    margin = (high - low) / (2 * steps) if steps else 0.5
    return low - margin, high + margin


@dataclass(frozen=True)
class Viewport:
    projection: Projection
    left: float
    right: float
    bottom: float
    top: float
    width: int = 1  # pixels
    height: int = 1

    @classmethod
    def around(cls, variable: Variable, plane: Plane, projection: Projection | None) -> Self:
        """The viewport of a whole plane. With no `projection`, a polar cap gets its pole's."""
        x, y = plane.locations
        count, every = np.broadcast(x, y).size, 1 + max(x.size, y.size) // 300_000
        if x.shape != y.shape:  # all along both axes, and enough of the pairs for a pole's map
            pairs = min(4 * x.size * y.size, 50 * max(x.size, y.size))
            x, y = np.resize(x, pairs), np.sort(np.resize(y, pairs))
        x, y = x.reshape(-1)[::every], y.reshape(-1)[::every]
        is_known = np.isfinite(x + y)
        x, y = (x[is_known], y[is_known]) if is_known.any() else np.zeros((2, 1))
        if not variable.is_geographic:
            return cls("flat", *_padded(x, count), *_padded(y, count))
        span = longitudes(x)
        if projection is None:
            is_cap = (span is None or span[1] - span[0] > 200) and np.abs(y).max() > 75
            projection = "cylindrical"
            if is_cap and np.abs(y).min() > 10 and y.min() * y.max() > 0:
                projection = "north" if y[0] > 0 else "south"
        viewport = cls(projection, -180, 180, -90, 90)
        if viewport.is_polar:
            towards = y if projection == "north" else -y
            near = towards >= (-90 if towards.min() > 10 else min(_POLAR_REACH, towards.max()))
            x, y = viewport.project(x[near], y[near])
            return cls(projection, *_padded(x, count), *_padded(y, count))
        bottom, top = _padded(y, count)
        viewport = replace(viewport, bottom=max(bottom, -90), top=min(top, 90))
        if span is None:
            return viewport
        left, right = _padded(wrapped(x, sum(span) / 2), count)
        return replace(viewport, left=left, right=min(right, left + 360))

    @property
    def _sign(self) -> int:
        return 1 if self.projection == "north" else -1

    @property
    def is_polar(self) -> bool:
        return self.projection in ("north", "south")

    @property
    def pixel(self) -> tuple[float, float]:
        return (self.right - self.left) / self.width, (self.top - self.bottom) / self.height

    @property
    def stretch(self) -> float | None:
        """Shapes are true in the middle. A plane that would be a mere strip fills what it is given."""
        if self.projection == "cylindrical":
            middle = min(abs(self.bottom + self.top) / 2, 75)
            return 1 / float(np.cos(np.radians(middle))) if self.right - self.left < 300 else 1
        return 1 if 0.2 < (self.top - self.bottom) / (self.right - self.left) < 3 else None

    def project(self, x: Array, y: Array) -> tuple[Floats, Floats]:
        if self.is_polar:
            radius = np.degrees(2 * np.tan(np.radians(90 - np.maximum(self._sign * y, -80)) / 2))
            return radius * np.sin(np.radians(x)), -self._sign * radius * np.cos(np.radians(x))
        return x if self.projection == "flat" else wrapped(x, (self.left + self.right) / 2), y

    def unproject(self, x: Array, y: Array) -> tuple[Floats, Floats]:
        """Longitude and latitude, which are NaN off the Earth."""
        if self.is_polar:
            colatitude = 2 * np.degrees(np.arctan(np.radians(np.hypot(x, y)) / 2))
            return np.degrees(np.arctan2(x, -self._sign * y)), self._sign * (90 - colatitude)
        if self.projection == "flat":
            return x, y
        is_once = np.abs(x - (self.left + self.right) / 2) <= 180
        return np.where(is_once, x, np.nan), np.where(np.abs(y) <= 90, y, np.nan)

    def centres(self) -> tuple[Floats, Floats]:
        """The pixels' centres, as (1, width) and (height, 1), from the bottom up."""
        x = self.left + (np.arange(self.width) + 0.5) * self.pixel[0]
        return x[None], (self.bottom + (np.arange(self.height) + 0.5) * self.pixel[1])[:, None]

    def in_pixels(self, x: Array, y: Array) -> tuple[Floats, Floats]:
        return (x - self.left) / self.pixel[0], (y - self.bottom) / self.pixel[1]

    def holds(self, x: Array, y: Array, margin: float = 0) -> Array:
        is_across = (x >= self.left - margin) & (x <= self.right + margin)
        return is_across & (y >= self.bottom - margin) & (y <= self.top + margin)

    def filling(self, width: int, height: int, stretch: float | None) -> "Viewport":
        """This viewport widened to a shape, with a unit of y `stretch` times as long as one of x."""
        across, up = self.right - self.left, self.top - self.bottom
        if stretch is not None:
            unit = max(across / width, up * stretch / height)
            across, up = unit * width, unit * height / stretch
        x, y = (self.left + self.right) / 2, (self.bottom + self.top) / 2
        bounds = x - across / 2, x + across / 2, y - up / 2, y + up / 2
        return Viewport(self.projection, *bounds, width, height)


@dataclass(frozen=True)
class Outline:
    kind: Literal["coast", "graticule", "contour"]
    points: Floats  # (2, count), with NaN between lines
    labels: list[tuple[float, float, str]] = field(default_factory=list)


def _joined(lines: list[Floats]) -> Floats:
    return np.hstack([part for line in lines for part in (line, [[np.nan]] * 2)] or [[[], []]])


@functools.cache
def _coastline() -> Floats:
    """Natural Earth's coasts at 1:10 million, as `scripts/coasts` packs them."""
    with np.load(Path(__file__).with_name("coasts.npz")) as file:
        points = np.cumsum(file["steps"], axis=1) * file["scale"][:, None] + file["origin"][:, None]
        return np.insert(points, file["starts"], np.nan, axis=1)


def coasts(viewport: Viewport) -> Outline:
    x, y = viewport.project(*_coastline())
    is_near = viewport.holds(x, y, 0.3)
    x, y = np.where(is_near, [x, y], np.nan)
    x[1:][np.abs(np.diff(x)) > 180] = np.nan  # it has gone round the back
    pixels = np.nan_to_num(np.floor(np.divide(viewport.in_pixels(x, y), 2)), nan=-1e9)
    moves = np.diff(pixels, prepend=0).any(axis=0) | np.isnan(np.roll(x, -1)) & is_near
    points = np.array([x[moves], y[moves]])
    line = np.cumsum(np.isnan(points[0]))
    return Outline("coast", points[:, np.bincount(line)[line] > 4])  # no specks


def _round_degrees(low: float, high: float, count: float) -> Floats:
    step = next((step for step in _DEGREES if (high - low) / step <= max(count, 2)), 90)
    return np.arange(np.ceil(low / step), np.floor(high / step) + 1) * step


def _polar_graticule(viewport: Viewport) -> Outline:
    lon, lat = viewport.unproject(*(c[::4, ::4] for c in np.broadcast_arrays(*viewport.centres())))
    has_pole, lines, labels = viewport.holds(np.zeros(1), np.zeros(1))[0], [], []
    west, east = (None if has_pole else longitudes(lon.reshape(-1))) or (-180, 180)
    along, up = np.linspace(west, east, 241), np.linspace(lat.min(), lat.max(), 241)
    order = slice(None, None, 1 if viewport.projection == "north" else -1)  # towards the pole
    meridians = _round_degrees(west, east - 1e-9, 12 if has_pole else 5)
    for role, values in (("lon", meridians), ("lat", _round_degrees(up[0], up[-1], 5))):
        for value in values:
            fixed = np.full(241, value)
            x, y = viewport.project(*((fixed, up[order]) if role == "lon" else (along, fixed)))
            lines.append(np.where(viewport.holds(x, y, 20 * viewport.pixel[0]), [x, y], np.nan))
            if len(inside := np.flatnonzero(viewport.holds(x, y, -22 * viewport.pixel[0]))):
                i = inside[0 if role == "lon" else len(inside) * 5 // 8]
                labels.append((x[i], y[i], degrees(value, role)))
    return Outline("graticule", _joined(lines), labels)


def graticule(viewport: Viewport) -> tuple[Outline, Axis, Axis]:
    if viewport.is_polar:
        return _polar_graticule(viewport), Axis("", ticks=[]), Axis("", ticks=[])
    middle = (viewport.left + viewport.right) / 2
    bottom, top = max(viewport.bottom, -90), min(viewport.top, 90)
    left, right = max(viewport.left, middle - 180), min(viewport.right, middle + 180)
    xs = _round_degrees(left, right, (right - left) / viewport.pixel[0] / 75)
    ys = _round_degrees(bottom, top, (top - bottom) / viewport.pixel[1] / 50)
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


def contours(values: Floats, columns: Array, viewport: Viewport) -> tuple[Outline, float] | None:
    """The contours and their interval. A pixel has its cell's value, so cells are smoothed first."""
    values, columns, (x, y) = values[::3, ::3], columns[::3, ::3], viewport.centres()
    known = values[np.isfinite(values)]
    if min(values.shape) < 2 or not len(known) or np.ptp(known) <= 1e-7 * np.abs(known).max():
        return None
    changes = [np.count_nonzero(np.diff(columns, axis=axis)) for axis in (0, 1)]
    widths = np.clip(0.5 * np.count_nonzero(columns >= 0) / np.maximum(changes, 1), 0.8, 30)
    low, high = np.percentile(known, [1, 99])
    levels = round_steps(low, high, int(np.clip(viewport.height / 35, 4, 12)))
    for rougher in (1, 2, 4, 8, 16):  # until a rough field is legible
        tracer: Any = contour_generator(x[0, ::3], y[::3, 0], _smoothed(values, rougher * widths))
        lines = [(z, path.T) for z in levels for path in tracer.lines(z) if len(path) > 8]
        if sum(line.shape[1] for _, line in lines) < min(_MOST_POINTS, len(known) / 6 + 200):
            break
    labels, taken = [], np.empty((0, 2))
    for level, line in sorted(lines, key=lambda path: -path[1].shape[1])[:60]:
        for share in (0.5, 0.3, 0.7, 0.15) if line.shape[1] > 30 else ():
            point = line[:, int(share * line.shape[1])]
            pixel = np.array(viewport.in_pixels(*point))
            is_inside = min(*pixel, viewport.width - pixel[0], viewport.height - pixel[1]) > 22
            if is_inside and (np.hypot(*(taken - pixel).T) > 70).all():
                labels.append((point[0], point[1], f"{level:.7g}"))
                taken = np.vstack([taken, pixel])
                break
    return Outline("contour", _joined([line for _, line in lines]), labels), levels[1] - levels[0]
