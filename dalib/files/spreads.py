"""What `perturb` is asked for, and what that means for each variable of the state."""

from collections.abc import Mapping
from dataclasses import replace

from pydantic import Field as Option

from dalib.analysis.options import Seed
from dalib.core.errors import InputError, quoted, unknown_name
from dalib.core.options import Options, number_and_units
from dalib.formats.raw import attr
from dalib.formats.units import conversion, quantity, spelt
from dalib.grids.ensemble import GriddedEnsemble
from dalib.grids.field import Field
from dalib.grids.matching.variables import is_salinity
from dalib.grids.noise import LEVELS, Correlation, horizontal_axes
from dalib.grids.perturbations import Spread
from dalib.grids.reading.cf import data_names, find_member_dim
from dalib.grids.reading.joining import Named
from dalib.grids.understanding import ReadOptions

_NO_COORDINATES = "Send lon and lat, or x and y, as grid, or name them with the option attributes."


class PerturbOptions(Options):
    members: int = Option(ge=2, le=10_000)
    std: dict[str, float | str] = Option(min_length=1)
    length: float | str | None = None
    vertical_length: float | str | None = None
    seed: Seed | None = None
    overwrite: bool = False
    keep_packing: bool = True

    def length_in_km(self) -> float | None:
        if self.length is None:
            return None
        number, units = _amount(self.length, "length", "800 km")
        if units and quantity(units) != "length":
            detail = f"length is {quoted(self.length)}, but it must be in km, m or the like."
            raise InputError(detail, field="length")
        return number * (conversion(units, "km") or (1,))[0]

    def vertical(self) -> tuple[float, str] | None:
        if self.vertical_length is None:
            return None
        number, units = _amount(self.vertical_length, "vertical_length", "3 levels")
        if units.lower() in (LEVELS, "level"):
            return number, LEVELS
        if quantity(units) not in ("length", "pressure"):
            raise InputError(
                f"vertical_length is {quoted(self.vertical_length)}, but it needs units, as in "
                "'3 levels', '200 m' or '100 hPa'.",
                field="vertical_length",
            )
        return number, units


def _amount(given: float | str, name: str, example: str) -> tuple[float, str]:
    return number_and_units(str(given), name, example)


def _found(name: str, state: GriddedEnsemble) -> str:
    """Return the stored variable that a name stands for."""
    stored = state.joined.raw.variables
    real = [key for key in data_names(state.file.variables) if key in stored]
    answering = [field.name for field in state.fields if field.answers_to(name)]
    source = {key.lower(): how.source for key, how in state.file.derived.items()}.get(name.lower())
    if name in state.analysed:
        return name
    if name in stored:
        cause = f"{quoted(name)} holds integers, a coordinate, a mask or a counter, which take no noise."
    elif source or any(field.name.lower() == name.lower() for field in state.derived):
        how = f"derived from {source}" if source else "derived"
        cause = f"{quoted(name)} is not stored, but {how}. Name a stored variable."
    elif len(answering) == 1:
        return answering[0]
    elif answering:
        cause = f"{quoted(name)} could be any of {quoted(answering, 200)}. Name one."
    else:
        cause = unknown_name("variable", name, real)
    raise InputError(f"std: {cause}", field="std")


def _companions(name: str, state: GriddedEnsemble) -> list[str]:
    others = attr(state.file.variables[name], "restarts_from").split()
    return [other for other in others if other in state.joined.raw.variables]


def _followers(names: list[str], state: GriddedEnsemble) -> set[str]:
    file = state.file
    due = file.restart.recomputations(names, state.joined.raw.variables, file.variables)
    return {each.name for each in due if not each.even_if_analysed}


def _leader(name: str, state: GriddedEnsemble, notices: dict[str, str]) -> str:
    """Return the variable that takes the noise for one that follows it, as an earlier time level does."""
    others, variables = _companions(name, state), state.file.variables
    if len(others) != 1 or name not in _followers(others, state):
        return name
    one, other = variables[name], variables[others[0]]
    if one.shape != other.shape or conversion(attr(one, "units"), attr(other, "units")) != (1, 0):
        return name
    notices[f"follows {name}"] = (
        f"The model restarts from {quoted(others[0])}. So that was perturbed, and {quoted(name)} "
        "follows it."
    )
    return others[0]


def read_state(
    file: Named, reading: ReadOptions, std: Mapping[str, float | str], notices: dict[str, str]
) -> tuple[GriddedEnsemble, dict[str, float | str]]:
    """Return the state with the variables to perturb and their companions, and `std` by their names."""
    name, raw = file
    if (dim := find_member_dim(raw, reading.member_dim)) and raw.sizes[dim] != 1:
        detail = f"{quoted(name)} has {raw.sizes[dim]:,} members along {quoted(dim)} already."
        raise InputError(f"{detail} Give one state.", field="state")
    if not data_names(raw.variables):
        detail = f"{quoted(name)} holds only integers and coordinates, which take no noise."
        raise InputError(detail, field="state")
    state, given = GriddedEnsemble([file], replace(reading, mentioned=set(std)), {}), {}
    for typed, amount in std.items():
        if (key := _leader(_found(typed, state), state, notices)) in given:
            detail = (
                f"std: {quoted(typed)} and another name both stand for {quoted(key)}. Give one."
            )
            raise InputError(detail, field="std")
        given[key] = amount
    changed = given.keys() | _followers(list(given), state)
    for key in given:
        others = _companions(key, state)
        if key in _followers(others, state):
            advice = "Perturb those in its place."
        elif not changed.issuperset(others):
            advice = "Perturb those too."
        else:
            continue
        detail = f"std: the model would lose the noise of {quoted(key)}, since it restarts from"
        raise InputError(f"{detail} {quoted(others, 200)}. {advice}", field="std")
    state = GriddedEnsemble([file], replace(reading, variables=tuple(given)), notices)
    notices.pop("variables_added", None)
    if doubt := notices.pop("coordinates_assumed", None):
        notices["coordinates_assumed"] = f"{doubt} If they are radians, say so with attributes."
    return state, given


def _std(given: float | str, field: Field) -> float:
    std, units = _amount(given, f"std of {quoted(field.name)}", "0.5 K")
    if not units:
        return std
    if not spelt(field.units):
        cause = (
            "it states no units. Give a bare number, or give it units with the option attributes"
        )
    elif known := conversion(units, field.units, is_salinity(field)):
        return std * known[0]
    else:
        cause = f"it is in {quoted(field.units)}"
    raise InputError(f"std of {quoted(field.name)} is {quoted(given)}, but {cause}.", field="std")


def _correlation(
    field: Field, options: PerturbOptions, has_others: bool, notices: dict[str, str]
) -> Correlation:
    """`has_others` says that the length has a use, in this variable or another."""
    name, length = quoted(field.name), options.length_in_km()
    if problem := field.problems.get("horizontal"):
        raise InputError(f"{name} has no position: {problem}", field="state")
    if horizontal_axes(field) and length is None:
        detail = f"{name} lies on a grid, so length must say over how many km its noise is smooth."
        raise InputError(detail, field="length")
    correlation = Correlation.of(field, length or 1, options.vertical())
    if dims := [field.dims[axis] for axis in correlation.independent]:
        detail = f"{name} has no positions along {quoted(dims, 200)}"
        if len(dims) > 1:
            raise InputError(f"{detail}. {_NO_COORDINATES}", field="state")
        if length and not (has_others or field.horizontal):
            advice = "For independent values, leave length out."
            raise InputError(f"{detail}. {_NO_COORDINATES} {advice}", field="length")
        notices[f"independent {name}"] = f"{detail}, so its values got independent noise."
    return correlation


def spreads_of(
    state: GriddedEnsemble,
    std: Mapping[str, float | str],
    options: PerturbOptions,
    notices: dict[str, str],
) -> dict[str, Spread]:
    fields = [field for field in state.fields if field.name in std]
    is_smooth = any(map(horizontal_axes, fields))
    spreads = {
        f.name: Spread(_std(std[f.name], f), _correlation(f, options, is_smooth, notices))
        for f in fields
    }
    if options.length is not None and not is_smooth:
        notices["length_unused"] = "No variable has several positions, so length had no effect."
    if options.vertical() and all(each.correlation.level is None for each in spreads.values()):
        detail = f"vertical_length has no use, since none of {quoted(list(std), 200)} has levels."
        raise InputError(detail, field="vertical_length")
    return spreads
