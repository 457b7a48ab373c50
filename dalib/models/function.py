"""A model that is a plain function."""

from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any, ClassVar

import numpy as np
from pydantic import JsonValue, create_model

from dalib.core.errors import InputError, quoted
from dalib.core.types import Floats
from dalib.models.base import Model

_NEAR = 0.01  # of the initial state's size: how far from it the climate's runs begin


class Function(Model):
    """Each function has a subclass, whose fields are its options."""

    function: ClassVar[Callable[..., Any]]
    initial_state: ClassVar[Floats]
    spin_up_steps: ClassVar[int]

    @property
    def spin_up(self) -> float:  # type: ignore[override]
        return self.spin_up_steps * self.dt

    @property
    def state_size(self) -> int:
        return len(self.initial_state)

    def step(self, states: Floats, steps: int) -> Floats:
        options = {
            name: np.array(value) if isinstance(value, list) else value
            for name, value in self
            if name not in Model.model_fields
        }
        shape, states = states.shape, states.copy()  # the function may work in place
        for _ in range(steps):
            states = np.array(given := type(self).function(states, **options))
            if states.shape != shape or states.dtype.kind not in "fiu":
                found = "None" if given is None else f"{states.dtype} of shape {states.shape}"
                detail = f"step must return real numbers of the shape given, {shape}, not {found}."
                raise InputError(detail, field="model")
            states = states.astype(np.float64, copy=False)
        return states

    def check_available(self) -> None:
        """A function of one state, which reads x[0] as its first value, would mix the members."""
        rng = np.random.default_rng(0)
        states = self.random_states(4 if self.state_size == 3 else 3, rng)
        together, again = self.step(states, 1), self.step(states, 1)
        if not np.allclose(together, again, 1e-6, 0, equal_nan=True):
            detail = "step gives two answers for the same states. For noise, give noise_variance."
            raise InputError(detail, field="model")
        try:
            apart = np.concatenate([self.step(state[None], 1) for state in states])
        except (IndexError, ValueError):
            apart = np.full_like(together, np.inf)
        if (
            np.abs(apart - together)
            > 1e-3 * np.ptp(together, axis=0).max() + 1e-6 * np.abs(together)
        ).any():
            detail = (
                "step mixes the members. Each row is one state: roll and index along the last axis."
            )
            raise InputError(detail, field="model")

    def random_states(self, count: int, rng: np.random.Generator) -> Floats:
        x = self.initial_state  # its signs are kept, for a quantity that cannot be negative
        draws, size = _NEAR * rng.standard_normal((count, len(x))), np.abs(x).max() or 1.0
        return np.where(x == 0, size * np.abs(draws), x * (1 + draws))

    def true_start(self, rng: np.random.Generator) -> Floats:
        return self.initial_state[None].copy()


def _type_of(option: Any) -> Any:
    if isinstance(option, float):
        return float
    is_number = not isinstance(option, bool) and isinstance(option, Real)
    return int | float if is_number else JsonValue | bool


def kind_of(
    step: Callable[..., Any], initial_state: Any, spin_up_steps: int, options: Mapping[str, Any]
) -> type[Function]:
    if not callable(step):
        raise InputError(f"step is {quoted(step)}, but must be a function.", field="step")
    state = np.atleast_1d(initial_state)
    if (
        state.ndim > 1
        or not state.size
        or state.dtype.kind not in "fiu"
        or not np.isfinite(state).all()
    ):
        detail = "initial_state must be one state: a flat array of finite numbers."
        raise InputError(detail, field="initial_state")
    if type(spin_up_steps) is not int or spin_up_steps < 0:
        raise InputError("spin_up_steps must be a whole number, 0 or more.", field="spin_up_steps")
    for name in options.keys() & {*dir(Function), *Function.__class_vars__}:
        raise InputError(f"An option cannot be called {name!r}, which a model uses.", field=name)
    fields: dict[str, Any] = {name: (_type_of(value), ...) for name, value in options.items()}
    kind = create_model("Function", __base__=Function, **fields)
    kind.function, kind.initial_state = step, state.astype(np.float64)
    kind.spin_up_steps = spin_up_steps
    return kind
