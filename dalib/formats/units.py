"""Units, through UDUNITS, with the spellings that it does not know or would mistake."""

import functools
import re
from typing import Any

# By lower case without spaces, underscores and the like. UDUNITS reads C as coulomb, F as farad,
# mb as millibarn, kt as kilotonne and ms-1 as one per millisecond.
_ALIASES = {
    spelling: meaning
    for meaning, spellings in {
        "Pa": "pa pascal pascals",
        "hPa": "hpa mb mbar millibar millibars hectopascal hectopascals",
        "kPa": "kpa",
        "dbar": "db dbar decibar decibars",
        "inHg": "inhg inchesofmercury",
        "m": "m meter meters metre metres gpm masl amsl mmsl",
        "cm": "cm",
        "km": "km",
        "nautical_mile": "nmi",
        "K": "k °k kelvin degk degreek degreesk degreekelvin degreeskelvin",
        "degC": "c °c ºc degc degreec degreesc celsius celcius degcelsius degreecelsius degreescelsius",
        "degF": "f °f ºf degf degreef degreesf fahrenheit degreefahrenheit degreesfahrenheit",
        "m/s": "m/s ms-1 mps",
        "km/h": "km/h kmh kph km/hr",
        "knot": "kt kts kn knot knots",
        "mile/hour": "mph",
        "m3/s": "cms cumecs",
        "ft3/s": "cfs",
        "1": "(0-1) 0-1 fraction 0-1fraction dimensionless unitless unitles nondimensional "
        "n nunit nunits n-unit n-units",  # of refractivity
        "percent": "% percent pct",
        "degree": "° º deg degs degree degrees degt degreetrue degreestrue decimaldegrees dd",
        "radian": "rad radian radians",
        "psu": "psu pss pss-78 pss78 pss1978 practicalsalinityunit practicalsalinityunits",
        "g/kg": "g/kg gkg-1 ‰ permil permille ppth partsperthousand gramssaltperkilogramseawater",
        "kg/kg": "kg/kg kgkg-1 msu",
        "": "- none n/a na unknown text ???",
    }.items()
    for spelling in spellings.split()
}
# The notations of MPAS's and WRF's registries, in the order in which they are replaced.
_NOTATIONS = {
    r"\^?\{([-+]?\d+)\}": r"^\1",  # m s^{-1}
    r"\{([^{}]+)\}(?=\^)": r"(\1)",  # {kg kg^{-1}}^2
    r"[{}]|-dryair": "",
    r"(?<=[a-z])\((-?\d)\)": r"^\1",  # m(3) kg(-1)
    r"\^\\circ *": "deg",
    r"^(nb|#)(?=[ /])|^(?=/)": "1",  # a number, where UDUNITS reads nb as nanobarn
    r"^PSU(?= .*\^)": "g/kg",
}
_OF_POSITION = re.compile(r"(°|deg(ree)?s?)([nesw]|north|east|south|west|latitude|longitude)")
_OF_SALINITY = ("psu", "1", "ppt")  # which for a salinity all mean g/kg
_QUANTITIES = {"Pa": "pressure", "m": "length", "K": "temperature", "m/s": "speed"}
_ANGLES = ("degree", "radian")


def _plain(units: str) -> str:
    return re.sub(r"[\s_*^]|(?<=[a-z])\.", "", units.lower())


@functools.lru_cache(1024)
def spelt(units: str) -> str:
    """Units as UDUNITS should be given them, or "" for none."""
    units = units.strip()[:100]
    for notation, replacement in _NOTATIONS.items():
        units = re.sub(notation, replacement, units)
    if _OF_POSITION.fullmatch(plain := _plain(units)):
        return "degree"
    if units in ("Mm", "MB", "dB", "MPa"):  # which differ from an alias only by case
        return "hPa" if units == "MB" else units
    return _ALIASES.get(plain, units.replace("²", "2").replace("³", "3"))


@functools.lru_cache(1024)
def _parsed(units: str) -> Any:
    import cf_units

    if " since " in units or not re.fullmatch(r"[\w\s%/*^().+°µ-]+", units):
        return None
    with cf_units.suppress_errors():
        try:
            parsed = cf_units.Unit(units)
        except ValueError:
            return None
    return None if parsed.is_unknown() or parsed.is_no_unit() else parsed


def are_units(text: str) -> bool:
    return spelt(text) == "psu" or _parsed(spelt(text)) is not None


@functools.lru_cache(1024)
def conversion(source: str, target: str, of_salinity: bool = False) -> tuple[float, float] | None:
    """Scale and offset from one to the other, or None if there is no way.

    Units that are not stated are taken to agree. A salinity is the same number in psu and in g/kg.
    """
    source, target = spelt(source), spelt(target)
    if of_salinity or "psu" in (source, target):
        source, target = ("g/kg" if _plain(u) in _OF_SALINITY else u for u in (source, target))
    both = {_plain(source), _plain(target)}
    # A prefix goes by its case: mPa is not MPa. What UDUNITS does not know goes by its letters.
    is_alike = source == target or (len(both) == 1 and None in (_parsed(source), _parsed(target)))
    if is_alike or not source or not target:
        return 1.0, 0.0
    one, other = _parsed(source), _parsed(target)
    # To UDUNITS an angle is a plain number.
    if one is None or other is None or (source in _ANGLES) != (target in _ANGLES):
        return None
    if not one.is_convertible(other):
        return None
    offset, unit, far = (one.convert(value, other) for value in (0.0, 1.0, 2.0**20))
    scale = float(f"{(far - offset) / 2**20:.14g}")
    is_linear = abs(unit - offset - scale) <= 1e-9 * abs(scale)  # not decibels, nor a reciprocal
    return (scale, float(f"{offset:.14g}")) if is_linear else None


def variance_scale(source: str, target: str, of_salinity: bool = False) -> float | None:
    """The factor from a variance's units, written squared or not, to the square of `target`."""
    root = re.fullmatch(r"\(?(.+?)\)?(?:\^|\*\*)?[2²]", source.strip())
    for plain in filter(None, (root and root[1], source)):
        if known := conversion(plain, target, of_salinity):
            return known[0] ** 2
    return (conversion(source, f"({spelt(target)})^2") or (None,))[0]


def quantity(units: str) -> str | None:
    """Whether units measure a pressure, length, temperature or speed, or None."""
    if not spelt(units):
        return None
    if spelt(units) in _QUANTITIES:
        return _QUANTITIES[spelt(units)]
    return next((name for base, name in _QUANTITIES.items() if conversion(units, base)), None)


def to_si(units: str) -> float | None:
    """The factor that takes a pressure to Pa or a length to m."""
    base = {"pressure": "Pa", "length": "m"}.get(quantity(units) or "")
    return None if base is None else (conversion(units, base) or (None,))[0]


def is_sea_pressure(units: str) -> bool:
    return quantity(units) == "pressure" and to_si(units) == 1e4
