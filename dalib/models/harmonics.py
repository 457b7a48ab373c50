"""Spherical harmonics on a Gaussian grid."""

import numpy as np
from scipy.special import assoc_legendre_p

from dalib.core.types import Floats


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

    def kinetic_energy(self, u: Floats, v: Floats) -> Floats:
        """The mean of (u^2 + v^2) / 2 over the sphere by total wavenumber, as (field, l)."""
        cosine = np.sqrt(1 - self.mu**2)
        parts = self.divergence(u / cosine, v * cosine), self.divergence(v / cosine, -u * cosine)
        squares = np.square(parts).sum(axis=(0, 1, 2))  # of the divergence and the vorticity
        return squares / (4 * np.maximum(self.degree * (self.degree + 1), 1))
