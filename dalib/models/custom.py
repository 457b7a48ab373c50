"""Models that a caller brings along. A request names them, as it does those that are installed."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from numbers import Real
from typing import Any, ClassVar

import numpy as np
from pydantic import JsonValue, create_model

from dalib.core.errors import InputError, quoted
from dalib.core.limits import Limits
from dalib.core.options import Options
from dalib.core.types import Floats
from dalib.models import CUSTOM, models
from dalib.models.base import Model, forget_climates

ModelClasses = dict[str, type[Model]]

_BYTES_PER_ITEM = 40  # of a list of numbers
_NEAR = 0.01  # of the initial state's size: how far from it the climate's runs begin


class FunctionModel(Model):
    """A model made of a function. Each function has a subclass, whose fields are its options."""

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
                returned = "None" if given is None else f"{states.dtype} of shape {states.shape}"
                need = f"real numbers of the shape given, {shape}"
                raise InputError(f"step must return {need}, not {returned}.", field="model")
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
        tolerance = 1e-3 * np.ptp(together, axis=0).max() + 1e-6 * np.abs(together)
        if (np.abs(apart - together) > tolerance).any():
            advice = "Each row is one state: roll and index along the last axis."
            raise InputError(f"step mixes the members. {advice}", field="model")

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
) -> type[FunctionModel]:
    if not callable(step):
        raise InputError(f"step is {quoted(step)}, but must be a function.", field="step")
    state = np.atleast_1d(initial_state)
    is_flat = state.ndim == 1 and state.size > 0
    if not (is_flat and state.dtype.kind in "fiu" and np.isfinite(state).all()):
        detail = "initial_state must be one state: a flat array of finite numbers."
        raise InputError(detail, field="initial_state")
    if type(spin_up_steps) is not int or not 0 <= spin_up_steps < 2**63:
        raise InputError("spin_up_steps must be a whole number, 0 or more.", field="spin_up_steps")
    for name in options.keys() & {*dir(FunctionModel), *FunctionModel.__class_vars__}:
        raise InputError(f"An option cannot be called {name!r}, which a model uses.", field=name)
    fields: dict[str, Any] = {name: (_type_of(value), ...) for name, value in options.items()}
    kind = create_model("Function", __base__=FunctionModel, **fields)
    kind.function, kind.initial_state = step, state.astype(np.float64)
    kind.spin_up_steps = spin_up_steps
    return kind


@contextmanager
def known(custom: ModelClasses) -> Iterator[None]:
    """Within this block, a request may name these models."""
    token = CUSTOM.set(custom)
    try:
        yield
    finally:
        CUSTOM.reset(token)


def has_code_of_its_own(model: Model) -> bool:
    """Whether a server that is told its name would run something else, or nothing."""
    installed = models().get(model.name, type(model))
    return isinstance(model, FunctionModel) or installed is not type(model)


def _options(model: Model, custom: ModelClasses) -> dict[str, Any]:
    kind, name = type(model), model.name
    if (models() | custom).get(name, kind) is not kind:
        detail = f"Two different models are called {quoted(name)}. Give yours a name of its own."
        raise InputError(detail, field="model.name")
    if name not in models():
        custom[name] = kind
    options = model.model_dump(mode="json")
    remade = kind.parse(options)
    try:
        np.testing.assert_equal(remade.__pydantic_private__, model.__pydantic_private__)
    except AssertionError:
        cause = f"The model {quoted(name)} is made anew for each run"
        raise InputError(f"{cause}, so its fields must say all of it.", field="model") from None
    return options


def as_data(request: Mapping[str, Any], limits: Limits) -> tuple[dict[str, Any], ModelClasses]:
    """The request as JSON could hold it, and the classes of its models that are not installed."""
    custom: ModelClasses = {}

    def data(value: Any) -> Any:
        if isinstance(value, Model):
            return _options(value, custom)
        if isinstance(value, Options):
            return value.model_dump(mode="json")
        if isinstance(value, Mapping):
            return {key: data(item) for key, item in value.items()}
        if isinstance(value, range):
            length = (value.stop - value.start) // value.step  # len() overflows
            limits.check_memory(_BYTES_PER_ITEM * length, f"A list of {quoted(value)}")
            return list(value)
        if isinstance(value, list | tuple):
            return [data(item) for item in value]
        return value.tolist() if isinstance(value, np.ndarray | np.generic) else value

    spec = data(request)
    if custom:
        forget_climates()  # a function may read a variable that has changed since
    return spec, custom
