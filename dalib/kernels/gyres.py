"""Sakov's quasi-geostrophic ocean, one member at a time. Fields are (y, x), and zero at the coast."""

import numpy as np

from dalib.core.types import Floats
from dalib.kernels.compiler import helper, inner, kernel


@inner
def _laplacian(a: Floats, out: Floats) -> None:
    n = len(a) - 1
    for y in range(1, n):
        south, here, north, row = a[y - 1], a[y], a[y + 1], out[y]
        for x in range(n - 1):
            around = south[x + 1] + north[x + 1] + here[x] + here[x + 2]
            row[x + 1] = (around - 4 * here[x + 1]) * (n * n)


@helper
def _invert(q: Floats, psi: Floats, sines: Floats, pivots: Floats, work: Floats) -> None:
    """Solves (del^2 - F) psi = q exactly: by sines along x, and elimination along y.

    Sines that are even about the middle need only the sum of the two halves, and the others only
    their difference. That halves the products.
    """
    n, half = len(q) - 1, len(q) // 2
    even, odd, waves = work[0], work[1], work[2]
    for y in range(n - 1):
        row = q[y + 1]
        for x in range(half):
            mirrored = row[np.uint64(n - 1 - x)]
            even[y, x], odd[y, x] = row[x + 1] + mirrored, row[x + 1] - mirrored
        even[y, half - 1] *= 0.5
    for part in range(2):
        np.dot(work[part], sines[part], waves)
        pivot = pivots[part]
        for y in range(1, n - 1):
            wave, before, factor = waves[y], waves[y - 1], pivot[y - 1]
            for x in range(half):
                wave[x] -= before[x] * factor[x]
        for x in range(half):
            waves[n - 2, x] *= pivot[n - 2, x]
        for y in range(n - 3, -1, -1):
            wave, after, factor = waves[y], waves[y + 1], pivot[y]
            for x in range(half):
                wave[x] = (wave[x] - after[x]) * factor[x]
        np.dot(waves, sines[part].T, work[part])
    for y in range(n - 1):
        row = psi[y + 1]
        for x in range(half):
            row[np.uint64(n - 1 - x)] = (even[y, x] - odd[y, x]) * (1 / n**2)
        for x in range(half):
            row[x + 1] = (even[y, x] + odd[y, x]) * (1 / n**2)


@inner
def _tendency(psi: Floats, q: Floats, epsilon: float, viscosity: float, work: Floats) -> None:
    """Put dq/dt into work[0], with Arakawa's Jacobian."""
    n, out = len(q) - 1, work[0]
    _laplacian(psi, out)
    _laplacian(out, work[1])
    _laplacian(work[1], out)
    for y in range(1, n):
        wind, row = -2 * np.pi * np.sin(2 * np.pi * y / n), out[y]
        ps, p, pn, qs, qh, qn = psi[y - 1], psi[y], psi[y + 1], q[y - 1], q[y], q[y + 1]
        for w in range(n - 1):
            x, e = w + 1, w + 2
            jacobian = (
                (p[e] + pn[e] - p[w] - pn[w]) * qn[x]
                - (p[e] + ps[e] - p[w] - ps[w]) * qs[x]
                - (pn[x] + pn[e] - ps[x] - ps[e]) * qh[e]
                + (pn[x] + pn[w] - ps[x] - ps[w]) * qh[w]
                + (p[e] - pn[x]) * qn[e]
                + (pn[x] - p[w]) * qn[w]
                + (p[w] - ps[x]) * qs[w]
                + (ps[x] - p[e]) * qs[e]
            )
            drift = (p[e] - p[w]) * (n / 2)
            row[x] = wind - drift - epsilon * n * n / 12 * jacobian - viscosity * row[x]


@kernel
def integrate(
    states: Floats, parameters: Floats, sines: Floats, pivots: Floats, dt: float, steps: int
) -> Floats:
    """RK4 on the potential vorticity, for stream functions (k, y, x)."""
    (froude, epsilon, viscosity), size = parameters, states.shape[1]
    advanced, halves = np.zeros_like(states), np.empty((3, size - 2, size // 2))
    fields = np.zeros((5, size, size))
    flat = fields.reshape(5, -1)
    slope, q, stage, total = flat[0], flat[2], flat[3], flat[4]
    for member in range(len(states)):
        psi = advanced[member]
        for y in range(1, size - 1):
            for x in range(1, size - 1):
                psi[y, x] = states[member, y, x]
        _laplacian(psi, fields[3])
        for j, value in enumerate(psi.flat):
            stage[j] -= froude * value
        for _ in range(steps):
            for j in range(len(q)):
                q[j] = total[j] = stage[j]
            for weight, ahead in ((1 / 6, 0.5), (1 / 3, 0.5), (1 / 3, 1.0), (1 / 6, 0.0)):
                _tendency(psi, fields[3], epsilon, viscosity, fields)
                for j in range(len(q)):
                    total[j] += weight * dt * slope[j]
                    stage[j] = q[j] + ahead * dt * slope[j] if ahead else total[j]
                _invert(fields[3], psi, sines, pivots, halves)
    return advanced
