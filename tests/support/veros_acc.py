"""Veros in its ACC set-up. This runs in .venv-veros, and knows nothing of assimd.

veros_acc.py start SEED RESTART...     spin up, write the snapshot, and perturb each restart file
veros_acc.py advance DAYS RESTART...   restart from each file, and put the next one in its place
"""

import multiprocessing
import sys

import numpy as np
from scipy.ndimage import gaussian_filter
from veros import restart
from veros.core.numerics import calc_initial_conditions
from veros.setups.acc import ACCSetup

DAY = 86400


def change(settings, **values):
    with settings.unlock():
        settings.update(values)


def perturb(model, path, seed):
    """Add two smooth fields to the temperature, of which one reaches deeper than the other."""
    vs, rng = model.state.variables, np.random.default_rng(seed)
    noise = gaussian_filter(rng.standard_normal((30, 46, 2)), (4, 4, 0), mode="wrap")
    profiles = np.array([0.5 * np.exp(vs.zt / 1000), 0.2 * np.exp(vs.zt / 200)])
    warmth = np.pad(noise / noise.std() @ profiles, ((2, 2), (0, 0), (0, 0)), "wrap")
    with vs.unlock():
        vs.temp = vs.temp + (warmth * vs.maskT)[..., None]
    calc_initial_conditions(model.state)
    change(model.state.settings, restart_output_filename=path)
    restart.write_restart(model.state, force=True)


def advance(model, path, days):
    names = {"restart_input_filename": path, "restart_output_filename": path}
    change(model.state.settings, runlen=days * DAY, **names)
    restart.read_restart(model.state)
    model.run()


def in_a_copy(function, *arguments):
    """The set-up is then made once, and no member sees anything of another."""
    process = multiprocessing.get_context("fork").Process(target=function, args=arguments)
    process.start()
    process.join()
    assert process.exitcode == 0


def main(command, number, *paths):
    model = ACCSetup(override={"runlen": 10 * DAY, "restart_output_filename": None})
    model.setup()
    if command == "start":
        model.run()
    for position, path in enumerate(paths):
        if command == "start":
            in_a_copy(perturb, model, path, [int(number), position])
        else:
            in_a_copy(advance, model, path, int(number))


if __name__ == "__main__":
    main(*sys.argv[1:])
