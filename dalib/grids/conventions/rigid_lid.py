"""Analysed currents under a rigid lid, on a C grid with the axes x, y, z upwards and time levels."""

from functools import partial

import numpy as np
import xarray as xr

from dalib.core.types import Floats
from dalib.grids.reading.model_file import ModelFile
from dalib.grids.reading.restart import AnalysedMember


def keep_continuity(
    file: ModelFile, sides: dict[str, Floats], w: str, area: Floats, halo: int
) -> None:
    """Let no cell gain or lose water by the increments, since its tracers would change with it.

    The currents keep their depth means, and `w` follows them. `sides` has, by the names of u and v,
    the wet areas of the cells' eastern and northern sides. Those and `area` lack the halos.
    """

    def flow(member: AnalysedMember, name: str) -> Floats:
        increment = (member.after(name) - member.before(name)).values[halo:-halo, halo:-halo]
        return np.nan_to_num(increment * sides[name][..., None])

    def less(member: AnalysedMember, name: str, inner: Floats) -> xr.Variable:
        return member.after(name) - np.pad(inner, [(halo, halo)] * 2 + [(0, 0)] * 2)

    def baroclinic(name: str, member: AnalysedMember) -> xr.Variable:
        mean = flow(member, name).sum(axis=2) / sides[name].sum(axis=2)[..., None]
        return less(member, name, mean[:, :, None] * (sides[name] > 0)[..., None])

    def vertical(member: AnalysedMember) -> xr.Variable:
        flows = enumerate(flow(member, name) for name in sides)
        outflow = np.add(*(along - np.roll(along, 1, axis) for axis, along in flows))
        return less(member, w, outflow.cumsum(axis=2) / area[..., None, None])

    for name in sides:
        file.restart.mend(name, partial(baroclinic, name), name)
    file.restart.recompute(w, vertical, *sides)
