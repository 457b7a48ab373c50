"""Chosen radii in their three forms: as the search has them, as options, and as a result reports them."""

from collections.abc import Collection, Iterable
from typing import Any, Literal, TypeVar, cast

from dalib.analysis.options import FilterOptions
from dalib.analysis.tuning.search import Radii, Radius
from dalib.core.report import RadiusChoice
from dalib.localization.geometry import RADII, UNLIMITED, Localization, Positions

_Options = TypeVar("_Options", bound=FilterOptions)
_OF_DISTANCE = {*RADII, "taper", "geometry", "period", "stride", "global_variables"}


def _with(local: Localization, radii: Radii) -> Localization:
    """A radius that is `auto` and not among these has no limit."""
    local = local.with_radii(dict.fromkeys(local.automatic, UNLIMITED))
    for (name, variable), radius in radii.items():
        local = local.with_radii({name: radius}, variable)
    return local


def with_radii(options: _Options, positions: Positions, radii: Radii) -> _Options:
    """Return options with numbers in the place of `auto`. With no limit left, they are a global analysis."""
    assert options.localization is not None
    local, adaptive = _with(options.localization, radii), options.inflation.adaptive
    own = (local.by_observation or {}).values()
    is_flat = local.vertical_radius == UNLIMITED and not any(r.vertical_radius for r in own)
    if is_flat and local.geometry == "sphere":  # the levels of a column can share one analysis
        local = local.model_copy(update={"vertical_radius": None})
    selects = any(value is not None for name, value in local if name not in _OF_DISTANCE)
    tapers = any((getattr(local, name) or UNLIMITED) < UNLIMITED for name in RADII)
    needs_domains = options.method.needs.halo or (adaptive and adaptive.kind == "field")
    is_local = selects or tapers or needs_domains or positions.obs_radius is not None
    return options.model_copy(update={"localization": local if is_local else None})


def _shown(radius: Any) -> float | None:
    return None if radius is None or radius >= UNLIMITED else float(radius)


def _used(local: Localization | None, radii: Radii) -> dict[str, Any]:
    if local is None:
        return dict.fromkeys(RADII)
    local = _with(local, radii)
    used: dict[str, Any] = {name: _shown(getattr(local, name)) for name in RADII}
    if local.by_observation:
        used["by_observation"] = {
            variable: {name: _shown(getattr(own, name) or getattr(local, name)) for name in RADII}
            for variable, own in local.by_observation.items()
        }
    return used


def as_report(
    local: Localization | None,
    radii: Radii,
    tried: Iterable[tuple[Radii, float]] = (),
    chosen_by: Literal["members", "correlations", "series"] | None = None,
) -> RadiusChoice:
    """Return the radii as used. What was tried for a single variable is listed apart from the rest."""
    report: dict[str, Any] = _used(local, radii) | {"tried": []}
    own: dict[str, list[dict[str, Any]]] = {}
    for candidate, score in tried:
        used, (_, variable) = _used(local, candidate), list(candidate)[-1]
        used = used if variable is None else used["by_observation"][variable]
        row = {name: used[name] for name in RADII} | {"score": score}
        (report["tried"] if variable is None else own.setdefault(variable, [])).append(row)
    for rows in (report["tried"], *own.values()):
        rows.sort(key=lambda row: [row[name] or UNLIMITED for name in RADII])
    more = {"tried_by_observation": own, "chosen_by": chosen_by}
    return cast(RadiusChoice, report | {key: value for key, value in more.items() if value})


def radii_in(
    report: RadiusChoice | None, local: Localization, variables: Collection[str]
) -> dict[Radius, float]:
    """Return those radii of an earlier choice that `local` leaves to `auto`, for these variables."""
    radii: dict[Radius, float] = {}
    if report is None or "chosen_by" not in report:
        return radii
    general, given = cast(dict[str, Any], report), local.by_observation or {}
    for name in local.automatic:
        radii[name, None] = general[name] or UNLIMITED
        for variable, own in general.get("by_observation", {}).items():
            is_open = variable in variables and not getattr(given.get(variable), name, None)
            if is_open and own[name] != general[name]:
                radii[name, variable] = own[name] or UNLIMITED
    return radii


def as_chosen(options: _Options, positions: Positions, choice: RadiusChoice | None) -> _Options:
    """Return the options that an analysis runs with. Until radii are chosen, they have no limit."""
    if (local := options.localization) is None or not local.automatic:
        return options
    if choice is None:
        return options.model_copy(update={"localization": _with(local, {})})
    return with_radii(options, positions, radii_in(choice, local, positions.variables.names))
