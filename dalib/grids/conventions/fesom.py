"""FESOM 2's output and restart files, whose positions are in `fesom.mesh.diag.nc`."""

import numpy as np

from dalib.grids.conventions.sea import (
    dry_where_zero,
    follow_alike,
    name_water,
    stretch_layers,
    wet_above,
)
from dalib.grids.reading.horizontal import add_centres
from dalib.grids.reading.model_file import ModelFile


def _is_restart(file: ModelFile) -> bool:
    """Each variable has a file of its own, or in older versions all are in one (io_restart.F90)."""
    has_marks = file.has_dim("nz_1") or bool(file.first("iter", "hbar", "hice"))
    return file.has_dim("node|elem") and has_marks


def recognises(file: ModelFile) -> bool:
    return "FESOM_model" in file.attrs or "nod2" in file.sizes or _is_restart(file)


def _stretch_layers(file: ModelFile, dim: str) -> None:
    """The file does not say which layers move with the surface. They are those that members differ in."""
    members = file.each_member("hnode")
    differs = (first := next(members)) != first
    for member in members:
        differs |= member != first
    file.add("moving hnode", differs.astype(np.int8))
    stretch_layers(file, "hnode", "ssh", dim, "moving hnode")


def _restart(file: ModelFile, layers: str) -> None:
    if file.sizes.get("time", 1) > 1:  # of which read_netcdf_restarts reads the last
        file.select("time", file.sizes["time"] - 1)
    file.restart.analyse("temp", "salt", "u", "v", "ssh", "area", "hice", "hsnow")
    for name in ("temp", "salt"):  # the earlier levels of the Adams-Bashforth step
        follow_alike(file, name, f"{name}_M1", f"{name}_M2", f"{name}_AB")
    follow_alike(file, "ssh", "hbar")
    if file.has("hnode", "ssh"):
        _stretch_layers(file, layers)
        file.restart.follow("hnode_new", lambda thickness: thickness, "hnode")
    # Beyond these, check_blowup (write_step_info.F90) stops the model.
    file.restart.limit("temp", lower=-5, upper=60)
    file.restart.limit("salt", lower=3, upper=45)
    file.restart.limit("hice", "hsnow")
    file.mark("area", standard_name="sea_ice_area_fraction", units="1")  # which is labelled %
    file.mark("ssh", standard_name="sea_surface_height_above_geoid")


def _levels(file: ModelFile, nodes: str, layers: str) -> None:
    for dim, source in (("nz", file.first("nz", "zbar")), (layers, file.first("nz1", "Z"))):
        if source and not file.has(dim) and file.variables[source].dims == (dim,):
            file.add(dim, abs(file.values(source)))
        file.mark(dim, units="m", standard_name="depth", axis="Z")
    for dim, suffix in ((nodes, "_nod2D"), ("elem", "")):
        for level, spare in (("nz", 0), (layers, 1)):
            if file.has(counts := f"nlevels{suffix}") and level in file.sizes:
                wet = wet_above(file, counts, level, spare)
                if file.has(tops := f"ulevels{suffix}"):  # under an ice shelf
                    wet = file.formula(np.greater, wet, wet_above(file, tops, level, 1))
                file.mask(wet, file.on(dim, level))
    if not file.has("nlevels_nod2D"):
        dry_where_zero(file, file.first("salt", "temp"), layers, file.on(nodes, layers))


def explain(file: ModelFile) -> None:
    nodes = next((dim for dim in ("nod2", "node", "nod_n") if dim in file.sizes), "nod2")
    layers = "nz_1" if "nz_1" in file.sizes else "nz1"
    name_water(file, "temp", "salt", is_teos10=False)
    _levels(file, nodes, layers)
    if _is_restart(file):
        _restart(file, layers)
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
    for dim, name in ((nodes, "nod_area"), ("elem", "elem_area")):
        if name in file.on(dim):  # a node has an area on each level
            areas = file.values(name)
            file.add(f"largest {name}", areas.max([other for other in areas.dims if other != dim]))
            file.weigh(f"largest {name}", file.on(dim))
