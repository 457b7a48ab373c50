"""What the CF standard names (table 93) say of a variable's values.

A pattern must match the whole name, so that no tendency, anomaly or name with a modifier does.
"""

import re

from dalib.formats.units import conversion, spelt

IN_SITU = "sea_water_temperature"
POTENTIAL = "sea_water_potential_temperature"
CONSERVATIVE = "sea_water_conservative_temperature"
PRACTICAL = "sea_water_practical_salinity"
ABSOLUTE = "sea_water_absolute_salinity"
SALINITY = "sea_water_salinity"  # which instruments and older models use for the practical one

_SNOW_OR_RAIN = r"(convective_|stratiform_|large_scale_|solid_)?(precipitation|rainfall|snowfall)"
_FRACTIONS = (
    r"(\w+_)?area_fraction(_in_atmosphere_layer|_viewable_from_above)?",
    r"(dry_atmosphere_)?(mass|mole|volume)_fraction_of_\w+",
    r"(surface_)?specific_humidity",
    r"(surface|sea_ice|soil|canopy|cloud|planetary)_albedo",
)
_AMOUNTS = (
    r"relative_humidity",  # which passes 100 % in a model's clouds
    r"(humidity|cloud_ice|cloud_liquid_water)_mixing_ratio",
    r"(mass|mole|number)_concentration_of_\w+",
    r"moles_of_\w+_per_unit_mass_in_sea_water",
    r"atmosphere_(mass|mole)_content_of_\w+",
    r"(sea_water|sea_surface|sea_ice)_(\w+_)?salinity(_at_sea_floor)?",
    r"(sea_ice|land_ice|floating_ice|surface_snow|flood_water|sea_ice_melt_pond|cell)_thickness",
    r"(ocean_mixed|atmosphere_boundary)_layer_thickness(_defined_by_\w+)?",
    r"atmosphere_optical_thickness_due_to_\w+",
    r"sea_ice_(amount|area|draft|extent|mass|volume)|age_of_(sea_ice|surface_snow)",
    r"(lwe_thickness_of_)?(surface_snow|canopy_snow|canopy_water)_amount|surface_snow_density",
    rf"(lwe_)?(thickness_of_)?{_SNOW_OR_RAIN}_(amount|rate|flux)",
    r"mass_content_of_water_in_soil(_layer)?|(frozen|liquid)_water_content_of_soil_layer",
    r"(lwe_thickness_of_)?(soil_moisture_content|moisture_content_of_soil_layer)",
    r"(wind|sea_water|sea_ice)_speed|wind_speed_of_gust",
    r"specific_(turbulent_)?kinetic_energy_of_(air|sea_water)",
    r"sea_surface_(\w+_)?wave_(significant_height|mean_period)",
    r"(surface_)?air_pressure|air_pressure_at_(mean_)?sea_level|air_density",
    r"leaf_area_index|visibility_in_air",
)
_TEMPERATURES = (
    r"(air|air_potential|dew_point|virtual|surface|soil|sea_surface|sea_ice)_temperature",
    r"sea_water_(potential_|conservative_)?temperature",
)
_SIGNED = re.compile(r"tendency|anomaly|change|difference|increment|_rate_of_|minus_|integral_")
_LOGARITHMIC = re.compile(r"\b([Ll]og|ln|lg|dB)")
_DISCRETE = re.compile(
    r"\w+_(binary_mask|flag|type|classification)|(\w+ +)?(status_flag|number_of_\w*observations)"
    r"|predominant_precipitation_type_at_surface|model_level_number\w*|realization|region"
)


def _is_among(name: str, patterns: tuple[str, ...]) -> bool:
    return bool(re.fullmatch("|".join(patterns), name))


def physical_range(name: str, units: str) -> tuple[float | None, float | None]:
    """Return the least and the most that a variable can be in these units, or None for no end."""
    if _SIGNED.search(name) or _LOGARITHMIC.search(units):
        return None, None
    if _is_among(name, _TEMPERATURES):
        from_kelvin = conversion("K", units) if spelt(units) else None
        return from_kelvin[1] if from_kelvin else None, None
    if _is_among(name, _FRACTIONS):
        from_one = conversion("1", units)  # CF lets a number without dimension state no units
        return 0.0, from_one[0] if from_one else None
    return 0.0 if _is_among(name, _AMOUNTS) else None, None


def is_discrete(name: str) -> bool:
    """Return whether it names a mask, a flag, a category or a count."""
    return bool(_DISCRETE.fullmatch(name))
