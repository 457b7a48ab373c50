"""Rotated poles and map projections, from a CF `grid_mapping`."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyproj

from dalib.core.errors import InputError, quoted
from dalib.core.types import Floats
from dalib.formats.units import quantity, to_si

_AS_TEXT = ("crs_wkt", "spatial_ref")
_NAMES_FILES = re.compile(r"PARAMETERFILE|EXTENSION|PROJ[-4 ]|\+\w+ *=|GEOIDMODEL", re.IGNORECASE)
_EARTH = {"earth_radius", "semi_major_axis", "reference_ellipsoid_name", "horizontal_datum_name"}


def _system(attrs: Mapping[Any, Any]) -> Any:
    if "grid_mapping_name" in attrs:
        unused = (*_AS_TEXT, "towgs84")
        plain = {key: np.asarray(v).tolist() for key, v in attrs.items() if key not in unused}
        # Naming the meridian by its longitude spares PROJ a search of its whole database.
        return pyproj.CRS.from_cf({"longitude_of_prime_meridian": 0.0} | plain)
    text = str(attrs.get("crs_wkt", attrs.get("spatial_ref")))
    if _NAMES_FILES.search(text):
        raise ValueError("its WKT may refer to other files")
    return pyproj.CRS.from_wkt(text)


class Projection:
    """It converts between longitude and latitude, and x and y in the units of a file."""

    def __init__(self, name: str, attrs: Mapping[Any, Any], units: tuple[str, str]) -> None:
        try:
            system = _system(attrs)
            earth = system.source_crs if system.is_derived else system.geodetic_crs
            self._transformer = pyproj.Transformer.from_crs(earth, system, always_xy=True)
        except (pyproj.exceptions.ProjError, LookupError, ValueError, TypeError) as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else quoted(str(error), 120)
            raise InputError(f"its grid_mapping {quoted(name)} cannot be read: {cause}.") from None
        self.is_angular = not system.is_projected
        self.name = str(attrs.get("grid_mapping_name", system.name))
        if not self.is_angular and not attrs.keys() & {*_EARTH, *_AS_TEXT}:
            self.name += " on WGS 84"
        self.factors = [self._factor(system, attrs, unit) for unit in units]
        # CF gives the false origin in the units of x and y, and pyproj takes it as metres.
        self._shifts = [0.0, 0.0]
        if "grid_mapping_name" in attrs and not self.is_angular:
            origin = [float(attrs.get(key, 0)) for key in ("false_easting", "false_northing")]
            self._shifts = [at * (1 - f) for at, f in zip(origin, self.factors, strict=True)]

    def _factor(self, system: Any, attrs: Mapping[Any, Any], units: str) -> float:
        is_radian = units.lower().startswith("rad")
        if self.is_angular:
            return np.degrees(1) if is_radian else 1.0
        if is_radian and "perspective_point_height" in attrs:  # a satellite's scanning angle
            return float(attrs["perspective_point_height"])
        if quantity(units) != "length":
            raise InputError(f"its x and y are in {quoted(units)}, but a projection needs m or km.")
        return (to_si(units) or 1) / system.axis_info[0].unit_conversion_factor

    def to_plane(self, lon: Floats, lat: Floats) -> list[Floats]:
        plane = np.reshape(self._transformer.transform(lon, lat), (2, -1))
        plane = np.where(np.isfinite(plane), plane, np.nan)
        return [(v - s) / f for v, s, f in zip(plane, self._shifts, self.factors, strict=True)]

    def to_earth(self, x: Floats, y: Floats) -> Floats:
        """Longitude and latitude, and NaN off the Earth."""
        axes = np.broadcast_arrays(x, y)
        x, y = [v * f + s for v, s, f in zip(axes, self._shifts, self.factors, strict=True)]
        earth = np.array(self._transformer.transform(x, y, direction="INVERSE"))
        return np.where(np.isfinite(earth), earth, np.nan)
