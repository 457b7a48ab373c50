"""What can be observed of sea ice that a model holds in categories of thickness."""

import numpy as np

from dalib.core.types import Floats
from dalib.formats.raw import attr
from dalib.grids.field import Quantity
from dalib.grids.reading.model_file import ModelFile, Term

# CF's standard name comes first, and then those of models and products.
CONCENTRATION = (
    "sea_ice_area_fraction", "aice", "siconc", "sic", "ice_conc", "sea_ice_concentration",
    "ice_concentration", "sea_ice_fraction", "seaIceFraction", "cdr_seaice_conc",
)  # fmt: skip
THICKNESS = ("sea_ice_thickness", "sithick", "sit", "ice_thickness", "iceThickness")
SNOW_DEPTH = ("surface_snow_thickness", "sisnthick", "snow_depth", "snow_thickness")


def _per_area(volume: Floats, area: Floats) -> Floats:
    """A member without ice has a thickness of 0."""
    return volume / np.where(area <= 0, np.inf, area)


def _is_stored(file: ModelFile, names: tuple[str, ...]) -> bool:
    """Return whether the file holds this quantity, which then answers to all its names."""
    stated = [key for key, v in file.variables.items() if attr(v, "standard_name") == names[0]]
    if stored := file.first(*stated, *names):
        aliases = " ".join(name for name in names if not file.has(name))
        file.mark(stored, standard_name=names[0], aliases=aliases)
    return bool(stored)


def derive_ice(file: ModelFile, area: str, ice: str, snow: str, dim: str) -> None:
    """Derive the concentration, and the thickness of ice and snow over the part that has ice.

    `area`, `ice` and `snow` name the categories' areas and their volumes per unit area.
    """

    def total(name: str) -> Quantity:
        return file.total(name, dim) if dim in file.variables[name].dims else file.term(name)

    if not _is_stored(file, CONCENTRATION) and file.has(area):
        for name in CONCENTRATION:
            file.derive(name, "1", f"the sum of {area}", {area: total(area)})
    for names, volume in ((THICKNESS, ice), (SNOW_DEPTH, snow)):
        if not _is_stored(file, names) and file.has(area, volume):
            parts: dict[str, Term] = {volume: total(volume), area: total(area)}
            for name in names:
                file.derive(name, "m", f"the sum of {volume} over that of {area}", parts, _per_area)
    for name in file.on(dim) if dim not in file.selected and file.sizes.get(dim, 1) > 1 else ():
        if name in (area, ice, snow):
            whole = {area: CONCENTRATION, ice: THICKNESS, snow: SNOW_DEPTH}[name][0]
            file.mark(name, caution=f"is of one category. For all together, observe {whole}.")
