"""The `obs_operator` option: a function applied to each value that the linear H gives."""

from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from pydantic import Field

from dalib.core.options import Options, one_of
from dalib.core.types import Floats


class Function(Options):
    name: str

    def __call__(self, values: Floats) -> Floats:
        raise NotImplementedError

    def slope(self, values: Floats) -> Floats:
        raise NotImplementedError


class Power(Function):
    """sign(x) |x|^exponent."""

    name: Literal["power"] = "power"
    exponent: float = Field(ge=1)

    def __call__(self, values: Floats) -> Floats:
        return np.sign(values) * np.abs(values) ** self.exponent

    def slope(self, values: Floats) -> Floats:
        return self.exponent * np.abs(values) ** (self.exponent - 1)


_PLAIN: dict[str, tuple[Any, Any]] = {
    "square": (np.square, lambda x: 2 * x),
    "abs": (np.abs, np.sign),
    "exp": (np.exp, np.exp),
    "log": (np.log, np.reciprocal),
    "tanh": (np.tanh, lambda x: 1 - np.tanh(x) ** 2),
}


class Elementary(Function):
    """The function of that name."""

    name: Literal["square", "abs", "exp", "log", "tanh"]

    def __call__(self, values: Floats) -> Floats:
        return _PLAIN[self.name][0](values)

    def slope(self, values: Floats) -> Floats:
        return _PLAIN[self.name][1](values)


if TYPE_CHECKING:
    AnyFunction = Function
else:
    AnyFunction = one_of("operator", (Elementary, Power))
