"""A map or a vertical section as plain data: a raster, lines, and markers of observations."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dalib.core.types import Array, Floats, Ints
from dalib.observations.table import ObsStatus
from dalib.plots.chart import Axis, ColourScale, from_zero, of_change, of_state, short, with_units
from dalib.plots.maps.nearest import nodes_at
from dalib.plots.maps.viewport import Outline, Projection, Viewport, coasts, contours, graticule
from dalib.plots.scene import TITLES, Scene
from dalib.plots.variables import At, Variable, degrees, wrapped

_APART = 20  # pixels: no more than one station of each status is shown in such a square
_AREA = 1000  # pixels for each marker, with which all are shown
_NO_UNITS = "units not stated"
_EARTH = 6371.0  # km


@dataclass(frozen=True)
class FieldView:
    """Which plane of a variable is to be shown, and how."""

    quantity: str
    position: int
    at: At
    width: int
    height: int  # at most, unless there are `bounds`
    bounds: Sequence[float] | None = None  # left, right, bottom and top
    projection: Projection | None = None
    observed: int | None = None  # the variable whose stations are shown
    hidden: Collection[int] = ()  # statuses
    is_dark: bool = False


@dataclass(frozen=True)
class Markers:
    scale: ColourScale
    counts: dict[str, int]  # in the viewport by status, shown or not
    rows: Ints
    points: Floats  # (2, count)
    innovation: Floats
    status: Array
    stands_for: Ints  # itself and those that it hides


@dataclass(frozen=True)
class Picture:
    title: str
    viewport: Viewport
    values: Floats  # (height, width), from the bottom up
    scale: ColourScale
    x: Axis
    y: Axis
    outlines: list[Outline]
    note: str
    stations: Markers | None = None


def _scale(scene: Scene, view: FieldView, columns: Ints) -> ColourScale:
    """The colours span all these columns, so that they stay as they are while the viewport moves."""
    variable = scene.variables[view.position]
    label = with_units(TITLES[view.quantity].lower(), variable.units or _NO_UNITS)
    sample = columns[:: 1 + len(columns) // 200_003]
    if view.quantity == "increment":
        if np.count_nonzero(np.nan_to_num(values := scene.values("increment", sample))) < 1000:
            values = scene.values("increment", columns)  # a sample may miss so few
        return of_change(variable.keywords, values, label, view.is_dark)
    if view.quantity == "spread":
        return from_zero(scene.values("spread", sample), label)
    return of_state(variable.keywords, scene.values("analysis", sample), label)


def _painted(
    scene: Scene, view: FieldView, viewport: Viewport, columns: Ints, among: Ints
) -> Picture:
    """`columns` has the value of the state that each pixel shows, or -1."""

    def raster(quantity: str) -> Floats:
        return np.where(columns < 0, np.nan, scene.values(quantity, columns))

    variable, outlines, note = scene.variables[view.position], [], ""
    is_over_background = view.quantity in ("increment", "spread")
    if is_over_background and (traced := contours(raster("background"), columns, viewport)):
        outlines = [traced[0]]
        note = f"Contours: background mean, every {traced[1]:.6g} {short(variable.units, 20)}"
    title = f"{TITLES[view.quantity]} of {short(variable.name, 30)}"
    values, scale = raster(view.quantity), _scale(scene, view, among)
    return Picture(title, viewport, values, scale, Axis(""), Axis(""), outlines, note)


def _markers(scene: Scene, view: FieldView, viewport: Viewport, on_dark: bool) -> Markers | None:
    of = scene.shown_with(view.position) if view.observed is None else view.observed
    observed, variable = scene.observed_at(view.position, view.at, of), scene.variables[of]
    if not len(observed.rows):
        return None
    innovation = scene.record.arrays["innovation"][observed.rows]
    status = scene.status[observed.rows]
    label = with_units("observed less background", variable.units or _NO_UNITS)
    label = label if of == view.position else f"{short(variable.name, 24)}: {label}"
    is_used = status == ObsStatus.USED
    scale = of_change(variable.keywords, innovation[is_used | ~is_used.any()], label, on_dark)
    roles = scene.variables[view.position].across
    points = np.array(viewport.project(*(observed.location[role] for role in roles)))
    inside = viewport.holds(*points)
    counts = np.bincount(status[inside], minlength=len(ObsStatus))
    shown = np.flatnonzero(inside & ~np.isin(status, list(view.hidden)))
    apart = _APART if len(shown) * _AREA > viewport.width * viewport.height else 1
    column, row = (np.array(viewport.in_pixels(*points[:, shown])) // apart).astype(np.int64)
    squares = (row * (viewport.width + 1) + column) * len(ObsStatus) + status[shown]
    _, first, stands_for = np.unique(squares, return_index=True, return_counts=True)
    shown, by_name = shown[first], {s.name.lower(): int(counts[s]) for s in ObsStatus if counts[s]}
    rows, points = observed.rows[shown], points[:, shown]
    return Markers(scale, by_name, rows, points, innovation[shown], status[shown], stands_for)


def map_of(scene: Scene, view: FieldView) -> Picture:
    variable = scene.variables[view.position]
    plane = variable.plane(view.at)
    viewport = Viewport.around(variable, plane, view.projection)
    stretch, height = viewport.stretch, view.height
    if view.bounds is not None:
        left, right, bottom, top = view.bounds
        viewport = Viewport(viewport.projection, left, right, bottom, top)
    elif stretch is not None:
        shape = stretch * (viewport.top - viewport.bottom) / (viewport.right - viewport.left)
        height = int(np.clip(round(view.width * shape), height // 2, height))
    viewport = viewport.filling(view.width, height, stretch)
    columns = plane.columns_at(nodes_at(plane, viewport, *viewport.centres()))
    picture = _painted(scene, view, viewport, columns, plane.columns.reshape(-1))
    x, y = (Axis(variable.labels[role]) for role in variable.across)
    if variable.is_geographic:
        lines, x, y = graticule(viewport)
        picture.outlines.extend([lines, coasts(viewport)])
    title = picture.title + short(variable.described(view.at), 60)
    stations = _markers(scene, view, viewport, picture.scale.is_dark)
    return replace(picture, title=title, x=x, y=y, stations=stations)


def _along(variable: Variable, x: Floats, y: Floats, count: int) -> Axis:
    ticks = np.linspace(0, len(x) - 1, 2 * count + 1)[1::2].astype(np.int64)
    locations = ((i + 0.5) / len(x) for i in ticks.tolist())
    if not variable.is_geographic:
        label = ", ".join(variable.labels[role] for role in variable.across)
        texts = (f"{x[i]:.4g}, {y[i]:.4g}" for i in ticks)
        return Axis(label, ticks=list(zip(locations, texts, strict=True)))
    turns = wrapped(np.diff(x), 0)
    length = _EARTH * np.radians(np.nansum(np.hypot(turns * np.cos(np.radians(y[1:])), np.diff(y))))
    digits = 0 if length > 2000 else 1 if length > 100 else 3
    rounded = zip(x[ticks].round(digits), y[ticks].round(digits), strict=True)
    texts = (f"{degrees(lat, 'lat')} {degrees(lon, 'lon')}" for lon, lat in rounded)
    label = f"along {length:,.{0 if length > 20 else 2}f} km"
    return Axis(label, ticks=list(zip(locations, texts, strict=True)))


def _through_largest(scene: Scene, variable: Variable, at: At) -> list[float]:
    """The ends of a section from left to right through a plane's largest increment."""
    plane = variable.plane(at)
    whole = Viewport.around(variable, plane, None)
    best = np.nan_to_num(np.abs(scene.values("increment", plane.columns))).argmax()
    location = (np.broadcast_to(c, plane.columns.shape).flat[best] for c in plane.locations)
    y = float(np.nan_to_num(whole.project(*location)[1]))
    return [whole.left, y, whole.right, y]


def section_of(scene: Scene, view: FieldView, ends: Sequence[float] | None = None) -> Picture:
    """The section along a straight line on the map, from (x, y) to (x, y). Levels are equally thick."""
    variable = scene.variables[view.position]
    x0, y0, x1, y1 = _through_largest(scene, variable, view.at) if ends is None else ends
    vertical = variable.level
    assert vertical is not None
    step, reach = variable.steps[vertical], max(abs(x1 - x0), abs(y1 - y0), 1e-6) / 2
    projection = Viewport.around(variable, variable.plane(view.at), view.projection).projection
    a, b = (x0 + x1) / 2, (y0 + y1) / 2
    bounds = a - reach, a + reach, b - reach, b + reach
    square = Viewport(projection, *bounds, view.width, view.width)
    share = (np.arange(view.width) + 0.5) / view.width
    x, y = x0 + share * (x1 - x0), y0 + share * (y1 - y0)
    upward = np.argsort(-step.values if variable.is_downward else step.values)
    rows, nodes = [], None
    for level in upward:
        plane = variable.plane([level if i == vertical else j for i, j in enumerate(view.at)])
        if nodes is None or step.axis is None:
            nodes = nodes_at(plane, square, x, y)
        rows.append(plane.columns_at(nodes))
    columns = np.array(rows)[np.arange(view.height) * len(rows) // view.height]
    viewport = Viewport("flat", 0, 1, 0, len(rows), view.width, view.height)
    picture = _painted(scene, view, viewport, columns, np.unique(columns[columns >= 0]))
    every = 1 + len(rows) * 24 // view.height
    ticks = [(i + 0.5, f"{step.values[upward[i]]:.4g}") for i in range(0, len(rows), every)]
    title = f"{picture.title} in section{short(variable.described(view.at, 'level'), 50)}"
    along = _along(variable, *square.unproject(x, y), max(view.width // 130, 2))
    return replace(picture, title=title, x=along, y=Axis(step.label, ticks=ticks))
