"""The spatial index: a k-d tree whose leaves hold LANES points."""

from typing import NamedTuple

import numpy as np

from dalib.core.types import Floats, Ints
from dalib.kernels.compiler import helper, kernel
from dalib.kernels.lanes import LANES


@kernel
def on_sphere(points: Floats, keeps_height: bool) -> Floats:
    """Rows of longitude, latitude and perhaps a height, as x, y, z and perhaps that height."""
    vectors = np.empty((len(points), 3 + keeps_height))
    for i in range(len(points)):
        # Adding zero turns -0 into 0, since equal points are told by their bits.
        lon, lat = np.radians(points[i, 0] % 360) + 0.0, np.radians(points[i, 1]) + 0.0
        ring = 0.0 if abs(points[i, 1]) == 90 else np.cos(lat)  # a pole is one point
        vectors[i, 0], vectors[i, 1] = ring * np.cos(lon), ring * np.sin(lon)
        vectors[i, 2] = np.sin(lat)
        if keeps_height:
            vectors[i, 3] = points[i, 2]
    return vectors


class Tree(NamedTuple):
    """Node i has children 2i and 2i + 1; the second half of the nodes are the leaves, in order."""

    order: Ints  # leaf j holds the points order[j * LANES : (j + 1) * LANES]
    low: Floats  # (nodes, axes): the corners of each node's box
    high: Floats
    stretch: Floats  # (nodes or 0, 3): that of its point with the largest radius


@kernel
def label_equal_rows(bits: Ints) -> tuple[Ints, Ints]:
    """Number the distinct rows by first appearance. Returns each row's label and those firsts."""
    rows, axes = bits.shape
    width = 1
    while (1 << width) < 2 * rows:
        width += 1
    slots = np.full(1 << width, -1, np.int64)
    labels, firsts, count = np.empty(rows, np.int64), np.empty(rows, np.int64), 0
    for i in range(rows):
        mixed = np.uint64(0)
        for a in range(axes):
            mixed ^= np.uint64(bits[i, a])
            mixed = (mixed ^ (mixed >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
        slot = int(np.int64(mixed >> np.uint64(64 - width)))
        while slots[slot] >= 0:
            same = True
            for a in range(axes):
                same = same and bits[firsts[slots[slot]], a] == bits[i, a]
            if same:
                break
            slot = (slot + 1) & (len(slots) - 1)
        if slots[slot] < 0:
            slots[slot], firsts[count] = count, i
            count += 1
        labels[i] = slots[slot]
    return labels, firsts[:count].copy()


@helper
def _partition(keys: Floats, axis: int, order: Ints, start: int, stop: int, middle: int) -> None:
    """Hoare's selection: afterwards no key before `middle` exceeds one from there on."""
    left, right = start, stop - 1
    while left < right:
        pivot, i, j = keys[axis, middle], left, right
        while i <= j:
            while keys[axis, i] < pivot:
                i += 1
            while keys[axis, j] > pivot:
                j -= 1
            if i <= j:
                order[i], order[j] = order[j], order[i]
                for a in range(len(keys)):
                    keys[a, i], keys[a, j] = keys[a, j], keys[a, i]
                i, j = i + 1, j - 1
        if j < middle:
            left = i
        if middle < i:
            right = j


@kernel
def halve_spans(keys: Floats, order: Ints, first: int, last: int, span: int, least: int) -> None:
    """Split each run of `span` points (axes, count) across its widest axis, down to runs of `least`.

    Keys and `order` are permuted alike, between `first` and `last`.
    """
    axes = len(keys)
    while span > least:
        for start in range(first, last - span // 2, span):
            stop, widest, extent = min(start + span, last), 0, -1.0
            stride = 1 if span <= 64 else span // 32 - 1  # a sample shows the widest axis
            for a in range(axes):
                low, high = np.inf, -np.inf
                for i in range(start, stop, stride):
                    low, high = min(low, keys[a, i]), max(high, keys[a, i])
                if high - low > extent:
                    widest, extent = a, high - low
            _partition(keys, widest, order, start, stop, start + span // 2)
        span //= 2


@helper
def widen(low: Floats, high: Floats, node: int, points: Floats, i: int) -> None:
    """Grow a box to hold a point. An unknown coordinate could be anywhere."""
    for a in range(low.shape[1]):
        unknown = np.isnan(points[i, a])
        low[node, a] = -np.inf if unknown else min(low[node, a], points[i, a])
        high[node, a] = np.inf if unknown else max(high[node, a], points[i, a])


@kernel
def bounding_boxes(points: Floats, order: Ints) -> tuple[Floats, Floats]:
    leaves = 1
    while leaves * LANES < len(order):
        leaves *= 2
    low = np.full((2 * leaves, points.shape[1]), np.inf)
    high = np.full((2 * leaves, points.shape[1]), -np.inf)
    for position in range(len(order)):
        widen(low, high, leaves + position // LANES, points, order[position])
    for node in range(leaves - 1, 0, -1):
        for a in range(points.shape[1]):
            low[node, a] = min(low[2 * node, a], low[2 * node + 1, a])
            high[node, a] = max(high[2 * node, a], high[2 * node + 1, a])
    return low, high


@helper
def sort_positions(values: Ints, count: int, spare: Ints) -> None:
    """Sort the first `count` by their digits, which for a few hundred is faster than by comparing."""
    if count < 2:
        return
    lowest, span = values[:count].min(), values[:count].max() - values[:count].min()
    starts, shift = np.empty(257, np.uint64), 0
    while span >> shift:
        starts[:] = 0
        for i in range(count):
            spare[i] = values[i]
            starts[np.uint64(((values[i] - lowest) >> shift & 255) + 1)] += np.uint64(1)
        for digit in range(256):
            starts[digit + 1] += starts[digit]
        for i in range(count):
            at = np.uint64((spare[i] - lowest) >> shift & 255)
            values[starts[at]] = spare[i]
            starts[at] += np.uint64(1)
        shift += 8


@helper
def near_box(
    tree: Tree, low: Floats, high: Floats, period: Floats, reach: Floats, flat: int, out: Ints
) -> int:
    """List the points of all leaves within reach of a box in `out`, and return how many there are.

    Distances are in units of `reach`: Euclidean over the first `flat` axes, and apart on the rest.
    """
    leaves, count, node = len(tree.low) // 2, 0, 1
    while node > 0:
        together, apart = 0.0, 0.0
        for a in range(len(reach)):
            gap = max(tree.low[node, a] - high[0, a], low[0, a] - tree.high[node, a])
            if period[a] < np.inf:
                hull = max(tree.high[node, a], high[0, a]) - min(tree.low[node, a], low[0, a])
                gap = min(gap, period[a] - hull)
            gap = max(gap, 0.0) / reach[a]
            if a < flat:
                together += gap * gap
            else:
                apart = max(apart, gap)
        if len(tree.stretch):
            together, apart = together * tree.stretch[node, 0] ** 2, apart * tree.stretch[node, 1]
        if together <= 1 and apart <= 1:
            if node < leaves:
                node *= 2
                continue
            first = (node - leaves) * LANES
            for position in range(first, min(first + LANES, len(tree.order))):
                out[count] = tree.order[position]
                count += 1
        while node & 1:
            node >>= 1
        if node > 0:
            node += 1
    return count
