"""The velocity along a radar's beam, away from the radar: of the air, or else of the sea's water."""

from dataclasses import replace

import numpy as np

from dalib.core.types import Ints, Mask
from dalib.grids.field import Field
from dalib.grids.matching.columns import Columns
from dalib.grids.operators.base import Cells, Equivalents, GridOperator, Interpolator, weighted_sum
from dalib.grids.operators.sources import Sources

NAMES = ("radial_velocity", "radial_velocity_of_scatterers_away_from_instrument")
COMPONENTS = (
    ("eastward_wind", "northward_wind", "upward_air_velocity"),
    ("eastward_sea_water_velocity", "northward_sea_water_velocity", "upward_sea_water_velocity"),
)


def _is_radial(field: Field) -> bool:
    return bool(field.inputs) and field.standard_name == NAMES[1]


class RadialVelocity(GridOperator):
    """H is (u sin a + v cos a) cos e + w sin e, for the beam's azimuth a and elevation e there.

    The azimuth counts clockwise from true north. The fall of rain and snow is not added.
    """

    at_once = 1 << 15

    def variables(self, sources: Sources) -> list[Field]:
        name = NAMES[0]
        is_given = any(sources.named(each) or each in sources.operators for each in NAMES)
        for east, north, up in () if is_given or sources.wanted.isdisjoint(NAMES) else COMPONENTS:
            if not (sources.named(east) and sources.named(north)):
                continue
            inputs = [sources.find(each, name) for each in (east, north)]
            inputs += [w for w in sources.named(up)[:1] if w.level_axes and inputs[0].level_axes]
            conversions = tuple(sources.conversion(each, "m s-1", name) for each in inputs)
            about = {"units": "m s-1", "standard_name": NAMES[1], "conversions": conversions}
            return [sources.observed(name, None, inputs, **about)]
        return []

    def read(self, field: Field, rows: Mask, columns: Columns) -> Cells:
        if not _is_radial(field):
            return {}
        azimuth = columns.numbers("azimuth", rows, NAMES[0], "degrees", (-360, 360))
        elevation = columns.numbers("elevation", rows, NAMES[0], "degrees", (-90, 90))
        if len(field.inputs) < 3 and np.nan_to_num(elevation).any():
            columns.notices["no_vertical_velocity"] = (
                "The background has no vertical velocity, so radial_velocity was found without one. "
                "That suits low beams only."
            )
        return {"azimuth": np.radians(azimuth), "elevation": np.radians(elevation)}

    def takes(self, field: Field, interpolator: Interpolator) -> bool:
        return _is_radial(field)

    def equivalents(self, field: Field, rows: Ints, interpolator: Interpolator) -> Equivalents:
        a, e = (interpolator.cells[name][rows] for name in ("azimuth", "elevation"))
        shares = np.sin(a) * np.cos(e), np.cos(a) * np.cos(e), np.sin(e)
        components, each = interpolator.at(rows).evaluated(*field.inputs), np.arange(len(rows))
        terms = zip(components, shares, field.conversions, strict=False)
        where = replace(components[0], field=field, rows=rows)
        return weighted_sum(where, *((v, each, share * scale) for v, share, (scale, _) in terms))
