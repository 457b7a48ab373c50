"""How the variables that MPAS stores beside its state follow from that state.

The atmosphere's are those of atm_init_coupled_diagnostics in mpas_atm_time_integration.F. The model
calls that at a restart only with config_do_DAcycling, and otherwise reads them from the file.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from dalib.formats.moisture import VAPOUR_FACTOR
from dalib.grids.conventions.mpas_mesh import INTERFACES, LAYERS, beside_edges

_GAS_CONSTANT, _REFERENCE = 287.0, 1e5  # J/kg/K and Pa, with cp at 7/2 of the first

Equations = dict[str, tuple[Callable[..., Any], str]]  # by variable, with the function's arguments


def _theta_m(theta: Any, qv: Any) -> Any:
    return theta * (1 + VAPOUR_FACTOR * qv)


def _exner(rho: Any, theta: Any, qv: Any) -> Any:
    return (_GAS_CONSTANT * rho * _theta_m(theta, qv) / _REFERENCE) ** 0.4


def _ru(u: Any, rho_zz: Any, cells: Any) -> Any:
    return u * beside_edges(rho_zz, cells).mean(cells.dims[-1])


def _rw(third_order: float, w: Any, u: Any, rho_zz: Any, cells: Any, *metrics: Any) -> Any:
    """Return the flux through the interfaces, which slope. It is NaN at the ground and the top."""
    zz, fzm, fzp, zb, zb3 = metrics

    def on_interfaces(values: xr.Variable) -> xr.Variable:
        between = (fzm * values + fzp * values.shift({LAYERS: 1})).pad({LAYERS: (0, 1)})
        return xr.Variable([INTERFACES if d == LAYERS else d for d in between.dims], between.data)

    flux, outwards = on_interfaces(_ru(u, rho_zz, cells)), xr.Variable(cells.dims[-1], [1, -1])
    by_edge = outwards * flux * (zb + np.sign(flux) * third_order * zb3)
    by_edge = by_edge.transpose(*cells.dims, ...)
    by_cell = np.zeros((w.sizes["nCells"] + 2, *by_edge.shape[2:]))  # the ends are beyond the mesh
    np.add.at(by_cell, cells.values.astype(int), by_edge.values)
    along_slopes = xr.Variable(("nCells", *by_edge.dims[2:]), by_cell[1:-1])
    return (w * on_interfaces(rho_zz) - along_slopes) * on_interfaces(zz)


def of_atmosphere(attrs: dict[str, Any]) -> Equations:
    """Return the equations, without the base state. Each may use those before it."""
    third_order = float(attrs.get("config_coef_3rd_order", 0.25))
    return {
        "theta_m": (_theta_m, "theta qv"),
        "rho_zz": (np.divide, "rho zz"),
        "rho_p": (np.positive, "rho_zz"),
        "rtheta_p": (np.multiply, "rho_zz theta_m"),
        "exner": (_exner, "rho theta qv"),
        "pressure_p": (lambda *state: _REFERENCE * _exner(*state) ** 3.5, "rho theta qv"),
        "ru": (_ru, "u rho_zz cellsOnEdge"),
        "rw": (partial(_rw, third_order), "w u rho_zz cellsOnEdge zz fzm fzp zb zb3"),
    }


def _in_water(h: xr.Variable, levels: xr.Variable) -> xr.Variable:
    return h.where(xr.Variable(LAYERS, np.arange(h.sizes[LAYERS])) < levels)


def _barotropic(u: Any, h: Any, levels: Any, cells: Any) -> Any:
    """A restart reads what ocn_time_integration_split_init computes only at a first start."""
    h = beside_edges(_in_water(h, levels), cells).mean(cells.dims[-1], skipna=False)
    return (u * h).sum(LAYERS) / h.sum(LAYERS)


OF_OCEAN: Equations = {
    "ssh": (lambda h, levels: _in_water(h, levels).sum(LAYERS), "layerThickness maxLevelCell"),
    "normalBarotropicVelocity": (
        _barotropic,
        "normalVelocity layerThickness maxLevelCell cellsOnEdge",
    ),
}
