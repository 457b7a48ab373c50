"""A variable less a reference field, such as the sea's height less its mean dynamic topography."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dalib.core.errors import quoted
from dalib.core.types import Floats, Ints, Mask
from dalib.grids import operator_options as options
from dalib.grids.field import Field, scaled
from dalib.grids.operators.base import Equivalents, GridOperator, Interpolator, weighted_sum
from dalib.grids.operators.sources import Sources, refusal
from dalib.observations.checks.base import GROSS

_MAD = 1.4826  # a Gaussian's standard deviation over its median absolute deviation


def _anomaly(name: str, how: options.Anomaly, sources: Sources) -> Field:
    source = sources.find(how.of, name)
    if how.reference is None:
        return sources.observed(name, how, [source], is_difference=True)
    reference = sources.find(how.reference, name)
    levels, of_source = ([f.dims[axis] for axis in f.level_axes] for f in (reference, source))
    if levels and levels != of_source:
        raise refusal(name, f"has a reference on other levels than those of {quoted(source.name)}.")
    scale, offset = sources.conversion(reference, source.units, name)
    if not sources.varies(reference):
        assert reference.values is not None
        steady = replace(reference, values=scaled(reference.values, scale, offset))
        return sources.observed(name, how, [source], reference=steady, is_difference=True)
    conversions = (1.0, 0.0), (scale, offset)
    inputs = [source, reference]
    return sources.observed(name, how, inputs, conversions=conversions, is_difference=True)


class Anomaly(GridOperator):
    """The operator `anomaly`. A reference that all members share leaves H linear."""

    def variables(self, sources: Sources) -> list[Field]:
        return [_anomaly(name, how, sources) for name, how in sources.requested(options.Anomaly)]

    def takes(self, field: Field, interpolator: Interpolator) -> bool:
        return isinstance(field.operator, options.Anomaly)

    def equivalents(self, field: Field, rows: Ints, interpolator: Interpolator) -> Equivalents:
        whole, *others = interpolator.at(rows).evaluated(*field.inputs)
        where, each = replace(whole, field=field, rows=rows), np.arange(len(rows))
        ones = np.ones(len(rows))
        if others:
            scale, offset = field.conversions[1]
            terms = (whole, each, ones), (others[0], each, -scale * ones)
            return weighted_sum(where, *terms).plus(-offset)
        if field.reference is None:
            return where
        of_all = replace(interpolator, members=1).interpolate(field.reference, rows, by_member=True)
        (reference,) = np.asarray(of_all.by_member)
        where = replace(where, stencil=where.stencil.where(~np.isnan(reference) | whole.is_dry))
        return weighted_sum(where, (whole, each, ones)).plus(-np.nan_to_num(reference))


def _typical(misfit: Floats, std: Floats) -> Mask:
    """Return which misfits are no gross errors. One of those would shift all the others."""
    deviation = np.abs(misfit - np.median(misfit))
    return deviation <= GROSS * np.hypot(_MAD * np.median(deviation), std)


class MeanRemoved(GridOperator):
    """Each member's H is shifted to the mean of the observations, as JEDI does for altimetry.

    An altimeter and a model do not agree on the level of the sea. Where H must be linear, all members
    are shifted by what their mean needs.
    """

    def takes(self, field: Field, interpolator: Interpolator) -> bool:
        return isinstance(field.operator, options.Anomaly) and field.operator.remove_mean

    def serve(self, field: Field, taken: Mask, interpolator: Interpolator) -> Iterator[Equivalents]:
        observations = interpolator.observations
        plain = replace(field, operator=field.operator.model_copy(update={"remove_mean": False}))
        parts = list(replace(interpolator, by_member=True).equivalents(plain, taken))
        rows = np.concatenate([part.rows for part in parts])
        misfits = observations.value[rows] - np.hstack([np.asarray(e.by_member) for e in parts])
        is_alive = ~np.isnan(misfits).all(axis=1)  # of the members
        counts = ~np.isnan(misfits[is_alive]).any(axis=0) & is_alive.any()
        for doubtful in (observations.like_fill[rows], observations.evaluate_only[rows]):
            counts = counts & ~doubtful if (counts & ~doubtful).any() else counts
        shifts = np.zeros(len(misfits))
        if counts.any():
            misfits, std = misfits[is_alive][:, counts], observations.error.std[rows[counts]]
            shifts[is_alive] = misfits[:, _typical(misfits.mean(axis=0), std)].mean(axis=1)
        if not interpolator.must_be_linear:
            return (part.plus(shifts[:, None]) for part in parts)
        shift = shifts.sum() / max(is_alive.sum(), 1)
        return (part.plus(shift) for part in interpolator.equivalents(plain, taken))
