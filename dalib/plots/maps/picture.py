"""A map or a vertical section as plain data: a raster, lines and stations."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dalib.core.types import Array, Floats, Ints
from dalib.observations.screening import ObsStatus
from dalib.plots import colours
from dalib.plots.chart import Axis, Scale, short, with_units
from dalib.plots.maps.nearest import nodes_at
from dalib.plots.maps.outlines import Outline, coasts, contours, degrees, graticule
from dalib.plots.maps.window import Projection, Window, domain, stretch_of
from dalib.plots.scene import TITLES, Scene
from dalib.plots.variable import At, Plane, Variable

_APART = 20  # pixels: no more than one station of each status is shown in such a square
_ROOM = 1000  # pixels for each station, with which all are shown
_NO_UNITS = "units not stated"
_EARTH = 6371.0  # km


@dataclass(frozen=True)
class Look:
    """What is wanted of a variable."""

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
class Stations:
    variable: int
    scale: Scale
    counts: dict[str, int]  # in the window by status, shown or not
    rows: Ints
    points: Floats  # (2, count)
    innovation: Floats
    status: Array
    stands_for: Ints  # itself and those that it hides


@dataclass(frozen=True)
class Picture:
    title: str
    window: Window
    values: Floats  # (height, width), from the bottom up
    scale: Scale
    x: Axis
    y: Axis
    outlines: list[Outline]
    note: str
    stations: Stations | None = None


def _scale(scene: Scene, look: Look, columns: Ints) -> Scale:
    """Of all these columns, so that it stays as it is while the window moves."""
    variable = scene.variables[look.position]
    label = with_units(TITLES[look.quantity].lower(), variable.units or _NO_UNITS)
    sample = columns[:: 1 + len(columns) // 200_003]
    if look.quantity == "increment":
        if np.count_nonzero(np.nan_to_num(values := scene.values("increment", sample))) < 1000:
            values = scene.values("increment", columns)  # a sample may miss so few
        return colours.of_change(variable, values, label, look.is_dark)
    if look.quantity == "spread":
        return colours.from_zero(scene.values("spread", sample), label)
    return colours.of_state(variable, scene.values("analysis", sample), label)


def _painted(scene: Scene, look: Look, window: Window, columns: Ints, among: Ints) -> Picture:
    """`columns` has the value of the state that each pixel shows, or -1."""

    def raster(quantity: str) -> Floats:
        return np.where(columns < 0, np.nan, scene.values(quantity, columns))

    variable, outlines, note = scene.variables[look.position], [], ""
    is_over_background = look.quantity in ("increment", "spread")
    if is_over_background and (found := contours(raster("background"), columns, window)):
        outlines = [found[0]]
        note = (
            f"Contours: background mean, every {found[1]:.6g} {short(variable.units, 20)}".strip()
        )
    title, scale = (
        f"{TITLES[look.quantity]} of {short(variable.name, 30)}",
        _scale(scene, look, among),
    )
    return Picture(title, window, raster(look.quantity), scale, Axis(""), Axis(""), outlines, note)


def _stations(scene: Scene, look: Look, window: Window, on_dark: bool) -> Stations | None:
    of = scene.shown_with(look.position) if look.observed is None else look.observed
    observed, own = scene.observed_at(look.position, look.at, of), scene.variables[of]
    if not len(observed.rows):
        return None
    innovation, status = (
        scene.record.arrays["innovation"][observed.rows],
        scene.status[observed.rows],
    )
    label = with_units("observed less background", own.units or _NO_UNITS)
    label = label if of == look.position else f"{short(own.name, 24)}: {label}"
    is_used = status == ObsStatus.USED
    scale = colours.of_change(own, innovation[is_used | ~is_used.any()], label, on_dark)
    roles = scene.variables[look.position].across
    points = np.array(window.project(*(observed.place[role] for role in roles)))
    inside = window.holds(*points)
    counts = np.bincount(status[inside], minlength=len(ObsStatus))
    shown = np.flatnonzero(inside & ~np.isin(status, list(look.hidden)))
    apart = _APART if len(shown) * _ROOM > window.width * window.height else 1
    column, row = (np.array(window.in_pixels(*points[:, shown])) // apart).astype(np.int64)
    squares = (row * (window.width + 1) + column) * len(ObsStatus) + status[shown]
    _, first, stands_for = np.unique(squares, return_index=True, return_counts=True)
    shown, by_name = shown[first], {s.name.lower(): int(counts[s]) for s in ObsStatus if counts[s]}
    found = observed.rows[shown], points[:, shown], innovation[shown], status[shown], stands_for
    return Stations(of, scale, by_name, *found)


def _in_state(plane: Plane, nodes: Ints) -> Ints:
    return np.where(nodes < 0, -1, plane.columns.reshape(-1)[nodes] if plane.columns.size else -1)


def _domain(variable: Variable, plane: Plane, projection: Projection | None) -> Window:
    return domain(plane.places[0], plane.places[1], variable.is_geographic, projection)


def map_of(scene: Scene, look: Look) -> Picture:
    variable = scene.variables[look.position]
    plane = variable.plane(look.at)
    window = _domain(variable, plane, look.projection)
    stretch, height = stretch_of(window), look.height
    if look.bounds is not None:
        left, right, bottom, top = look.bounds
        window = Window(window.projection, left, right, bottom, top)
    elif stretch is not None:
        shape = stretch * (window.top - window.bottom) / (window.right - window.left)
        height = int(np.clip(round(look.width * shape), height // 2, height))
    window = window.filling(look.width, height, stretch)
    columns = _in_state(plane, nodes_at(plane, window, *window.centres()))
    picture = _painted(scene, look, window, columns, plane.columns.reshape(-1))
    x, y = (Axis(variable.labels[role]) for role in variable.across)
    if variable.is_geographic:
        lines, x, y = graticule(window)
        picture.outlines.extend([lines, coasts(window)])
    title = picture.title + short(variable.described(look.at), 60)
    return replace(
        picture,
        title=title,
        x=x,
        y=y,
        stations=_stations(scene, look, window, picture.scale.is_dark),
    )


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
    projection = _domain(variable, variable.plane(look.at), look.projection).projection
    bounds = ((a + b) / 2 + side * reach for a, b in ((x0, x1), (y0, y1)) for side in (-1, 1))
    around = Window(projection, *bounds, look.width, look.width)  # type: ignore[arg-type, call-arg]
    share = (np.arange(look.width) + 0.5) / look.width
    x, y = x0 + share * (x1 - x0), y0 + share * (y1 - y0)
    upward, rows, nodes = (
        np.argsort(-step.values if variable.is_downward else step.values),
        [],
        None,
    )
    for level in upward:
        plane = variable.plane([level if i == vertical else own for i, own in enumerate(look.at)])
        if nodes is None or step.axis is None:
            nodes = nodes_at(plane, around, x, y)
        rows.append(_in_state(plane, nodes))
    columns = np.array(rows)[np.arange(look.height) * len(rows) // look.height]
    window = Window("flat", 0, 1, 0, len(rows), look.width, look.height)
    picture = _painted(scene, look, window, columns, np.unique(columns[columns >= 0]))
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
    whole = _domain(variable, plane, None)
    best = np.nan_to_num(np.abs(scene.values("increment", plane.columns))).argmax()
    place = (np.broadcast_to(own, plane.columns.shape).flat[best] for own in plane.places)
    y = float(np.nan_to_num(whole.project(*place)[1]))
    return [whole.left, y, whole.right, y]
