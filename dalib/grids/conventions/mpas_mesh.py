"""The geometry of MPAS's mesh, whose positions are in radians and often do not say so."""

from typing import Any

import numpy as np
import xarray as xr

from dalib.formats.raw import attr
from dalib.grids.reading.model_file import ModelFile

LAYERS, INTERFACES = "nVertLevels", "nVertLevelsP1"


def beside_edges(values: xr.Variable, cells: xr.Variable) -> xr.Variable:
    """Return the values of each edge's two cells, and NaN beyond the mesh."""
    is_inside = (cells >= 1) & (cells <= values.sizes["nCells"])
    return values.isel(nCells=cells.where(is_inside, 1).astype(int) - 1).where(is_inside)


def _in_degrees(file: ModelFile, lat: str) -> bool:
    is_stated = attr(file.variables[lat], "units").startswith("deg")
    return is_stated or bool(np.abs(file.values(lat).values).max() > 1.571)


def _halfway(lon: Any, lat: Any, cells: Any) -> tuple[Any, Any]:
    """Return the longitude and latitude of the points between each edge's cells, in radians."""
    vector = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)
    x, y, z = (beside_edges(part, cells).sum(cells.dims[-1]) for part in vector)
    return np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))


def explain_mesh(file: ModelFile) -> None:
    """Locate the variables on the sphere or in the plane, and weigh the cells."""
    is_plane = str(file.attrs.get("on_a_sphere", "YES")).strip() == "NO"
    if not is_plane and file.has("lonCell", "latCell", "cellsOnEdge") and not file.has("lonEdge"):
        factor = np.pi / 180 if _in_degrees(file, "latCell") else 1
        east, north = factor * file.values("lonCell"), factor * file.values("latCell")
        east, north = _halfway(east, north, file.values("cellsOnEdge"))
        file.add("lonEdge", east)
        file.add("latEdge", north)
    for element in ("Cell", "Edge", "Vertex"):
        lon, lat = f"lon{element}", f"lat{element}"
        if is_plane:
            for name in (lon, lat):
                file.variables.pop(name, None)
            file.mark(f"x{element}", axis="X", units="m")
            file.mark(f"y{element}", axis="Y", units="m")
        elif file.has(lon, lat):
            file.place(lon, lat, radians=not _in_degrees(file, lat))
    if not is_plane:  # whose cells may wrap around
        file.connect("nCells", "cellsOnVertex", first=1)
    if not file.has("xEdge" if is_plane else "lonEdge"):
        reason = "the files do not say where the edges lie. Send the model's mesh as grid."
        file.refuse("horizontal", file.on("nEdges"), reason)
    if file.has("areaCell"):
        file.weigh("areaCell", file.on("nCells"))
