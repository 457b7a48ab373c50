"""Limits that tie values together: the layers of a column, and the categories of sea ice."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from dalib.core.types import Array, Floats

_VANISHED = 1e-9  # of its column's depth: what is left of a layer that the analysis has emptied
_ROUNDING = 1e-12
_NO_AREA = 1e-11  # CICE's `puny`, up to which a category counts as empty
_BEYOND = 2  # the factor by which a thickness may leave the range of the members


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
        kept = {"analysed": change, "mean": change.mean(axis=0), "background": 0}[self.depth]
        wanted = np.where(depth + kept > 0, depth + kept, depth)
        least = np.clip(before.min(axis=0), 0, _VANISHED * np.abs(wanted))
        above = np.maximum(h - least, 0)
        room, total = wanted - least.sum(axis=2, keepdims=True), above.sum(axis=2, keepdims=True)
        fitted = np.where(total > 0, least + above * room / total, before)
        is_off = np.abs(analysed - wanted) > _ROUNDING * wanted
        return [np.where(is_off | (h < least).any(axis=2, keepdims=True), fitted, h)]


def _thickness_range(area: Floats, volume: Floats) -> tuple[Floats, Floats]:
    """Return the least and the most among the members that have the category, or else NaN."""
    thickness = np.maximum(volume, 0) / np.where(area > _NO_AREA, area, np.nan)
    return np.fmin.reduce(thickness), np.fmax.reduce(thickness)


@dataclass(frozen=True)
class AreaFractions(Tie):
    """The variables are the areas of categories, the ice's volumes per unit area, and other volumes.

    No area is negative, and together they keep the analysed concentration, within 0 and 1. Each volume
    follows its area, so that the analysed thickness stays. That is a ratio of two linear updates,
    which grows without bound as the area vanishes. So it is held near the range of the members, and
    within that range where less than half of their mean area is left.
    """

    def _areas(self, analysed: Floats, before: Floats) -> Floats:
        area = np.where(analysed > _NO_AREA, analysed, 0)
        total, rounding = area.sum(axis=2, keepdims=True), self.shape[1] * self.eps
        wanted = np.clip(analysed.sum(axis=2, keepdims=True), 0, 1 - rounding)  # also once stored
        is_kept = (area == before).all(axis=2, keepdims=True) & (total <= 1 + rounding)
        area *= np.where(is_kept | (total == 0), 1, wanted / total)
        return np.where(area > _NO_AREA, area, 0)

    def restored(self, analysis: list[Floats], background: list[Floats]) -> list[Floats]:
        (analysed, *volumes), (area_before, *volumes_before) = analysis, background
        area, restored = self._areas(analysed, area_before), []
        slack = np.where(analysed > area_before.mean(axis=0) / 2, _BEYOND, 1)
        for volume, before in zip(volumes, volumes_before, strict=True):
            least, most = _thickness_range(area_before, before)
            thickness = volume / analysed
            held = np.fmin(np.fmax(thickness, np.nan_to_num(least) / slack), most * slack)
            is_kept = (area == analysed) & (np.abs(held - thickness) <= _ROUNDING * held)
            restored.append(np.where(is_kept, volume, held * area))
        has_ice = (area > 0) & (restored[0] > 0 if restored else True)
        return [np.where(has_ice, values, 0) for values in (area, *restored)]
