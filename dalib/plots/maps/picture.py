"""A map as plain data: a raster, lines and stations."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dalib.core.types import Array, Floats, Ints
from dalib.observations.screening import ObsStatus
from dalib.plots import colours
from dalib.plots.chart import Axis, Scale, short, with_units
from dalib.plots.maps.nearest import nodes_at
from dalib.plots.maps.outlines import Outline, coasts, contours, graticule
from dalib.plots.maps.window import Projection, Window, domain, stretch_of
from dalib.plots.scene import TITLES, Scene
from dalib.plots.variable import At, Plane, Variable

_APART = 20  # pixels: no more than one station of each status is shown in such a square
_ROOM = 1000  # pixels for each station, with which all are shown
_NO_UNITS = "units not stated"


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


def painted(scene: Scene, look: Look, window: Window, columns: Ints, among: Ints) -> Picture:
    """`columns` has the value of the state that each pixel shows, or -1."""

    def raster(quantity: str) -> Floats:
        return np.where(columns < 0, np.nan, scene.values(quantity, columns))

    variable, outlines, note = scene.variables[look.position], [], ""
    is_over_background = look.quantity in ("increment", "spread")
    if is_over_background and (found := contours(raster("background"), columns, window)):
        outlines = [found[0]]
        note = f"Contours: background mean, every {found[1]:.6g} {short(variable.units, 20)}"
    title = f"{TITLES[look.quantity]} of {short(variable.name, 30)}"
    scale = _scale(scene, look, among)
    return Picture(title, window, raster(look.quantity), scale, Axis(""), Axis(""), outlines, note)


def _stations(scene: Scene, look: Look, window: Window, on_dark: bool) -> Stations | None:
    of = scene.shown_with(look.position) if look.observed is None else look.observed
    observed, own = scene.observed_at(look.position, look.at, of), scene.variables[of]
    if not len(observed.rows):
        return None
    innovation = scene.record.arrays["innovation"][observed.rows]
    status = scene.status[observed.rows]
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
    return Stations(scale, by_name, *found)


def domain_of(variable: Variable, plane: Plane, projection: Projection | None) -> Window:
    return domain(plane.places[0], plane.places[1], variable.is_geographic, projection)


def map_of(scene: Scene, look: Look) -> Picture:
    variable = scene.variables[look.position]
    plane = variable.plane(look.at)
    window = domain_of(variable, plane, look.projection)
    stretch, height = stretch_of(window), look.height
    if look.bounds is not None:
        left, right, bottom, top = look.bounds
        window = Window(window.projection, left, right, bottom, top)
    elif stretch is not None:
        shape = stretch * (window.top - window.bottom) / (window.right - window.left)
        height = int(np.clip(round(look.width * shape), height // 2, height))
    window = window.filling(look.width, height, stretch)
    columns = plane.columns_at(nodes_at(plane, window, *window.centres()))
    picture = painted(scene, look, window, columns, plane.columns.reshape(-1))
    x, y = (Axis(variable.labels[role]) for role in variable.across)
    if variable.is_geographic:
        lines, x, y = graticule(window)
        picture.outlines.extend([lines, coasts(window)])
    title = picture.title + short(variable.described(look.at), 60)
    stations = _stations(scene, look, window, picture.scale.is_dark)
    return replace(picture, title=title, x=x, y=y, stations=stations)
