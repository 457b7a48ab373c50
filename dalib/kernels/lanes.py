"""A numba type for eight float64 values that move through arithmetic together.

The local kernels give each lane to one grid point. That vectorises every step, for any ensemble
size, with no sum across lanes. The order of operations is written out and never reassociated, so a
point's result depends neither on its lane nor on its neighbours. LLVM maps the type to whatever
registers the processor has. Arithmetic operators work on it, also with a number on either side.
A mask is a value whose lanes are 0 or 1.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from dalib.core.types import Floats
from dalib.kernels.compiler import helper, inner

LANES = 8
Lanes: TypeAlias = Any

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_ZERO = ir.Constant(_VECTOR, [0.0] * LANES)


class _LanesType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_lanes = _LanesType()
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _operands(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """The arguments as vectors, with numbers repeated in every lane."""
    vectors = []
    for value, kind in zip(values, signature.args, strict=True):
        if kind != _lanes:
            number = context.cast(builder, value, kind, types.float64)
            first = builder.insert_element(_ZERO, number, ir.IntType(32)(0))
            everywhere = ir.Constant(ir.VectorType(ir.IntType(32), LANES), [0] * LANES)
            value = builder.shuffle_vector(first, first, everywhere)
        vectors.append(value)
    return vectors


def _lowering(emit: Callable[..., Any]) -> Callable[..., Any]:
    return lambda context, builder, signature, values: emit(
        builder, *_operands(context, builder, signature, values)
    )


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, *vectors: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * len(vectors))
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f64")
        return builder.call(function, vectors)

    return emit


def _define(emit: Callable[..., Any], arity: int, returns: Any = _lanes) -> Any:
    lower = _lowering(emit)
    typings = {
        1: lambda _, a: (returns(a), lower),
        2: lambda _, a, b: (returns(a, b), lower),
        3: lambda _, a, b, c: (returns(a, b, c), lower),
    }
    return intrinsic(typings[arity])


for _operator, _emit in [
    (operator.add, ir.IRBuilder.fadd),
    (operator.sub, ir.IRBuilder.fsub),
    (operator.mul, ir.IRBuilder.fmul),
    (operator.truediv, ir.IRBuilder.fdiv),
    (operator.pow, _llvm("pow")),
]:
    type_callable(_operator)(lambda _: lambda a, b: _lanes if _lanes in (a, b) else None)
    for _pair in [(_lanes, _lanes), (_lanes, types.Number), (types.Number, _lanes)]:
        lower_builtin(_operator, *_pair)(_lowering(_emit))


def _is_set(builder: Any, mask: Any) -> Any:
    return builder.fcmp_ordered("!=", mask, _ZERO)


def _any_set(builder: Any, mask: Any) -> Any:
    bits = builder.bitcast(_is_set(builder, mask), ir.IntType(LANES))
    return builder.icmp_unsigned("!=", bits, bits.type(0))


splat = _define(lambda _, a: a, 1)
sqrt = _define(_llvm("sqrt"), 1)
exp = _define(_llvm("exp"), 1)
asin = _define(_llvm("asin"), 1)
absolute = _define(_llvm("fabs"), 1)
muladd = _define(_llvm("fmuladd"), 3)  # a * b + c, in one instruction where there is one
less = _define(lambda ll, a, b: ll.uitofp(ll.fcmp_ordered("<", a, b), _VECTOR), 2)  # 0 for NaN
minimum = _define(lambda ll, a, b: ll.select(ll.fcmp_ordered("<", a, b), a, b), 2)
maximum = _define(lambda ll, a, b: ll.select(ll.fcmp_ordered(">", a, b), a, b), 2)
where = _define(lambda ll, mask, a, b: ll.select(_is_set(ll, mask), a, b), 3)
any = _define(_any_set, 1, returns=types.boolean)


def _address(context: Any, builder: Any, kind: Any, values: Any, step: int) -> Any:
    array, index = values[:2]
    data = context.make_array(kind)(context, builder, array).data
    first = builder.gep(data, [builder.mul(index, index.type(step))])
    return builder.bitcast(first, _VECTOR.as_pointer())


def _is_table(kind: Any) -> bool:
    return bool(kind.dtype == types.float64 and kind.ndim == 2 and kind.layout == "C")


def _loading(step: int) -> Any:
    def typing(_: Any, table: Any, index: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return builder.load(_address(context, builder, table, values, step), align=8)

        return (_lanes(table, types.intp), lower) if _is_table(table) else None

    return intrinsic(typing)


def _storing(step: int) -> Any:
    def typing(_: Any, table: Any, index: Any, value: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            builder.store(values[2], _address(context, builder, table, values, step), align=8)
            return context.get_dummy_value()

        return (types.none(table, types.intp, _lanes), lower) if _is_table(table) else None

    return intrinsic(typing)


def _repeat(_: Any, table: Any, position: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(table)(context, builder, values[0]).data
        number = builder.load(builder.gep(data, [values[1]]))
        return _operands(context, builder, _lanes(types.float64), [number])[0]

    return (_lanes(table, types.intp), lower) if _is_table(table) else None


def _prefetch(_: Any, table: Any, position: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address, number = _address(context, builder, table, values, 1), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, number, number, number])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, number(0), number(2), number(1)])  # to read; keep; data
        return context.get_dummy_value()

    return (types.none(table, types.intp), lower) if _is_table(table) else None


prefetch: Any = intrinsic(
    _prefetch
)  # prefetch(table, i): ask for table.flat[i], even beyond its end
load = _loading(LANES)  # load(table, row), for a table of shape (rows, LANES)
store = _storing(LANES)  # store(table, row, value)
load_run, store_run = _loading(1), _storing(1)  # LANES values from table.flat[i] on
repeat: Any = intrinsic(_repeat)  # repeat(table, i): table.flat[i] in every lane


@helper
def zeros(rows: int) -> Floats:
    """Zeros of shape (rows, LANES), placed so that no row straddles two cache lines."""
    padded = np.zeros((rows + 1) * LANES)
    skip = (LANES - np.int64(padded.ctypes.data) // 8 % LANES) % LANES
    return padded[skip : skip + rows * LANES].reshape(rows, LANES)


@inner
def dot(a: Floats, a_start: int, b: Floats, b_start: int, length: int) -> Lanes:
    """Lane by lane, the inner product of `length` rows of two tables."""
    total = splat(0.0)
    for i in range(length):
        total = muladd(load(a, a_start + i), load(b, b_start + i), total)
    return total
