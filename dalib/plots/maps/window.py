"""The part of a plane that a map shows, in the map's own coordinates."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from dalib.core.types import Array, Floats

# Longitude and latitude as they are; polar stereographic, in degrees at the pole; or not the Earth.
Projection = Literal["cylindrical", "north", "south", "flat"]

_POLAR_REACH = 40  # the latitude to which a pole's map of a wider domain goes


def wrapped(longitude: Array, centre: float) -> Floats:
    return (longitude - centre + 180) % 360 - 180 + centre


@dataclass(frozen=True)
class Window:
    projection: Projection
    left: float
    right: float
    bottom: float
    top: float
    width: int = 1  # pixels
    height: int = 1

    @property
    def _sign(self) -> int:
        return 1 if self.projection == "north" else -1

    @property
    def is_polar(self) -> bool:
        return self.projection in ("north", "south")

    @property
    def pixel(self) -> tuple[float, float]:
        return (self.right - self.left) / self.width, (self.top - self.bottom) / self.height

    def project(self, x: Array, y: Array) -> tuple[Floats, Floats]:
        if self.is_polar:
            radius = np.degrees(2 * np.tan(np.radians(90 - np.maximum(self._sign * y, -80)) / 2))
            return radius * np.sin(np.radians(x)), -self._sign * radius * np.cos(np.radians(x))
        return x if self.projection == "flat" else wrapped(x, (self.left + self.right) / 2), y

    def unproject(self, x: Array, y: Array) -> tuple[Floats, Floats]:
        """NaN off the Earth."""
        if self.is_polar:
            colatitude = 2 * np.degrees(np.arctan(np.radians(np.hypot(x, y)) / 2))
            return np.degrees(np.arctan2(x, -self._sign * y)), self._sign * (90 - colatitude)
        if self.projection == "flat":
            return x, y
        is_once = np.abs(x - (self.left + self.right) / 2) <= 180
        return np.where(is_once, x, np.nan), np.where(np.abs(y) <= 90, y, np.nan)

    def centres(self) -> tuple[Floats, Floats]:
        """Of the pixels, as (1, width) and (height, 1), from the bottom up."""
        x = self.left + (np.arange(self.width) + 0.5) * self.pixel[0]
        return x[None], (self.bottom + (np.arange(self.height) + 0.5) * self.pixel[1])[:, None]

    def in_pixels(self, x: Array, y: Array) -> tuple[Floats, Floats]:
        return (x - self.left) / self.pixel[0], (y - self.bottom) / self.pixel[1]

    def holds(self, x: Array, y: Array, margin: float = 0) -> Array:
        is_across = (x >= self.left - margin) & (x <= self.right + margin)
        return is_across & (y >= self.bottom - margin) & (y <= self.top + margin)

    def filling(self, width: int, height: int, stretch: float | None) -> "Window":
        """Widened to that shape, with a unit of y `stretch` times as long as one of x."""
        across, up = self.right - self.left, self.top - self.bottom
        if stretch is not None:
            unit = max(across / width, up * stretch / height)
            across, up = unit * width, unit * height / stretch
        x, y = (self.left + self.right) / 2, (self.bottom + self.top) / 2
        bounds = x - across / 2, x + across / 2, y - up / 2, y + up / 2
        return Window(self.projection, *bounds, width, height)


def longitudes(values: Array) -> tuple[float, float] | None:
    """From west to east, leaving out the widest gap. None if they go all around."""
    distinct = np.unique(values % 360)
    gaps = np.diff(distinct, append=distinct[0] + 360)
    widest = gaps.argmax()
    if gaps[widest] < 5 or (len(gaps) > 2 and gaps[widest] <= 1.5 * np.sort(gaps)[-2]):
        return None
    west = float(wrapped(distinct[(widest + 1) % len(distinct)], 0))
    return west, west + 360 - float(gaps[widest])


def _padded(values: Array, count: int) -> tuple[float, float]:
    """By half a cell, or a little more."""
    low, high = float(values.min()), float(values.max())
    steps = min(len(np.unique(values)) - 1, 0.7 * count**0.5)
    margin = (high - low) / (2 * steps) if steps else 0.5
    return low - margin, high + margin


def domain(x: Array, y: Array, is_geographic: bool, projection: Projection | None) -> Window:
    """Around some nodes. Without a `projection`, a cap of the Earth gets its pole's."""
    count, every = np.broadcast(x, y).size, slice(None, None, 1 + max(x.size, y.size) // 300_000)
    if x.shape != y.shape:  # all along both axes, and enough of the pairs for a pole's map
        x, y = (
            np.resize(own, min(4 * x.size * y.size, 50 * max(x.size, y.size))) for own in (x, y)
        )
        y = np.sort(y)
    x, y = x.reshape(-1)[every], y.reshape(-1)[every]
    is_known = np.isfinite(x + y)
    x, y = (x[is_known], y[is_known]) if is_known.any() else np.zeros((2, 1))
    if not is_geographic:
        return Window("flat", *_padded(x, count), *_padded(y, count))
    span = longitudes(x)
    if projection is None:
        is_cap = (span is None or span[1] - span[0] > 200) and np.abs(y).max() > 75
        projection = "cylindrical"
        if is_cap and np.abs(y).min() > 10 and y.min() * y.max() > 0:
            projection = "north" if y[0] > 0 else "south"
    window = Window(projection, -180, 180, -90, 90)
    if window.is_polar:
        towards = y if projection == "north" else -y
        near = towards >= (-90 if towards.min() > 10 else min(_POLAR_REACH, towards.max()))
        x, y = window.project(x[near], y[near])
        return Window(projection, *_padded(x, count), *_padded(y, count))
    bottom, top = _padded(y, count)
    window = replace(window, bottom=max(bottom, -90), top=min(top, 90))
    if span is None:
        return window
    left, right = _padded(wrapped(x, sum(span) / 2), count)
    return replace(window, left=left, right=min(right, left + 360))


def stretch_of(whole: Window) -> float | None:
    """Shapes are true in the middle. A plane that would be a mere strip fills what it is given."""
    if whole.projection == "cylindrical":
        middle = min(abs(whole.bottom + whole.top) / 2, 75)
        return 1 / float(np.cos(np.radians(middle))) if whole.right - whole.left < 300 else 1
    return 1 if 0.2 < (whole.top - whole.bottom) / (whole.right - whole.left) < 3 else None
