"""A channel on the sphere: a sector of longitudes whose eastern end joins its western one.

Its distances are those along great circles to the nearest image. Periods are in degrees. Points are
rows that begin with a unit vector, whose longitude lies within half a period of 0.
"""

import numpy as np
import scipy

from dalib.core.types import Floats, Ints
from dalib.kernels.lanes import LANES
from dalib.kernels.neighbours import Neighbours


def beside(longitudes: Floats, centre: Floats | float, period: float = 360) -> Floats:
    """Move longitudes by whole periods, to within half a period of a centre."""
    return longitudes - period * np.floor((longitudes - centre) / period + 0.5)


def in_one_piece(longitudes: Floats, period: float) -> Floats:
    """Return a channel's longitudes without the jump that 0 or 180 degrees may put among them."""
    if not period < np.nanmax(longitudes) - np.nanmin(longitudes) < 360 or period >= 360:
        return longitudes
    nodes = np.unique(longitudes[~np.isnan(longitudes)])
    widest = np.diff(nodes).argmax()
    is_split = nodes[widest + 1] - nodes[widest] > 360 - period
    return longitudes - 360 * (is_split & (longitudes > nodes[widest]))


def middle_of(longitudes: Floats, period: float) -> float:
    """Return the longitude that lies halfway along a channel's own."""
    if np.isnan(longitudes).all():
        return 0.0
    joined = in_one_piece(longitudes, period)
    return float(np.nanmin(joined) + np.nanmax(joined)) / 2


def into_channel(longitudes: Floats, middle: float, period: float) -> Floats:
    """Return the images that lie in the channel. Longitudes 360 degrees apart are the same."""
    return beside(beside(longitudes, middle), middle, period)


def longitudes_of(points: Floats) -> Floats:
    return np.degrees(np.arctan2(points[..., 1], points[..., 0]))


def images_of(points: Floats, period: float) -> Floats:
    """Return each point's image beyond the far end of the channel."""
    angle = np.copysign(np.radians(period), -points[..., 1])
    x, y, images = points[..., 0], points[..., 1], points.copy()
    images[..., 0] = x * np.cos(angle) - y * np.sin(angle)
    images[..., 1] = x * np.sin(angle) + y * np.cos(angle)
    return images


def nearest_images(points: Floats, others: Floats, period: float) -> Floats:
    """Return each point, or its image where that is nearer to its partner among the others."""
    is_across = np.abs(longitudes_of(points) - longitudes_of(others)) > period / 2
    return np.where(is_across[..., None], images_of(points, period), points)


def without_images(near: Neighbours, domains: Floats, obs: Floats, period: float) -> Neighbours:
    """Let each observation count once at each domain, with the weight of its nearest image.

    `near` lists observation i as 2 i, and its image as 2 i + 1. The points `domains` are its own.
    """
    groups, (which, is_image) = len(near.start) - 1, np.divmod(near.obs, 2)
    group: Ints = np.repeat(np.arange(groups), np.diff(near.start))
    here = np.resize(longitudes_of(domains), (groups, LANES))
    is_across = np.abs(here[group] - longitudes_of(obs[which])[:, None]) > period / 2
    weight = near.weight * (is_across == is_image[:, None])
    twins = np.flatnonzero((np.diff(which) == 0) & (np.diff(group) == 0))
    weight[twins] += weight[twins + 1]
    weight[twins + 1] = 0
    kept = weight.any(axis=1)
    start = np.searchsorted(group[kept], np.arange(groups + 1))
    return Neighbours(near.first, start, which[kept], weight[kept])


def rolled_up(longitude: Floats, latitude: Floats, period: float) -> Floats:
    """Return points (n, 3) on the channel, bent without stretching until its ends meet.

    The line between two of them is as long as their distance, where that is short beside the period.
    """
    share, north = period / 360, np.radians(latitude)
    ring, east = share * np.cos(north), np.radians(longitude) / share
    height = scipy.special.ellipeinc(north, share**2)
    return np.column_stack([ring * np.cos(east), ring * np.sin(east), height])
