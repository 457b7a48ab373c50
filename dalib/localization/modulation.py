"""The vertical taper as a sum of products of modes.

Members times each mode then have the tapered covariance (Bishop, Whitaker and Lei, 2017).
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from dalib.core.errors import UnsupportedError
from dalib.core.types import Floats
from dalib.kernels.neighbours import TAPERS, tapered
from dalib.localization.geometry import Localization

_MOST_LEVELS = 400  # distinct heights, beyond which the modes are interpolated between even ones
_PER_RADIUS, _MOST_RADII = 16, 50
_SHARED = 0.99  # of a value with no height: its part along what all levels have in common


def _levels(blocks: Iterable[Floats], radius: float) -> tuple[Floats, bool]:
    """The heights at which to find the modes, and whether some value has none."""
    levels, is_even, lacks = np.zeros(0), False, False
    for heights in blocks:
        known = ~np.isnan(heights)
        levels, lacks = np.union1d(levels, heights[known]), lacks or not known.all()
        if len(levels) > _MOST_LEVELS:
            levels, is_even = levels[[0, -1]], True
    if is_even:
        if (radii := np.ptp(levels) / radius) > _MOST_RADII:
            raise UnsupportedError(
                f"The state's heights span {radii:,.0f} times localization.vertical_radius, which is too "
                f"fine for modes: {_MOST_RADII} is the most. Check its units.",
                field="localization.vertical_radius",
            )
        count = min(_PER_RADIUS * radii + 2, _MOST_LEVELS)
        levels = np.linspace(levels[0], levels[-1], int(count))
    return levels if len(levels) else np.zeros(1), lacks


@dataclass(frozen=True)
class Modes:
    """The `sums` of the modes make 1 at every height, so the members can be had back."""

    levels: Floats  # (h,)
    table: Floats  # (modes, h)
    sums: Floats  # for those modes, one for what they lack of 1, and any of `no_height`
    no_height: Floats | None  # the modes of a value that has none

    @classmethod
    def of(cls, heights: Iterable[Floats], local: Localization, kept: float) -> "Modes":
        assert local.vertical_radius is not None and local.vertical_radius != "auto"
        levels, lacks_heights = _levels(heights, local.vertical_radius)
        taper = "gaspari_cohn" if local.taper == "boxcar" else local.taper  # which is no covariance
        gaps = np.abs(levels[:, None] - levels) / local.vertical_radius
        matrix = tapered(TAPERS.index(taper), gaps.ravel()).reshape(gaps.shape)
        values, vectors = np.linalg.eigh(matrix)
        real = values > 1e-12 * values[-1]
        table = (vectors[:, real] * np.sqrt(values[real])).T[::-1]
        table = table[: 1 + np.count_nonzero(np.cumsum(table**2, axis=0).min(axis=1) < kept)]
        table = table / np.linalg.norm(table, axis=0)
        sums = np.linalg.lstsq(table.T, np.ones(len(levels)), rcond=1e-4)[0]
        if not lacks_heights:
            return cls(levels, table, np.append(sums, 1), None)
        length = float(np.linalg.norm(sums))
        shared = min(max(_SHARED, 1 / length), 1 - 1e-12)
        apart = (1 - shared**2) ** 0.5
        no_height = np.append(shared * sums / length, [0, apart])
        return cls(levels, table, np.append(sums, [1, (1 - shared * length) / apart]), no_height)

    def at(self, heights: Floats) -> Floats:
        """The modes (len(sums), m) at some heights."""
        modes, count = np.zeros((len(self.sums), len(heights))), len(self.table)
        interpolated = np.array([np.interp(heights, self.levels, mode) for mode in self.table])
        modes[:count] = interpolated / np.linalg.norm(interpolated, axis=0)
        modes[count] = 1 - self.sums[:count] @ modes[:count]
        if self.no_height is not None:
            modes[:, np.isnan(heights)] = self.no_height[:, None]
        return modes

    def _scale(self, members: int) -> float:
        return float(((len(self.sums) * members - 1) / (members - 1)) ** 0.5)

    def modulated(self, X: Floats, heights: Floats) -> Floats:
        """Perturbations (k, m) times each mode, one below the other."""
        return (self._scale(len(X)) * self.at(heights)[:, None] * X).reshape(-1, X.shape[1])

    def restored(self, Z: Floats) -> Floats:
        """The inverse, which a linear update of every row leaves valid."""
        by_mode = Z.reshape(len(self.sums), -1, Z.shape[1])
        return np.einsum("l,lij->ij", self.sums / self._scale(by_mode.shape[1]), by_mode)
