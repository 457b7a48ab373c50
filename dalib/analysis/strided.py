"""An update whose weights are found at some columns only.

A method that transforms the perturbations linearly turns the identity into its transform, so it
needs to know nothing of this.
"""

from dataclasses import replace

import numpy as np

from dalib.analysis.blocks import Block
from dalib.analysis.system import InUse, System
from dalib.core.types import Floats, Ints, Mask
from dalib.ensembles.prior import Prior
from dalib.filters.base import Report
from dalib.kernels.blending import apply_blends
from dalib.localization.anchors import anchors_of, cell_keys
from dalib.localization.geometry import Geometry
from dalib.localization.index import Neighbourhoods, Sites
from dalib.observations.innovations import Innovations
from dalib.solvers.domains import Local

_AT_ONCE = 1 << 23  # values of the sites' transforms
_TOO_COARSE = (
    "In places, localization.stride spans more than half of the radius, or reaches a column with no "
    "position. Weights were found at every column there."
)


def _analysed(
    system: System,
    X: Floats,
    obs: Innovations,
    geometry: Geometry,
    sites: Sites,
    rng: np.random.Generator,
) -> Mask:
    """`geometry` has the observations in use. Returns the sites that they reach."""
    near = np.flatnonzero(replace(geometry, state=sites.points).may_reach())
    domains = Local(Neighbourhoods(geometry.of_observations(near), sites), system.threads)
    if len(near):
        nothing = np.zeros(X.shape[1])
        system.options.method.update(Prior(X, nothing, nothing, None), obs.some(near), domains, rng)
    return domains.neighbourhoods.reached


def _transforms(
    system: System, obs: Innovations, geometry: Geometry, rng: np.random.Generator
) -> tuple[Floats, Mask, Ints]:
    """Of the geometry's sites: their transforms, which are reached, and the site of each column."""
    k, sites = len(obs.Y), Sites.of(geometry)
    count = len(sites.points)
    X = np.tile(np.eye(k) - 1 / k, count)
    each = replace(sites, columns=np.arange(k * count), start=k * np.arange(count + 1))
    reached = _analysed(system, X, obs, geometry, each, rng)
    # They keep the order of the columns, whatever other sites there are.
    order = np.argsort(sites.columns[sites.start[:-1]])
    transforms = np.ascontiguousarray(X.reshape(k, count, k).transpose(1, 0, 2)[order])
    return transforms.reshape(count, -1), reached[order], sites.to_columns(np.argsort(order))


def _too_wide(geometry: Geometry, corners: Floats) -> Mask:
    """The cells (sites, corners, axes) with a side of over half a radius, or a height that is unknown."""
    metric, numbers = geometry.metric, np.arange(corners.shape[1])
    stretch = geometry.stretch.max(axis=0, initial=1)[
        1 * (np.arange(len(metric.reach)) >= metric.flat)
    ]
    is_wide = np.zeros(len(corners), np.bool_)
    for bit in range(len(numbers).bit_length() - 1):
        others = corners[:, numbers ^ 1 << bit]
        gaps = np.where(np.isnan(corners) & np.isnan(others), 0, np.abs(corners - others))
        gaps = np.minimum(gaps, metric.period - gaps) * stretch / metric.reach
        is_wide |= ~(np.linalg.norm(gaps, axis=2) <= 0.5).all(axis=1)
    return is_wide


def update_strided(
    system: System,
    in_use: InUse,
    obs: Innovations,
    block: Block,
    prior: Prior,
    rng: np.random.Generator,
) -> tuple[Report, Mask]:
    """Also returns the columns that no observation reaches."""
    assert system.options.localization is not None
    X, stride, report = prior.X, system.options.localization.stride, Report()
    observed = system.of_observations.of_observations(in_use.used)
    positions = block.positions(system.size)
    sites = Sites.in_order(system.geometry_of(block.columns), cell_keys(system.grids, positions))
    leading = positions[sites.columns[sites.start[:-1]]]
    reached, step = np.zeros(len(sites.points), np.bool_), max(_AT_ONCE // len(X) ** 2, 1)
    for first in range(0, len(reached), step):
        some = slice(first, first + step)
        anchors, shares = anchors_of(system.grids, stride, leading[some])
        columns, corners = np.unique(anchors, return_inverse=True)
        if (is_wide := _too_wide(observed, system.geometry_of(columns).state[corners])).any():
            anchors[is_wide] = leading[some][is_wide, None]
            report.warnings["stride_too_coarse"] = _TOO_COARSE
        columns, anchors = np.unique(anchors, return_inverse=True)
        geometry = observed.with_state(system.geometry_of(columns))
        transforms, heard, site_of = _transforms(system, obs, geometry, rng)
        start = sites.start[first : first + step + 1]
        apply_blends(X, sites.columns, start, transforms, site_of[anchors], shares)
        reached[some] = heard[site_of[anchors]].any(axis=1)
    if X.shape[1] > prior.size:  # the columns of obs_ensemble lie on no grid
        geometry = system.of_observations.with_observed_points(block.observed)
        geometry, own = geometry.of_observations(in_use.used), X[:, prior.size :].copy()
        _analysed(system, own, obs, geometry, Sites.of(geometry), rng)
        X[:, prior.size :] = own
    return report, sites.to_columns(~reached)
