"""Gaussian noise on any grid, whose correlation at a distance d is exp(-d² / 2 length²).

It is a sum of plane waves with random amplitudes, whose wave vectors are drawn from the spectrum of
that correlation: the randomization method. So it needs only each point's position, and its cost does
not depend on the length.
"""

import math
import weakref
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from tempfile import TemporaryFile

import numpy as np
import scipy

from dalib.core import mapped
from dalib.core.errors import InputError, quoted
from dalib.core.machine import serial_blas
from dalib.core.types import Array, Floats
from dalib.formats.units import conversion, quantity, spelt, to_si
from dalib.grids.field import Field
from dalib.localization.channel import in_one_piece, rolled_up
from dalib.localization.geometry import EARTH_RADIUS, unit_vectors

LEVELS = "levels"  # as the units of a vertical length
# Members that share their waves have a spurious correlation of 1 / sqrt(2 _WAVES) between far points.
# That is a quarter of the sampling error of _SHARING members.
_WAVES, _SHARING = 512, 64
_COLUMNS, _ROWS = 1024, 512  # at a time. A row is one level of one member
_APART = 10.0  # lengths, between values that are to be independent
_FURTHEST = 1e12  # lengths, up to which double precision knows a wave's phase


def horizontal_axes(field: Field) -> tuple[int, ...]:
    """Return those along which its position changes. A single column has none."""
    return tuple(sorted({axis for role in _roles(field) for axis in field.axes_of(role)}))


def _roles(field: Field) -> tuple[str, ...]:
    lat = field.coordinates.get("lat")
    is_section = lat is not None and spelt(lat.units) == "degree" and "lon" not in field.coordinates
    for roles in (field.horizontal, field.plane, ("lat",) * is_section):
        if any(map(field.axes_of, roles)):
            return roles
    return ()


def _enlarged(ring: Floats, length: float) -> Floats:
    """Move points on a circle or a sphere outwards, until an arc of `length` has a chord as long."""
    circumference = 2 * np.pi * np.linalg.norm(ring, axis=1, keepdims=True)
    return ring / np.sinc(length / np.maximum(circumference, 2 * length))


def _in_km(field: Field, role: str) -> float:
    units = field.coordinates[role].units
    if not spelt(units) or (factor := conversion(units, "km")) is None:
        stated = f"is in {quoted(units)}" if units else "states no units"
        raise InputError(
            f"The {role} of {quoted(field.name)} {stated}, so a length in km has no meaning there. "
            "Give that coordinate units of length with the option attributes, or send a grid file.",
            field="length",
        )
    return factor[0]


def _points(field: Field, length: float) -> Floats:
    """Return (..., d) in km, in a space whose straight lines stand for the grid's distances."""
    roles, period = _roles(field), field.mesh.period
    grids = np.broadcast_arrays(*(field.coordinates[role].values for role in roles))
    flat = [grid.reshape(-1) for grid in grids]
    if "lat" not in roles:
        factors = [_in_km(field, role) for role in roles]
        points = np.column_stack(flat) * factors
        if period:
            radius, angle = period * factors[0] / (2 * np.pi), 2 * np.pi * flat[0] / period
            ring = radius * np.column_stack([np.cos(angle), np.sin(angle)])
            points = np.hstack([_enlarged(ring, length), points[:, 1:]])
    elif length > np.pi * EARTH_RADIUS:
        detail = f"length is {length:,.10g} km, but no two points on the Earth lie so far apart."
        raise InputError(f"{detail} A bare number is in km.", field="length")
    elif period and period < 360:
        points = EARTH_RADIUS * rolled_up(in_one_piece(flat[0], period), flat[1], period)
        points[:, :2] = _enlarged(points[:, :2], length)
    else:
        lon = flat[0] if "lon" in roles else np.zeros(len(flat[0]))
        points = _enlarged(EARTH_RADIUS * unit_vectors(lon, flat[-1]), length)
    return points.reshape(*grids[0].shape, -1)


def _level_axis(field: Field) -> int | None:
    """A model's levels count even where their heights are not known. Stations' heights do not."""
    axes = field.level_axes
    if not axes and "vertical" in field.problems:
        axes = _left(field, (*horizontal_axes(field), *_time_axes(field)))
    return axes[0] if len(axes) == 1 and axes[0] not in horizontal_axes(field) else None


def _heights(field: Field, axis: int, units: str) -> Floats:
    """Return each level's rank, or else its mean over all columns in these units."""
    if units == LEVELS:
        if not field.level_axes:
            return np.arange(field.shape[axis], dtype=np.float64)
        return field.coordinates["level"].values.reshape(-1).argsort().argsort().astype(np.float64)
    is_pressure = quantity(units) == "pressure"
    scales = (scale for kind, scale in field.scales.items() if (kind == "pressure") == is_pressure)
    if (scale := next(scales, None)) is None:
        raise InputError(
            f"The levels of {quoted(field.name)} are not known in {quoted(units)}. Give "
            f"vertical_length in levels, as in '3 {LEVELS}'.",
            field="vertical_length",
        )
    heights = np.broadcast_to(field.compact(scale.levels), field.shape)
    others = tuple(other for other in range(heights.ndim) if other != axis)
    known = np.maximum(np.isfinite(heights).sum(others), 1)
    return np.nansum(heights, others) / known / (to_si(units) or 1)


def _time_axes(field: Field) -> tuple[int, ...]:
    return (*field.axes_of("time"), *map(field.dims.index, field.selected))


def _left(field: Field, axes: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(axis for axis, size in enumerate(field.shape) if size > 1 and axis not in axes)


@dataclass(frozen=True)
class Correlation:
    """How one variable's noise varies. It is the same along all axes that are not named here.

    Those are its time levels, which a leapfrog step needs alike, and the categories of a field.
    """

    horizontal: tuple[int, ...]
    level: int | None
    independent: tuple[int, ...]  # those of a variable with no position, such as parameters
    points: Floats  # the variable's axes and then d, in lengths; NaN where there is no position
    heights: Floats  # (levels,), in vertical lengths
    vertical_length: tuple[float, str]

    @classmethod
    def of(cls, field: Field, length: float, vertical: tuple[float, str] | None) -> "Correlation":
        """`length` is in km, and `vertical` is a length with its units."""
        horizontal, level = horizontal_axes(field), _level_axis(field)
        known = _time_axes(field) + (() if level is None else (level,))
        independent = () if horizontal else _left(field, known)
        count = 1 if level is None else field.shape[level]
        vertical = vertical or (max(count / 4, 2), LEVELS)
        heights = np.zeros(1) if level is None else _heights(field, level, vertical[1])
        with np.errstate(over="ignore"):
            heights = heights / vertical[0]
            if horizontal:
                points = _points(field, length) / length
            else:
                shape = [size if i in independent else 1 for i, size in enumerate(field.shape)]
                points = _APART * np.arange(math.prod(shape), dtype=np.float64).reshape(*shape, 1)
        for option, values in (("length", points), ("vertical_length", heights)):
            if (np.abs(values) > _FURTHEST).any():
                detail = f"{option} is too small to be told from 0 on this grid."
                raise InputError(detail, field=option)
        return cls(horizontal, level, independent, points, heights, vertical)

    @property
    def varying(self) -> tuple[int, ...]:
        return (*self.horizontal, *self.independent, *(() if self.level is None else (self.level,)))


def _wave_vectors(rng: np.random.Generator, dimensions: int) -> Floats:
    """Return (dimensions, _WAVES) in cycles per length. A Latin hypercube covers the spectrum evenly."""
    strata = rng.permuted(np.tile(np.arange(_WAVES), (dimensions, 1)), axis=1)
    return scipy.special.ndtri((strata + rng.random(strata.shape)) / _WAVES) / (2 * np.pi)


def _phases(cycles: Floats) -> Array:
    """Single precision is several times as quick, and enough once the whole turns are gone."""
    cycles -= np.rint(cycles)
    return np.float32(2 * np.pi) * cycles.astype(np.float32)


class Noise:
    """Independent draws for some members, of any amplitude. They wait in a temporary file."""

    def __init__(self, correlation: Correlation, members: int, rng: np.random.Generator) -> None:
        self._correlation, self._members = correlation, members
        self._file = TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        points = np.nan_to_num(correlation.points).reshape(-1, correlation.points.shape[-1])
        with serial_blas():
            for first in range(0, members, _SHARING):
                self._draw(points, range(first, min(first + _SHARING, members)), rng)

    def _draw(self, points: Floats, members: range, rng: np.random.Generator) -> None:
        heights, waves = self._correlation.heights, _wave_vectors(rng, points.shape[1] + 1)
        amplitudes = rng.standard_normal((len(members), 2 * _WAVES), np.float32).view(np.complex64)
        turns = np.exp(1j * _phases(np.outer(heights, waves[-1])))
        step = _ROWS // len(members)
        for start in range(0, len(points), _COLUMNS):
            phases = _phases(points[start : start + _COLUMNS] @ waves[:-1])
            basis = np.hstack([np.cos(phases), np.sin(phases)]).T
            for first in range(0, len(heights), step):
                levels = range(len(heights))[first : first + step]
                turned = (amplitudes[:, None] * turns[levels]).reshape(-1, _WAVES)
                rows = np.hstack([turned.real, turned.imag]) @ basis
                for (member, level), row in zip(product(members, levels), rows, strict=True):
                    position = (member * len(heights) + level) * len(points) + start
                    mapped.write_at(
                        mapped.bytes_of(row), self._file.fileno(), position * row.itemsize
                    )

    def of_member(self, member: int) -> Array:
        """Return values in single precision that broadcast to the variable's shape."""
        level, heights = self._correlation.level, self._correlation.heights
        values = np.empty((len(heights), *self._correlation.points.shape[:-1]), np.float32)
        mapped.read_into(mapped.bytes_of(values), self._file.fileno(), member * values.nbytes)
        return (values if level is None else values.swapaxes(0, level + 1))[0, ...]

    def __iter__(self) -> Iterator[Array]:
        return map(self.of_member, range(self._members))
