"""Limits that tie values together: the layers of a column, and the categories of sea ice."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from dalib.core.types import Array, Floats

_VANISHED = 1e-9  # of its column's depth: what is left of a layer that the analysis has emptied
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Tie:
    """Variables of one shape, whose values along `dim` must suit each other at every place."""

    names: tuple[str, ...]
    dim: str
    shape: tuple[int, int, int] = (1, 1, 1)  # the values before `dim`, along it and after it
    eps: float = 0.0  # of the type that they are stored in

    def restored(self, analysis: list[Floats], background: list[Floats]) -> list[Floats]:
        """Return the analysis within the limits. Each variable is (k, places, along), and 0 on land."""
        raise NotImplementedError

    @property
    def extent(self) -> tuple[int, int, int]:
        """(outer, places, inner), by which blocks share the variables out without cutting a column."""
        before, along, after = self.shape
        return (1, before, along) if after == 1 else (before * along, after, 1)

    def by_place(self, block: Array) -> Floats:
        """From one variable's values in a block (k, m) to (k, places, along)."""
        values = block.reshape(self._in_block(len(block))).swapaxes(2, 3)
        return values.astype(np.float64, order="C").reshape(len(block), -1, self.shape[1])

    def as_block(self, values: Floats) -> Floats:
        k, before, along, after = self._in_block(len(values))
        return values.reshape(k, before, after, along).swapaxes(2, 3).reshape(k, -1)

    def _in_block(self, k: int) -> tuple[int, int, int, int]:
        before, along, after = self.shape
        return (k, -1, along, 1) if after == 1 else (k, before, along, -1)


@dataclass(frozen=True)
class LayerThickness(Tie):
    """No layer is negative, and together they keep their column's depth.

    Where all layers get one linear update, their analysed sum is the analysis of the depth. Where
    each is widened by a factor of its own, that holds only for the mean. Where each sees other
    observations, the sum means nothing, and a difference of metres would be taken for sea level.
    """

    depth: Literal["analysed", "mean", "background"] = "analysed"

    def restored(self, analysis: list[Floats], background: list[Floats]) -> list[Floats]:
        (h,), (before,) = analysis, background
        analysed, depth = h.sum(axis=2, keepdims=True), before.sum(axis=2, keepdims=True)
        change = analysed - depth
        wanted = (
            depth + {"analysed": change, "mean": change.mean(axis=0), "background": 0}[self.depth]
        )
        wanted = np.where(wanted > 0, wanted, depth)
        least = np.clip(before.min(axis=0), 0, _VANISHED * np.abs(wanted))
        above = np.maximum(h - least, 0)
        room, total = wanted - least.sum(axis=2, keepdims=True), above.sum(axis=2, keepdims=True)
        fitted = np.where(total > 0, least + above * room / total, before)
        is_off = np.abs(analysed - wanted) > _ROUNDING * wanted
        return [np.where(is_off | (h < least).any(axis=2, keepdims=True), fitted, h)]


@dataclass(frozen=True)
class AreaFractions(Tie):
    """The first variable has the areas of categories, and the others their volumes per unit area.

    No area is negative, their sum is at most 1, and each volume follows its area.
    """

    def restored(self, analysis: list[Floats], background: list[Floats]) -> list[Floats]:
        (analysed, *volumes), (area_before, *volumes_before) = analysis, background
        area = np.maximum(analysed, 0)
        total = area.sum(axis=2, keepdims=True)
        area /= np.where(total > 1, total * (1 + self.shape[1] * self.eps), 1)  # also once rounded
        restored = [area]
        for volume, before in zip(volumes, volumes_before, strict=True):
            usual = np.nan_to_num(before.sum(axis=0) / area_before.sum(axis=0))
            kept = np.where(area == analysed, volume, volume * area / analysed)
            restored.append(np.where(area > 0, np.where(volume > 0, kept, usual * area), 0))
        return restored
