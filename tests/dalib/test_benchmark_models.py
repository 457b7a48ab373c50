"""The models that DAPPER's benchmarks use, against its steps and against their own equations."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import quad, solve_ivp

from dalib import InputError
from dalib.models import read_model
from dalib.models.speedy import at_pressures, heights
from tests.support.experiments import run

RECORDED = {"kuramoto_sivashinsky": "ks", "lorenz05": "lorenz05", "lorenz96_two_scale": "two_scale"}


@pytest.mark.parametrize("name", RECORDED)
def test_the_steps_are_dappers(name, data):
    model, states = (
        read_model(name),
        np.load(data / "references" / "dapper_models.npz")[RECORDED[name]],
    )
    assert_allclose(model.step(states[:-1], 1), states[1:], rtol=0, atol=1e-13)
    assert_allclose(model.step(states[:1], 5), states[5:6], rtol=0, atol=1e-12)


def test_the_oceans_step_is_sakovs_to_the_accuracy_of_his_iterative_solver(data):
    before, after = np.load(data / "references" / "sakov_qg_step.npz")["psi"].reshape(2, -1)
    error = read_model("sakov_qg").step(before[None], 4)[0] - after
    assert np.abs(error).max() < 1e-5 * np.abs(after - before).max()


@pytest.mark.parametrize("name", [*RECORDED, "sakov_qg"])
def test_a_member_is_moved_alone_and_its_input_is_kept(name):
    model = read_model(name)
    states = model.random_states(10, np.random.default_rng(0))
    states[0, 200 % states.shape[1]] = np.nan
    given = states.copy()
    together = model.step(states, 2)
    assert_array_equal(states, given)
    assert_array_equal(together[1:], [model.step(state[None], 2)[0] for state in states[1:]])
    assert np.isfinite(together[1:]).all()


@pytest.mark.parametrize(("size", "length"), [(8, 8), (32, 22), (256, 60)])
def test_the_flame_front_follows_its_equation_at_other_sizes(size, length):
    model = read_model({"name": "kuramoto_sivashinsky", "size": size, "length": length, "dt": 1e-3})
    x, k = np.arange(size) * 2 * np.pi / size, np.arange(size // 2 + 1) * 2 * np.pi / length
    u, k[-1] = np.cos(x) + 0.5 * np.sin(2 * x), 0

    def slope(_, u):
        return np.fft.irfft((k**2 - k**4) * np.fft.rfft(u) - 0.5j * k * np.fft.rfft(u * u))

    exact = solve_ivp(slope, (0, 0.1), u, "DOP853", rtol=1e-11, atol=1e-11).y[:, -1]
    assert_allclose(model.step(u[None], 100)[0], exact, atol=1e-8)


@pytest.mark.parametrize("width", [1, 3, 4])
def test_model_three_without_smoothing_is_his_double_sum(width):
    model = read_model({"name": "lorenz05", "size": 30, "width": width, "smoothing": 1, "dt": 1e-6})
    z, near = np.random.default_rng(0).standard_normal(30), range(-(width // 2), width // 2 + 1)
    share = {i: (0.5 if 2 * abs(i) == width else 1) / width for i in near}
    bracket = sum(
        share[i] * share[j] * (
            np.roll(z, width - j + i) * np.roll(z, -width - j)
            - np.roll(z, 2 * width + i) * np.roll(z, width + j)
        )
        for i in near
        for j in near
    )  # fmt: skip
    assert_allclose((model.step(z[None], 1)[0] - z) / 1e-6, bracket - z + 15, atol=1e-3)


@pytest.mark.parametrize(
    "options",
    [{"name": "kuramoto_sivashinsky", "size": 100}, {"name": "lorenz05", "size": 100}],
    ids=str,
)
def test_a_size_that_does_not_fit_is_refused(options):
    with pytest.raises(InputError, match="size"):
        read_model(options)


def test_the_two_scales_are_localized_by_where_they_lie():
    letkf = {"method": "letkf", "inflation": {"prior": 1.1}, "localization": {"radius": 4}}
    observations = {"every_steps": 10, "variance": {"slow": 0.1}}
    setting = {"model": "lorenz96_two_scale", "cycles": 100, "initial_std": 0.1}
    (found,) = run(**setting, observations=observations, filters=[letkf])["runs"]
    assert found["variables"] == ["slow", "fast"]
    assert found["rmse_by_variable"][0] == pytest.approx(found["rmse_observed"])
    assert found["rmse_observed"] < 0.1**0.5


@pytest.mark.slow
def test_moving_tracks_bring_the_ocean_near_its_truth():
    letkf = {"method": "letkf", "inflation": {"posterior": 1.08}, "localization": {"radius": 36}}
    observations = {"every_steps": 4, "count": 300, "moving": True, "variance": 4}
    setting = {"model": "sakov_qg", "cycles": 20, "burn_in": 15, "initial_std": "climate"}
    filters = [letkf, {"method": "free_run"}]
    analysed, free = run(**setting, observations=observations, filters=filters)["runs"]
    assert analysed["rmse"] < 2 < 3 < free["rmse"]


@pytest.mark.parametrize("name", ["lorenz96", "kuramoto_sivashinsky"])
def test_a_spectrum_adds_up_to_the_error(name):
    model = read_model(name)
    wave = 3 * np.cos(2 * np.pi * 5 * np.arange(model.state_size) / model.state_size) + 1
    assert_allclose(model.spectrum(wave[None])[0, :7], [1, 0, 0, 0, 0, 4.5, 0], atol=1e-12)
    request = {"model": name, "pairs": 2, "sizes": [1e-3], "duration": 10, "interval": 1}
    (found,) = run(kind="error_growth", **request)["runs"]
    shown = np.searchsorted(found["curves"][0]["times"], found["spectra"]["times"])
    errors = np.array(found["curves"][0]["errors"])[shown]
    assert_allclose(np.sum(found["spectra"]["energy"], axis=1), errors**2, rtol=1e-9)


def test_the_spectrum_of_qg3_is_the_kinetic_energy_of_a_solid_rotation():
    model = read_model("qg3")
    psi = -10 * 6.371e6 * np.sin(np.radians(model.axes()[1]))  # 10 m/s at the equator
    energy = model.spectrum(np.broadcast_to(psi[:, None], model.grid_shape).reshape(1, -1))[0]
    assert_allclose(energy[:3], [0, 10**2 / 3, 0], atol=1e-9)


def test_heights_are_the_hydrostatic_integral_of_the_interpolated_temperature():
    sigma, t = np.array([0.1, 0.3, 0.6, 0.95]), np.array([210.0, 235, 265, 288])
    surface, pressures = np.array([1e5, 7e4]), np.array([5e3, 2e4, 5e4, 9.7e4])
    given = np.tile(t[:, None], 2), sigma, surface[None], pressures
    depths = np.log(pressures[:, None] / surface)
    assert_allclose(at_pressures(*given), np.interp(depths, np.log(sigma), t))
    integral = np.vectorize(lambda top: quad(np.interp, top, 0, (np.log(sigma), t), limit=200)[0])
    assert_allclose(heights(*given), 287.05 / 9.80665 * integral(depths), rtol=1e-7)
