"""The `localization` option."""

from typing import Annotated, Literal

from pydantic import Field

from dalib.core.options import Options

Length = Annotated[float, Field(gt=0)]


class Radii(Options):
    """Those of one observed variable. One that is absent is the general one."""

    radius: Length | None = None
    vertical_radius: Length | None = None


class Localization(Options):
    """Let each state value be analysed from the observations near it."""

    radius: Length
    """Where the weight reaches zero: index units, the units of the coordinates, or km on the sphere."""

    taper: Literal["gaspari_cohn", "boxcar", "linear", "gaussian"] = "gaspari_cohn"
    """The weight by distance. It multiplies the inverse of R. `boxcar` includes the radius itself."""

    geometry: Literal["grid", "cartesian", "sphere"] | None = None
    """By default `cartesian` when `state_coords` is given, and otherwise `grid`."""

    period: tuple[Length | None, ...] | Length | None = None
    """For each axis, the distance after which it wraps, or null. One number serves all axes."""

    vertical_radius: Length | None = None
    """A second taper over the last coordinate, in its units."""

    time_radius: Length | None = None
    """A further taper over `obs_time`, in its units."""

    max_obs: int | None = Field(None, ge=1, le=2**62)
    """Use at most this many observations at a point: those of the largest weight."""

    stride: int = Field(1, ge=1, le=1000)
    """Find the weights at every n-th column each way, and interpolate them between those."""

    variables: dict[str, tuple[str, ...]] | None = None
    """For an observed variable, the state variables that it may update. Others update all."""

    by_observation: dict[str, Radii] | None = None
    """For an observed variable, its own radii. The array `obs_radius` gives one to each observation."""

    @property
    def is_vertical(self) -> bool:
        others = (own.vertical_radius for own in (self.by_observation or {}).values())
        return bool(self.vertical_radius) or any(others)
