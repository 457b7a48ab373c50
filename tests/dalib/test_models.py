import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from dalib.models import read_model
from dalib.models.qg3 import Harmonics, dynamics

EQUATIONS = {
    "lorenz63": lambda _, x: [
        10 * (x[1] - x[0]),
        x[0] * (28 - x[2]) - x[1],
        x[0] * x[1] - 8 / 3 * x[2],
    ],
    "lorenz96": lambda _, x: (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 8,
}


@pytest.mark.parametrize("name", EQUATIONS)
@pytest.mark.parametrize(("integrator", "order"), [("rk4", 4), ("implicit_midpoint", 2)])
def test_lorenz_models_converge_at_their_order(name, integrator, order):
    states = read_model(name).settled_states(11, np.random.default_rng(0))
    exact = [
        solve_ivp(EQUATIONS[name], (0, 0.2), x, "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]
        for x in states
    ]
    errors = [
        np.abs(
            read_model({"name": name, "dt": 0.2 / n, "integrator": integrator}).step(states, n)
            - exact
        ).max()
        for n in (80, 160)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.2)


@pytest.mark.parametrize(
    "options",
    [
        *(
            {"name": name, "integrator": way}
            for name in EQUATIONS
            for way in ("rk4", "implicit_midpoint")
        ),
        "oscillators",
        {"name": "double_well", "size": 2},
    ],
    ids=str,
)
def test_tangents_match_differences_and_adjoints_pass_the_dot_product_test(options):
    model, rng = read_model(options), np.random.default_rng(0)
    (x,), (u, v) = model.settled_states(1, rng), rng.standard_normal((2, 5, model.state_size))
    assert_allclose(
        model.tangent(x, u),
        (model.step(x + 1e-5 * u, 1) - model.step(x - 1e-5 * u, 1)) / 2e-5,
        atol=1e-6,
    )
    assert_allclose(model.tangent(x, u) @ v.T, u @ model.adjoint(x, v).T, atol=1e-12)


def test_lorenz96_has_its_published_climate():
    climate = read_model("lorenz96").climate()
    assert (climate.mean[0], climate.variance[0] ** 0.5) == pytest.approx((2.34, 3.63), abs=0.03)


def test_the_oscillators_step_equals_many_small_euler_steps():
    model, rng = (
        read_model({"name": "oscillators", "dt": 0.5, "coupling": 1.5, "gamma_y": 2, "omega_x": 3}),
        np.random.default_rng(0),
    )
    drift = np.array([[-1, -3, 0, -1.5], [3, -1, 1.5, 0], [0, 0, -2, -1], [0, 0, 1, -2]])
    step, mean, P = np.eye(4) + drift * 5e-5, np.ones(4), np.zeros((4, 4))
    for _ in range(10_000):
        mean, P = step @ mean, step @ P @ step.T + 5e-5 * np.eye(4)
    moved = model.advance(np.ones((200_000, 4)), 1, rng)
    assert_allclose(moved.mean(0), mean, atol=0.006)
    assert_allclose(np.cov(moved.T), P, atol=0.006)
    assert_allclose(drift @ model.stationary + model.stationary @ drift.T, -np.eye(4), atol=1e-12)


def test_spherical_harmonics_differentiate_a_known_field():
    sphere = Harmonics(21, 32)
    lon, mu = sphere.lon[:, None, None], sphere.mu
    field = mu * (1 - mu**2) * np.sin(2 * lon)
    coefficients = sphere.to_spectral(field)
    assert_allclose(sphere.to_grid(coefficients), field, atol=1e-13)
    assert_allclose(
        sphere.gradient(coefficients),
        [2 * mu * (1 - mu**2) * np.cos(2 * lon), (1 - 3 * mu**2) * np.sin(2 * lon)],
        atol=1e-11,
    )
    assert np.abs(np.delete(coefficients, 3, axis=-1)).max() < 1e-13


def test_qg3_conserves_energy_and_enstrophy_without_forcing_and_damping():
    core = dynamics()
    start = read_model("qg3").step(
        read_model("qg3").random_states(1, np.random.default_rng(0)), 500
    )

    def invariants(states):
        psi = core.from_states(states)
        q = core.vorticity(psi)
        return np.array([-(psi * q).sum(), *np.square(q + core.planetary).sum(axis=(0, 1, 3, 4))])

    end = read_model({"name": "qg3", "forced": False, "dt": 1 / 128}).step(start, 256)
    assert_allclose(invariants(end), invariants(start), rtol=1e-6)
    assert np.abs(end - start).max() > 0.2 * start.std()
    assert not np.allclose(
        invariants(read_model("qg3").step(start, 32)), invariants(start), rtol=1e-3
    )


def test_a_small_barotropic_wave_in_qg3_moves_west_at_rossbys_speed(monkeypatch):
    core = dynamics()
    flat = core.planetary.copy()
    flat[:, :, 2] = flat[:, :, 0]  # no mountains
    monkeypatch.setattr(core, "planetary", flat)
    psi = np.zeros((22, 2, 3, 1, 22))
    psi[3, 0, :, 0, 5] = 1e-4
    moved = core.from_states(
        read_model({"name": "qg3", "forced": False}).step(core.to_states(psi), 16)
    )
    phase = 2 * 7.292e-5 * 86400 * 3 / 30
    assert_allclose(
        moved[3, :, 0, 0, 5], 1e-4 * np.array([np.cos(phase), -np.sin(phase)]), rtol=1e-5
    )
