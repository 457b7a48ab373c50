"""FESOM 2, whose positions are in `fesom.mesh.diag.nc`."""

import numpy as np

from dalib.grids.conventions.sea import dry_where_zero, wet_above
from dalib.grids.reading.horizontal import add_centres
from dalib.grids.reading.model_file import ModelFile


def recognises(file: ModelFile) -> bool:
    return "FESOM_model" in file.attrs or "nod2" in file.sizes


def explain(file: ModelFile) -> None:
    nodes = next((dim for dim in ("nod2", "node", "nod_n") if dim in file.sizes), "nod2")
    if not file.has("lon", "lat") and file.has("nodes"):  # as older versions have them
        both = file.values("nodes").transpose(..., nodes)
        for name, radians in zip(("lon", "lat"), both, strict=False):
            file.add(name, radians * (180 / np.pi if abs(both).max() < 6.3 else 1))
    file.place("lon", "lat")
    if not file.has("lon", "lat"):
        reason = "FESOM keeps its positions in fesom.mesh.diag.nc. Send that as grid=FILE."
        file.refuse("horizontal", file.on(nodes) + file.on("elem"), reason)
        return
    corners = file.first("face_nodes", "elements")
    file.connect(nodes, corners, first=1)
    add_centres(file, "lon", "lat", corners, 1, "elem")
    for level in ("nz", "nz1"):
        file.mark(level, units="m", standard_name="depth")
    for dim, counts in ((nodes, "nlevels_nod2D"), ("elem", "nlevels")):
        for level, spare in (("nz", 0), ("nz1", 1)):
            if file.has(counts) and level in file.sizes:
                file.mask(wet_above(file, counts, level, spare), file.on(dim, level))
    if not file.has("nlevels_nod2D"):
        dry_where_zero(file, file.first("salt", "temp"), "nz1", file.on(nodes, "nz1"))
