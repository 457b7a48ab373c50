"""Variables that follow from the stored ones, as a convention or `derive_all` has defined them."""

from dataclasses import replace

import numpy as np

from dalib.core.types import Ints
from dalib.grids.field import Field, Summed
from dalib.grids.operators.base import Equivalents, GridOperator, Interpolator
from dalib.grids.operators.sources import Sources
from dalib.grids.operators.turned import turned_components
from dalib.grids.reading.model_file import AT_SURFACE, add_parts


def _as_total(field: Field, starts: dict[str, int]) -> Field:
    """Let the plain sum of an analysed variable read that variable's place in the state."""
    total, is_plain = field.values, len(field.parts) == 1 and field.combine is add_parts
    if is_plain and isinstance(total, Summed) and total.of == field.parts[0].name in starts:
        return replace(field, start=starts[total.of], combine=None)
    return field


class Derived(GridOperator):
    """H interpolates the variable's parts in each member, and then combines them."""

    def variables(self, sources: Sources) -> list[Field]:
        describer, wanted = sources.describer, sources.wanted
        names = (n for n in describer.file.derived if n.removesuffix(AT_SURFACE).lower() in wanted)
        starts = {field.name: field.start for field in sources.stored}
        derived = [_as_total(describer.derived(name), starts) for name in names]
        return [*derived, *turned_components(sources.stored, describer, wanted)]

    def takes(self, field: Field, interpolator: Interpolator) -> bool:
        return field.combine is not None

    def equivalents(self, field: Field, rows: Ints, interpolator: Interpolator) -> Equivalents:
        assert field.combine is not None
        parts = [interpolator.interpolate(part, rows, by_member=True) for part in field.parts]
        inside = np.all([part.stencil.inside for part in parts], axis=0)
        is_dry = np.any([np.asarray(part.is_dry) for part in parts], axis=0)
        values = field.combine(*(part.by_member for part in parts))
        return Equivalents(field, rows, parts[0].stencil.where(inside), values, is_dry=is_dry)
