"""Sites that analyse the values around them too, so that each value has several analyses."""

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from dalib.core.types import Ints
from dalib.kernels.neighbours import TAPERS
from dalib.localization.index import Neighbourhoods


@dataclass(frozen=True)
class Overlap:
    """A copy is one value at one site."""

    neighbourhoods: Neighbourhoods  # of the same sites, whose columns are the copies
    columns: Ints  # that each is a copy of
    mean: Any  # (columns, copies), sparse

    @classmethod
    def of(cls, near: Neighbourhoods, share: float, size: int) -> "Overlap":
        """Within a share of the radius. Sites with none of the first `size` columns keep to themselves."""
        sites, metric, count = near.sites, near.metric, len(near.sites.columns)
        reach = metric.reach * share
        if metric.angle:
            reach[: metric.flat] = 2 * np.sin(min(metric.angle * share, np.pi) / 2)
        metric = metric._replace(
            reach=reach, angle=metric.angle * share, taper=TAPERS.index("boxcar")
        )
        within = Neighbourhoods(replace(near.geometry, metric=metric), sites)
        pairs = within.towards(np.arange(count)).matrix()
        is_centre = np.minimum.reduceat(sites.columns, sites.start[:-1]) < size
        own = sparse.csr_array((np.ones(count), sites.columns, sites.start), pairs.shape)
        pairs = sparse.csr_array(pairs * is_centre[:, None] + own)
        columns, start = pairs.indices.astype(np.int64), pairs.indptr.astype(np.int64)

        weights = np.repeat(is_centre, np.diff(start))
        weights |= np.bincount(columns, weights)[columns] == 0
        shares, copies = weights / np.bincount(columns, weights)[columns], np.arange(len(columns))
        _ = near.sources, near.reached  # which the two share
        wider = copy.copy(near)
        wider.sites = replace(sites, columns=copies, start=start)
        return cls(wider, columns, sparse.csr_array((shares, (columns, copies))))
