"""What models on a longitude-latitude grid share. A state is (field, latitude, longitude), flattened."""

from typing import Any, ClassVar, NamedTuple

import numpy as np

from dalib.core.types import Floats, Ints
from dalib.localization.geometry import Localization, Positions, Variables
from dalib.models.base import Model, Scoring


class Layer(NamedTuple):
    """One variable on one level."""

    variable: str
    level: int  # counts from the top; vertical_radius is in these
    name: str
    units: str
    scale: float  # a typical error, by which it is pooled with the others


class Globe(Model):
    """The `grid` geometry counts grid points, and `sphere` kilometres."""

    layers: ClassVar[tuple[Layer, ...]]
    pressure_layers: ClassVar[tuple[Layer, ...]] = ()  # that are scored too, if `layers` are others
    rows: ClassVar[int]  # Gaussian latitudes, from the south; there are twice as many longitudes
    scored_rows: ClassVar[slice] = slice(None)

    @property
    def grid_shape(self) -> tuple[int, int, int]:
        return len(self.layers), self.rows, 2 * self.rows

    @property
    def state_size(self) -> int:
        return int(np.prod(self.grid_shape))

    def axes(self) -> tuple[Floats, Floats, Floats]:
        """Longitudes, latitudes and the latitudes' areas."""
        mu, area = np.polynomial.legendre.leggauss(self.rows)
        return np.arange(2 * self.rows) * 180 / self.rows, np.degrees(np.arcsin(mu)), area

    def positions(self, localization: Localization | None) -> tuple[Positions, Localization | None]:
        layer, row, column = np.indices(self.grid_shape).reshape(3, -1)
        names = tuple(dict.fromkeys(entry.variable for entry in self.layers))
        labels = np.array([names.index(entry.variable) for entry in self.layers])
        variables, points = Variables(names, labels[layer]), None
        if localization is not None:
            axes: list[Any]
            if localization.geometry == "grid":
                axes, period = [column, row], localization.period or (2.0 * self.rows, None)
                geometry = {"geometry": "cartesian", "period": period}
            else:
                axes = [self.axes()[0][column], self.axes()[1][row]]
                geometry = {"geometry": localization.geometry or "sphere"}
            if localization.is_vertical:
                axes.append(np.array([entry.level for entry in self.layers])[layer])
            points = np.column_stack(axes).astype(np.float64)
            localization = localization.model_copy(update=geometry)
        return Positions((self.state_size,), points, variables=variables), localization

    def network(self, stride: int, offset: int, max_latitude: float | None) -> Ints:
        rows = np.flatnonzero(np.abs(self.axes()[1]) <= (max_latitude or 90))[offset::stride]
        return np.arange(self.state_size).reshape(self.grid_shape)[:, rows, offset::stride].ravel()

    def scoring(self) -> Scoring:
        layer, row, _ = np.indices(self.grid_shape).reshape(3, -1)
        area = np.zeros(self.rows)
        area[self.scored_rows] = self.axes()[2][self.scored_rows]
        scale = 1 / np.array([entry.scale for entry in self.layers])
        return Scoring([entry.name for entry in self.layers], layer, area[row], scale[layer])

    def on_pressure_levels(self, states: Floats) -> Floats:
        """Interpolate states (k, n) to an array (k, pressure layers, points)."""
        raise NotImplementedError

    def maps(self) -> dict[str, Any]:
        lon, lat, _ = self.axes()
        layers = {"layers": [entry._asdict() for entry in self.layers]}
        if self.pressure_layers:
            layers["pressure_layers"] = [entry._asdict() for entry in self.pressure_layers]
        return {"lon": lon, "lat": lat, **layers}
