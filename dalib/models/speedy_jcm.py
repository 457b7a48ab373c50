"""SPEEDY through the package jcm."""

import fcntl
import functools
import os
import warnings
from collections.abc import Mapping
from importlib import metadata, resources
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jcm.forcing import ForcingData
from jcm.model import Model as Jcm
from jcm.physics.speedy.speedy_coords import get_speedy_coords
from jcm.terrain import TerrainData

from dalib.core.types import Array, Floats
from dalib.models.base import Model, ModelRun

_SEPTEMBER, _DECEMBER, _NEW_YEAR = 0, 91, 122  # days from the start
_DAYS_APART, _STATES_PER_WINTER = 5, 14
_SURFACE_PRESSURE = 1e5  # Pa, by which jcm normalises


class Atmosphere:
    """A member is a pair: the spectral state, and what the physics carries from step to step."""

    def __init__(self, winter_states: int) -> None:
        self._winter_states = winter_states
        grid = get_speedy_coords(layers=7, spectral_truncation=31)
        data = resources.files("jcm") / "data/bc/t30/clim"
        with warnings.catch_warnings(action="ignore", category=FutureWarning):
            terrain = TerrainData.from_file(data / "terrain.nc", coords=grid)
            self._forcing = ForcingData.from_file(data / "forcing.nc", coords=grid)
        self._jcm = Jcm(coords=grid, terrain=terrain, start_time="1981-09-01")
        self._at_rest = self._jcm.bootstrap_state()
        self._to_grid = jax.jit(self._jcm.dycore.to_physics_state)
        self.structure = jax.tree.structure(self._at_rest)
        self._library = self._load_library()
        self.library_states = np.array([self.on_grid(member) for member in self._library])

    def one_day(self, member: Any, day: int) -> Any:
        import jax_datetime

        elapsed = jax_datetime.Timedelta(days=jnp.int32(day), seconds=jnp.int32(0))
        # Jcm.run would set the calendar back to the start.
        run, _ = self._jcm.run_from_state_with_carry(
            member[0],
            self._forcing,
            save_interval=1.0,
            total_time=1.0,
            initial_physics_state=member[1],
            initial_time=self._jcm.start_time + elapsed,
            initial_step=jnp.int32(48 * day),
        )
        return run.dynamics, run.physics

    def on_grid(self, member: Any) -> Floats:
        grid = self._to_grid(member[0])
        surface = grid.normalized_surface_pressure[None] * _SURFACE_PRESSURE
        fields = [grid.u_wind, grid.v_wind, grid.temperature, grid.specific_humidity, surface]
        return np.concatenate(fields).transpose(0, 2, 1).astype(np.float64).ravel()

    def moved(self, member: Any, old: Floats, new: Floats) -> Any:
        """Add new - old as an increment, since winds do not survive the way from grid to spectral."""
        template = self._to_grid(member[0])

        def spectral(state: Floats) -> Any:
            layers = jnp.asarray(state.reshape(29, 48, 96).transpose(0, 2, 1), jnp.float32)
            names = ("u_wind", "v_wind", "temperature", "specific_humidity")
            grid = template.replace(
                **{name: layers[7 * i : 7 * i + 7] for i, name in enumerate(names)},
                normalized_surface_pressure=layers[28] / _SURFACE_PRESSURE,
            )
            return self._jcm.dycore.initial_state(grid)

        waves = jax.tree.map(
            lambda now, a, b: now + (a - b), member[0], spectral(new), spectral(old)
        )
        return waves, member[1]

    def members(self, model: Model, states: Floats) -> ModelRun:
        scale, library = model.scoring().scale, self.library_states
        nearest = [int(np.square((library - x) * scale).sum(axis=1).argmin()) for x in states]
        members = _SpeedyRun(model, library[nearest], self, [self._library[i] for i in nearest])
        members.correct(states)
        return members

    def _spin_up(self) -> list[Any]:
        """Winter states some days apart, from one run whose calendar repeats, and last a 1 January."""
        member, states = self._at_rest, []
        for day in range(_SEPTEMBER, _DECEMBER):
            member = self.one_day(member, day)
        for count in range(self._winter_states):
            first = _DECEMBER + count % _STATES_PER_WINTER * _DAYS_APART
            for day in range(first, first + _DAYS_APART):
                member = self.one_day(member, day)
            states.append(member)
        for day in range(_DECEMBER, _NEW_YEAR):
            member = self.one_day(member, day)
        return [*states, member]

    def _load_library(self) -> list[Any]:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "assimd"
        folder.mkdir(parents=True, exist_ok=True)
        path = folder / f"speedy-winter-{metadata.version('jcm')}.npz"
        with path.with_suffix(".lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)  # one worker spins up, and the others wait for it
            if not path.exists():
                draft = path.with_suffix(".new.npz")
                np.savez_compressed(draft, **stacked(self._spin_up()))
                draft.replace(path)
        with np.load(path) as saved:
            return self.unstacked(dict(saved))

    def unstacked(self, saved: Mapping[str, Array]) -> list[Any]:
        leaves = [saved[f"leaf_{i}"] for i in range(self.structure.num_leaves)]
        rows = zip(*leaves, strict=True)
        return [jax.tree.unflatten(self.structure, map(jnp.asarray, row)) for row in rows]


def stacked(members: list[Any]) -> dict[str, Any]:
    leaves = zip(*map(jax.tree.leaves, members), strict=True)
    return {f"leaf_{i}": np.array(leaf) for i, leaf in enumerate(leaves)}


class _SpeedyRun(ModelRun):
    def __init__(self, model: Model, states: Floats, air: Atmosphere, members: list[Any]) -> None:
        super().__init__(model, states)
        self._air, self._members, self._day = air, members, _NEW_YEAR

    def advance(self, steps: int, rng: np.random.Generator, last_noise: bool = True) -> None:
        for day in range(self._day, self._day + steps):
            self._members = [self._air.one_day(member, day) for member in self._members]
        self._day += steps
        self.states = np.array([self._air.on_grid(member) for member in self._members])

    def correct(self, analysis: Floats) -> None:
        """The states are then those of the waves that the model keeps."""
        moves = zip(self._members, self.states, analysis, strict=True)
        self._members = [
            m if (old == new).all() else self._air.moved(m, old, new) for m, old, new in moves
        ]
        self.states = np.array([self._air.on_grid(member) for member in self._members])

    def saved(self) -> dict[str, Array]:
        return {"states": self.states, "day": np.array(self._day), **stacked(self._members)}

    def restore(self, saved: Mapping[str, Array]) -> None:
        self.states, self._day = saved["states"], int(saved["day"])
        self._members = self._air.unstacked(saved)


@functools.cache
def atmosphere(winter_states: int) -> Atmosphere:
    return Atmosphere(winter_states)
