"""A vertical section, as a picture like a map's."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dalib.core.types import Floats
from dalib.plots.chart import Axis, short
from dalib.plots.maps.nearest import nodes_at
from dalib.plots.maps.outlines import degrees
from dalib.plots.maps.picture import Look, Picture, domain_of, painted
from dalib.plots.maps.window import Window
from dalib.plots.scene import Scene
from dalib.plots.variable import At, Variable

_EARTH = 6371.0  # km


def _along(variable: Variable, x: Floats, y: Floats, count: int) -> Axis:
    ticks = np.linspace(0, len(x) - 1, 2 * count + 1)[1::2].astype(np.int64)
    places = ((i + 0.5) / len(x) for i in ticks.tolist())
    if not variable.is_geographic:
        label = ", ".join(variable.labels[role] for role in variable.across)
        texts = (f"{x[i]:.4g}, {y[i]:.4g}" for i in ticks)
        return Axis(label, ticks=list(zip(places, texts, strict=True)))
    turns = (np.diff(x) + 180) % 360 - 180
    length = _EARTH * np.radians(np.nansum(np.hypot(turns * np.cos(np.radians(y[1:])), np.diff(y))))
    digits = 0 if length > 2000 else 1 if length > 100 else 3
    texts = (
        f"{degrees(y[i].round(digits), 'lat')} {degrees(x[i].round(digits), 'lon')}" for i in ticks
    )
    label = f"along {length:,.{0 if length > 20 else 2}f} km"
    return Axis(label, ticks=list(zip(places, texts, strict=True)))


def section_of(scene: Scene, look: Look, ends: Sequence[float]) -> Picture:
    """Along a straight line on the map, from (x, y) to (x, y). All levels are equally thick."""
    variable, (x0, y0, x1, y1) = scene.variables[look.position], ends
    vertical = variable.level
    assert vertical is not None
    step, reach = variable.steps[vertical], max(abs(x1 - x0), abs(y1 - y0), 1e-6) / 2
    projection = domain_of(variable, variable.plane(look.at), look.projection).projection
    a, b = (x0 + x1) / 2, (y0 + y1) / 2
    around = Window(projection, a - reach, a + reach, b - reach, b + reach, look.width, look.width)
    share = (np.arange(look.width) + 0.5) / look.width
    x, y = x0 + share * (x1 - x0), y0 + share * (y1 - y0)
    upward = np.argsort(-step.values if variable.is_downward else step.values)
    rows, nodes = [], None
    for level in upward:
        plane = variable.plane([level if i == vertical else own for i, own in enumerate(look.at)])
        if nodes is None or step.axis is None:
            nodes = nodes_at(plane, around, x, y)
        rows.append(plane.columns_at(nodes))
    columns = np.array(rows)[np.arange(look.height) * len(rows) // look.height]
    window = Window("flat", 0, 1, 0, len(rows), look.width, look.height)
    picture = painted(scene, look, window, columns, np.unique(columns[columns >= 0]))
    every = 1 + len(rows) * 24 // look.height
    ticks = [(i + 0.5, f"{step.values[upward[i]]:.4g}") for i in range(0, len(rows), every)]
    return replace(
        picture,
        title=f"{picture.title} in section{short(variable.described(look.at, 'level'), 50)}",
        x=_along(variable, *around.unproject(x, y), max(look.width // 130, 2)),
        y=Axis(step.label, ticks=ticks),
    )


def through_largest(scene: Scene, position: int, at: At) -> list[float]:
    """The ends of a section from left to right through a plane's largest increment."""
    variable = scene.variables[position]
    plane = variable.plane(at)
    whole = domain_of(variable, plane, None)
    best = np.nan_to_num(np.abs(scene.values("increment", plane.columns))).argmax()
    place = (np.broadcast_to(own, plane.columns.shape).flat[best] for own in plane.places)
    y = float(np.nan_to_num(whole.project(*place)[1]))
    return [whole.left, y, whole.right, y]
