"""A filter that tunes itself as it cycles: the system of each cycle, under its radii and errors."""

import json
from dataclasses import asdict, replace

import numpy as np

from dalib.analysis.error_scales import ErrorScales
from dalib.analysis.observe import Background
from dalib.analysis.options import FilterOptions
from dalib.analysis.problem import CyclingState, FlatMembers
from dalib.analysis.system import System
from dalib.analysis.tuning.choice import as_chosen
from dalib.analysis.tuning.radius import choose_radii
from dalib.analysis.tuning.series import with_first_factor
from dalib.core.report import RadiusChoice
from dalib.core.types import Array, Floats
from dalib.localization.geometry import RADII
from dalib.observations.network import Network
from dalib.observations.table import Observations

# A choice costs as much as many cycles of a small model. So after the first, it is made only so often.
_FIRST_CYCLES, CHOOSES_EVERY = 30, 5


class TunedFilter:
    """With nothing left to `auto`, its `system` stays the same."""

    def __init__(self, options: FilterOptions, network: Network, threads: int) -> None:
        self._options, self._network, self._threads = options, network, threads
        self._radii: RadiusChoice | None = None
        self._scales = ErrorScales() if options.obs_error_scale else None
        self._cycles = 0
        self.system = self._system().checked()

    def _system(self) -> System:
        network, positions = self._network, self._network.positions
        if self._scales is not None:
            network = replace(
                network, error=self._scales.applied(network.error, positions.variables)
            )
        options = as_chosen(self._options, positions, self._radii)
        return System(options, network, self._threads, in_experiment=True)

    def for_cycle(
        self, members: Floats, values: Floats, obs_ensemble: Floats | None, state: CyclingState
    ) -> tuple[System, CyclingState]:
        """Return the system for this background, and the cycling state with what has been learnt."""
        is_due = self._cycles < _FIRST_CYCLES or self._cycles % CHOOSES_EVERY == 0
        self._cycles += 1
        if self._options.chooses_radii or self._scales is not None:
            state = replace(state, localization=self._radii, error_scales=self._scales)
        if self._options.chooses_radii and is_due:
            state = with_first_factor(state, self._options, len(members))
            background = Background(
                self.system.unlocalized, FlatMembers(members), log_weights=state.log_weights
            )
            table = Observations.of(values, self.system.network.error)
            self._radii = choose_radii(self._options, background, obs_ensemble, table, state)
            self.system = self._system()
        return self.system, state

    def take(self, state: CyclingState) -> None:
        """Take over the factors on R that a cycle has learnt."""
        if state.error_scales is not self._scales:
            self._scales = state.error_scales
            self.system = self._system()

    def figures(self) -> dict[str, float]:
        """What it has chosen and learnt. A radius with no limit is left out."""
        figures: dict[str, object] = {}
        if self._radii is not None:
            by_variable = self._radii.get("by_observation", {}).items()
            for suffix, radii in [("", self._radii), *((f"_{v}", own) for v, own in by_variable)]:
                figures |= {name + suffix: dict(radii)[name] for name in RADII}
        factors = self._scales.factors if self._scales else {}
        for name, factor in factors.items():
            figures["obs_error_scale" + f"_{name}" * (len(factors) > 1)] = factor
        return {name: value for name, value in figures.items() if isinstance(value, float)}

    def saved(self) -> Array | None:
        if self._radii is None and self._scales is None:
            return None
        return np.array(
            json.dumps([self._cycles, self._radii, self._scales and asdict(self._scales)])
        )

    def restore(self, saved: Array) -> None:
        self._cycles, self._radii, scales = json.loads(str(saved))
        self._scales = scales and ErrorScales(**scales)
        self.system = self._system()
