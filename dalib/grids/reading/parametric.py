"""The parametric vertical coordinates of the CF conventions, appendix D."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from inspect import signature
from typing import Any

import numpy as np

from dalib.core.errors import InputError, quoted
from dalib.formats.raw import attr
from dalib.formats.units import quantity, to_si
from dalib.grids.field import Formula, LevelScale, Quantity, StoredVariable, scaled
from dalib.grids.reading.cf import resolved
from dalib.grids.reading.model_file import ModelFile
from dalib.observations.table import LevelKind


def _ocean_s(s: Any, eta: Any, depth: Any, a: Any, b: Any, depth_c: Any) -> Any:
    near_floor = np.tanh(a * (s + 0.5)) / (2 * np.tanh(0.5 * a)) - 0.5
    C = np.where(a == 0, s, (1 - b) * np.sinh(a * s) / np.sinh(a) + b * near_floor)
    return eta * (1 + s) + depth_c * s + (depth - depth_c) * C


def _ocean_g1(s: Any, c: Any, eta: Any, depth: Any, depth_c: Any) -> Any:
    S = depth_c * s + (depth - depth_c) * c
    return S + eta * (1 + S / depth)


def _ocean_g2(s: Any, c: Any, eta: Any, depth: Any, depth_c: Any) -> Any:
    return eta + (eta + depth) * (depth_c * s + depth * c) / (depth_c + depth)


def _sigma_z(sigma: Any, eta: Any, depth: Any, depth_c: Any, nsigma: Any, zlev: Any, k: Any) -> Any:
    # Since CF 1.9 the one of sigma and zlev that does not apply is missing. Before, nsigma told.
    is_sigma = np.isnan(zlev) | (~np.isnan(sigma) & (k <= nsigma))
    return np.where(is_sigma, eta + sigma * (np.minimum(depth_c, depth) + eta), zlev)


def _double_sigma(
    sigma: Any, depth: Any, z1: Any, z2: Any, a: Any, href: Any, k_c: Any, k: Any
) -> Any:
    f = 0.5 * (z1 + z2) + 0.5 * (z1 - z2) * np.tanh(2 * a / (z1 - z2) * (depth - href))
    return np.where(k <= k_c, sigma * f, f + (sigma - 1) * (depth - f))


def _hybrid(b: Any, ps: Any, a: Any, p0: Any, ap: Any) -> Any:
    return ap + a * p0 + b * ps


@dataclass(frozen=True)
class _Definition:
    kind: LevelKind
    function: Callable[..., Any]  # of the terms by their names; k counts the levels from 1
    dimensional: str  # the terms that have units. The first is the ground, or the depth of the sea
    optional: str = ""  # those that count as 0 if they are not named

    @property
    def terms(self) -> list[str]:
        return list(signature(self.function).parameters)

    @property
    def needed(self) -> set[str]:
        return set(self.terms) - {"k", *self.optional.split()}


_HYBRID = "atmosphere_hybrid_sigma_pressure_coordinate"
DEFINITIONS = {
    "atmosphere_ln_pressure_coordinate": _Definition(
        "pressure", lambda p0, lev: p0 * np.exp(-lev), "p0"
    ),
    "atmosphere_sigma_coordinate": _Definition(
        "pressure", lambda sigma, ps, ptop: ptop + sigma * (ps - ptop), "ps ptop", "ptop"
    ),
    _HYBRID: _Definition("pressure", _hybrid, "ps p0 ap", "a p0 ap"),
    "atmosphere_hybrid_height_coordinate": _Definition(
        "altitude", lambda a, b, orog: a + b * orog, "orog a"
    ),
    "atmosphere_sleve_coordinate": _Definition(
        "altitude",
        lambda a, b1, b2, ztop, zsurf1, zsurf2: a * ztop + b1 * zsurf1 + b2 * zsurf2,
        "zsurf1 zsurf2 ztop",
    ),
    "ocean_sigma_coordinate": _Definition(
        "depth", lambda sigma, eta, depth: eta + sigma * (depth + eta), "depth eta", "eta"
    ),
    "ocean_s_coordinate": _Definition("depth", _ocean_s, "depth eta depth_c", "eta"),
    "ocean_s_coordinate_g1": _Definition("depth", _ocean_g1, "depth eta depth_c", "eta"),
    "ocean_s_coordinate_g2": _Definition("depth", _ocean_g2, "depth eta depth_c", "eta"),
    "ocean_sigma_z_coordinate": _Definition(
        "depth", _sigma_z, "depth eta depth_c zlev", "eta nsigma"
    ),
    "ocean_double_sigma_coordinate": _Definition("depth", _double_sigma, "depth z1 z2 href a"),
}


def _standard_name(stated: str, terms: dict[str, str]) -> str:
    if stated in DEFINITIONS:
        return stated
    fitting = [name for name, d in DEFINITIONS.items() if d.needed <= terms.keys() <= {*d.terms}]
    if len(fitting) != 1:
        raise InputError("its standard_name is none of CF's parametric coordinates")
    return fitting[0]


def _pressure_factor(file: ModelFile, name: str) -> float | None:
    """A surface or reference pressure that states no units shows them by its size."""
    typical = float(np.nanmax(file.values(name).values))
    return next((factor for factor in (1.0, 100.0) if 5e4 < typical * factor < 1.2e5), None)


def _factors(file: ModelFile, definition: _Definition, terms: dict[str, str]) -> dict[str, float]:
    """The factors that take the terms to Pa or m. One with no units has those of the first."""
    needed = "pressure" if definition.kind == "pressure" else "length"
    factors: dict[str, float | None] = {}
    for term in (term for term in definition.dimensional.split() if term in terms):
        units = attr(file.variables[terms[term]], "units")
        if quantity(units) == needed:
            factors[term] = to_si(units)
        elif units not in ("", "1"):
            raise InputError(f"{quoted(terms[term])} is in {quoted(units)}, which is no {needed}")
        else:
            factors[term] = _pressure_factor(file, terms[term]) if term in ("ps", "p0") else None
    stated = next(filter(None, factors.values()), None)
    if stated is None:
        raise InputError(f"{quoted(terms[next(iter(factors))])} states no units")
    return {term: factor or stated for term, factor in factors.items()}


def _along(file: ModelFile, name: str, level: str, dim: str | None) -> Quantity:
    """CDO keeps the coefficients of all levels on a dimension of their own."""
    variable = file.variables[name]
    if dim is None or variable.ndim != 1 or not str(variable.dims[0]).startswith("nhy"):
        return file.term(name)
    numbers = file.values(level).values.astype(np.int64)
    if not 1 <= numbers.min() <= numbers.max() <= variable.size:
        raise InputError(f"{quoted(name)} is not along {quoted(dim)}")
    return StoredVariable.of(file.values(name).values[numbers - 1], dim)


def _named_terms(file: ModelFile, name: str) -> tuple[dict[str, str], str]:
    """The variable of each term, and a doubt."""
    pairs = re.findall(r"(\w+)\s*:\s*(\S+)", attr(file.variables[name], "formula_terms"))
    terms = {term.lower(): resolved(file.variables, name, key) for term, key in pairs}
    doubt = ""
    if not terms:
        raise InputError("it has no formula_terms")
    if "eta" in terms and not file.has(terms["eta"]):
        lacking = quoted(terms.pop("eta"))
        doubt = f"The members lack {lacking}, so the sea's surface was taken as flat."
    for key in terms.values():
        if not file.has(key):
            raise InputError(f"its formula_terms name {quoted(key)}, which the file lacks")
    if "ps" in terms and "a" in terms and quantity(attr(file.variables[terms["a"]], "units")):
        terms["ap"] = terms.pop("a")
    return terms, doubt


def parametric_scale(file: ModelFile, name: str, dim: str | None) -> tuple[LevelKind, LevelScale]:
    """The levels of the coordinate `name`. An InputError's text is a clause about it."""
    terms, doubt = _named_terms(file, name)
    logarithm = terms.pop("lnps", None)  # ECMWF's state has this in place of the surface pressure
    given = terms | ({"ps": logarithm} if logarithm else {})
    standard = _standard_name(attr(file.variables[name], "standard_name"), given)
    definition, needed = DEFINITIONS[standard], DEFINITIONS[standard].needed
    if standard == _HYBRID and "a" in terms and file.values(terms["a"]).values.any():
        needed.add("p0")
    if absent := needed - given.keys():
        raise InputError(f"its formula_terms lack {quoted(min(absent))}")

    factors, zero = _factors(file, definition, terms), StoredVariable.of(0)
    values = {t: scaled(_along(file, v, name, dim), factors.get(t, 1)) for t, v in terms.items()}
    values["k"] = StoredVariable.of(np.arange(file.sizes[dim]) + 1, dim) if dim else file.term(1)
    if logarithm:
        values["ps"] = file.formula(np.exp, logarithm)
    levels = file.formula(definition.function, *(values.get(t, zero) for t in definition.terms))
    source = f"{standard} of {', '.join(map(quoted, given.values()))}"
    if definition.kind == "depth":
        # The formulas give heights, but that of the double sigma coordinate has the sign of sigma.
        depths = Formula(np.abs, (levels,)) if "k_c" in terms else scaled(levels, -1)
        return "depth", LevelScale(depths, source, zero, values["depth"], doubt)
    ground = values.get("ps") or values.get("orog")
    if "zsurf1" in values:
        ground = file.formula(np.add, values["zsurf1"], values["zsurf2"])
    return definition.kind, LevelScale(levels, source, ground)
