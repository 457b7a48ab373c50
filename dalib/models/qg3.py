"""The three-level quasi-geostrophic model of Marshall and Molteni (1993), at T21.

On each level dq/dt = -J(psi, q) - D + S, with potential vorticity q = (del^2 - coupling) psi + f,
where f also holds the orography on the lowest level. D is thermal relaxation between the levels,
Ekman drag on the lowest, and del^8 diffusion. Lengths are in Earth radii, and times in days.
"""

import functools
from importlib import resources
from typing import ClassVar, Literal

import numpy as np
from pydantic import Field
from scipy.special import assoc_legendre_p

from dalib.core.types import Floats
from dalib.models.base import ModelClimate
from dalib.models.globe import Globe, Layer

_RADIUS, _DAY = 6.371e6, 86400.0
_ROTATION = 7.292e-5 * _DAY
_TO_SI = _RADIUS**2 / _DAY  # of the streamfunction
_UPPER, _LOWER = (_RADIUS / 7e5) ** 2, (_RADIUS / 4.5e5) ** 2  # from the Rossby radii
_COUPLING = np.array(
    [[_UPPER, -_UPPER, 0], [-_UPPER, _UPPER + _LOWER, -_LOWER], [0, -_LOWER, _LOWER]]
)
_THERMAL_DAYS, _EKMAN_DAYS = 25.0, 3.0
_MEMBERS_AT_ONCE = 4  # so that the grids stay in the cache


class Harmonics:
    """Transforms between spherical harmonics and a Gaussian grid, for the unit sphere.

    Coefficients have axes (m, part, field, l): part 0 goes with cos(m lon), part 1 with sin(m lon).
    Grids have axes (lon, field, lat). In that order every transform is two plain matrix products.
    """

    def __init__(self, truncation: int, latitudes: int) -> None:
        self.mu, self.weights = np.polynomial.legendre.leggauss(latitudes)  # mu is sin(latitude)
        self.lon = np.arange(2 * latitudes) * np.pi / latitudes
        self.degree = waves = np.arange(truncation + 1)
        degree, order = waves[:, None], waves[:, None, None]
        P, slope = assoc_legendre_p(degree, order, self.mu, norm=True, diff_n=1)
        self._P, self._slope = np.ascontiguousarray(P), np.ascontiguousarray(slope)  # (m, l, lat)
        self._projection = np.ascontiguousarray((P * self.weights).mT)
        self._by_parts = np.ascontiguousarray((slope * self.weights).mT)

        angle, norm = np.outer(self.lon, waves), np.where(waves, 2**0.5, 1.0)
        fourier = np.stack([np.cos(angle), np.sin(angle)], -1) * norm[:, None]
        turned = np.stack([-np.sin(angle), np.cos(angle)], -1) * (norm * waves)[:, None]
        self._waves, self._turned = fourier.reshape(len(angle), -1), turned.reshape(len(angle), -1)

    def _synthesise(self, coefficients: Floats, legendre: Floats, fourier: Floats) -> Floats:
        m, _, fields, degrees = coefficients.shape
        rings = coefficients.reshape(m, 2 * fields, degrees) @ legendre
        return (fourier @ rings.reshape(2 * m, -1)).reshape(len(fourier), fields, -1)

    def _analyse(self, grid: Floats, legendre: Floats, fourier: Floats) -> Floats:
        count, fields, latitudes = grid.shape
        rings = (fourier.T / count) @ grid.reshape(count, -1)
        coefficients = rings.reshape(-1, 2 * fields, latitudes) @ legendre
        return coefficients.reshape(-1, 2, fields, len(self.degree))

    def to_grid(self, coefficients: Floats) -> Floats:
        return self._synthesise(coefficients, self._P, self._waves)

    def to_spectral(self, grid: Floats) -> Floats:
        return self._analyse(grid, self._projection, self._waves)

    def gradient(self, coefficients: Floats) -> tuple[Floats, Floats]:
        """The derivatives by longitude and by mu, on the grid."""
        by_lon = self._synthesise(coefficients, self._P, self._turned)
        return by_lon, self._synthesise(coefficients, self._slope, self._waves)

    def divergence(self, along_lon: Floats, along_mu: Floats) -> Floats:
        """The coefficients of d(along_lon)/dlon + d(along_mu)/dmu; along_mu vanishes at the poles."""
        zonal = self._analyse(along_lon, self._projection, self._turned)
        return -zonal - self._analyse(along_mu, self._by_parts, self._waves)


class Dynamics:
    """Coefficients have axes (m, part, level, member, l)."""

    def __init__(self) -> None:
        self.sphere = sphere = Harmonics(21, 32)
        with (resources.files("dalib.models") / "data" / "qg3.npz").open("rb") as file:
            data = {name: values.astype(np.float64) for name, values in np.load(file).items()}
        self.laplacian = -sphere.degree * (sphere.degree + 1.0)
        operator = self.laplacian[:, None, None] * np.eye(3) - _COUPLING
        self._inverse = np.linalg.pinv(operator).transpose(1, 2, 0)
        height, land = data["orography"].T, data["land"].T
        relief = np.stack([np.ones_like(height), np.ones_like(height), 1 + height / 9000], axis=1)
        self.planetary = sphere.to_spectral(2 * _ROTATION * sphere.mu * relief)[:, :, :, None]
        forcing = np.ascontiguousarray(data["forcing"].transpose(2, 0, 1))
        self.forcing = sphere.to_spectral(forcing)[:, :, :, None] * _DAY**2
        roughness = 1 + land / 2 + (1 - np.exp(-np.maximum(height, 0) / 1000)) / 2
        drag = roughness[:, None] / _EKMAN_DAYS
        self._drag = drag / (1 - sphere.mu**2), drag * (1 - sphere.mu**2)

    def streamfunction(self, q: Floats) -> Floats:
        """Invert the potential vorticity less its planetary part."""
        return sum(self._inverse[:, j, None] * q[:, :, j, None] for j in range(3))  # type: ignore[return-value]

    def vorticity(self, psi: Floats) -> Floats:
        return self.laplacian * psi - _coupled(psi)

    def tendency(self, q: Floats, forced: bool, diffusion_days: float) -> Floats:
        sphere, psi, members = self.sphere, self.streamfunction(q), q.shape[3]
        flat = (*q.shape[:2], 3 * members, -1)
        psi_lon, psi_mu = sphere.gradient(psi.reshape(flat))
        total = sphere.to_grid((q + self.planetary).reshape(flat))
        # As fluxes, J(psi, q) = d(q psi_lon)/dmu - d(q psi_mu)/dlon, and the drag joins them.
        along_lon, along_mu = total * psi_mu, total * psi_lon
        if forced:
            along_lon[:, -members:] -= self._drag[0] * psi_lon[:, -members:]
            along_mu[:, -members:] += self._drag[1] * psi_mu[:, -members:]
        change = sphere.divergence(along_lon, np.negative(along_mu, out=along_mu)).reshape(q.shape)
        if forced:
            diffusion = (self.laplacian / self.laplacian[-1]) ** 4 / diffusion_days
            change += self.forcing + _coupled(psi) / _THERMAL_DAYS - diffusion * q
            change[..., 0] = 0  # the global mean moves no air
        return change

    def from_states(self, states: Floats) -> Floats:
        grid = states.reshape(len(states), 3, 32, 64).transpose(3, 1, 0, 2).reshape(64, -1, 32)
        psi = self.sphere.to_spectral(grid / _TO_SI).reshape(22, 2, 3, len(states), 22)
        psi[..., 0] = 0
        return psi

    def to_states(self, psi: Floats) -> Floats:
        grid = self.sphere.to_grid(psi.reshape(22, 2, -1, 22)).reshape(64, 3, -1, 32)
        return grid.transpose(2, 1, 3, 0).reshape(psi.shape[3], -1) * _TO_SI


def _coupled(psi: Floats) -> Floats:
    return (_COUPLING @ psi.reshape(*psi.shape[:3], -1)).reshape(psi.shape)


@functools.cache
def dynamics() -> Dynamics:
    return Dynamics()


class QG3(Globe):
    """Marshall and Molteni's quasi-geostrophic winter atmosphere at T21. Time is in days.

    The state is the streamfunction at 200, 500 and 800 hPa on 32 x 64 points, in m2/s.
    """

    name: Literal["qg3"] = "qg3"
    dt: float = Field(1 / 16, ge=1e-4, le=0.125)

    diffusion_days: float = Field(2.0, ge=0.05)
    """The time in which the shortest waves are damped."""

    forced: bool = True
    """Without forcing and damping, the model conserves energy and enstrophy."""

    layers = tuple(
        Layer("psi", i, f"psi {level} hPa", "m2/s", 1.0) for i, level in enumerate((200, 500, 800))
    )
    rows: ClassVar[int] = 32
    spin_up: ClassVar[float] = 100.0
    days_per_unit: ClassVar[float] = 1.0
    step_cost: ClassVar[float] = 40.0

    def step(self, states: Floats, steps: int) -> Floats:
        groups = np.split(states, range(_MEMBERS_AT_ONCE, len(states), _MEMBERS_AT_ONCE))
        return np.concatenate([self._integrate(group, steps) for group in groups])

    def _integrate(self, states: Floats, steps: int) -> Floats:
        core, dt = dynamics(), self.dt
        f = functools.partial(core.tendency, forced=self.forced, diffusion_days=self.diffusion_days)
        q = core.vorticity(core.from_states(states))
        for _ in range(steps):
            a = f(q)
            b = f(q + dt / 2 * a)
            c = f(q + dt / 2 * b)
            q = q + dt / 6 * (a + 2 * (b + c) + f(q + dt * c))
        return core.to_states(core.streamfunction(q))

    def representable(self, perturbations: Floats) -> Floats:
        return dynamics().to_states(dynamics().from_states(perturbations))

    def spectrum(self, errors: Floats) -> Floats:
        """Kinetic energy by total wavenumber, as a mean over the levels."""
        core = dynamics()
        squares = np.square(core.from_states(errors) * (_TO_SI / _RADIUS)).sum(axis=(0, 1))
        return -core.laplacian * squares.mean(axis=0) / 4

    def random_states(self, count: int, rng: np.random.Generator) -> Floats:
        return self.representable(1e6 * rng.standard_normal((count, self.state_size)))

    def measure_climate(self) -> ModelClimate:
        return self._sampled_climate(runs=4, times=30, steps_apart=round(5 / self.dt))
