"""Two things that compiled loops cannot say in Python: several floats as one value, and prefetch.

numba vectorises across a loop's iterations only, which does not pay on runs of twenty rows.
LLVM turns both into whatever the processor has.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

WIDE_BYTES = 64
_INT = ir.IntType(32)


class _LanesType(types.Type):
    def __init__(self, count: int, scalar: Any) -> None:
        self.count, self.scalar = count, scalar
        super().__init__(f"lanes{count}_{scalar}")


_LANES, _VECTOR = _LanesType(4, types.float64), ir.VectorType(ir.DoubleType(), 4)


def _wide(scalar: Any) -> _LanesType:
    return _LanesType(8 * WIDE_BYTES // scalar.bitwidth, scalar)


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        scalar = manager.lookup(numba_type.scalar).get_value_type()
        super().__init__(manager, numba_type, ir.VectorType(scalar, numba_type.count))


def _instruction(typing: Callable[..., Any]) -> Callable[..., Any]:
    """From a function of the arguments' types, which gives a signature and a code builder."""
    return intrinsic(prefer_literal=True)(typing)


def _address(context: Any, builder: Any, signature: Any, arguments: Any, kind: Any) -> Any:
    """Of the flat index in the second argument, within the contiguous array in the first."""
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.bitcast(builder.gep(array.data, [arguments[1]]), kind.as_pointer())


@_instruction
def lanes(_: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Four floats, which add to other lanes and multiply by a float."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = ir.Constant(_VECTOR, ir.Undefined)
        for index, value in enumerate(arguments):
            vector = builder.insert_element(vector, value, _INT(index))
        return vector

    return _LANES(*[types.float64] * 4), build


@_instruction
def _plus(_: Any, a: Any, b: Any) -> Any:
    return _LANES(a, b), lambda _, builder, __, pair: builder.fadd(*pair, flags=["contract"])


@_instruction
def _times(_: Any, a: Any, b: Any) -> Any:
    return _LANES(a, b), lambda _, builder, __, pair: builder.fmul(*pair, flags=["contract"])


@overload(operator.add, strict=False)
def _add(a: Any, b: Any) -> Any:
    return (lambda a, b: _plus(a, b)) if a == b == _LANES else None


@overload(operator.mul, strict=False)
def _multiply(a: Any, b: Any) -> Any:
    return (lambda a, b: _times(a, lanes(b, b, b, b))) if a == _LANES else None


@_instruction
def add_lanes(_: Any, array: Any, start: Any, values: Any, count: Any) -> Any:
    """array.flat[start : start + count] += values[:count], for a constant count. Unchecked."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        width = count.literal_value
        head = ir.Constant(ir.VectorType(_INT, width), list(range(width)))
        addend = builder.shuffle_vector(arguments[2], arguments[2], head)
        address = _address(context, builder, signature, arguments, addend.type)
        builder.store(builder.fadd(builder.load(address, align=8), addend), address, align=8)

    return types.none(array, types.int64, _LANES, count), build


def _wide_address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind = context.get_value_type(_wide(signature.args[0].dtype))
    first = _address(context, builder, signature, [arguments[0], _INT(0)], kind)
    return builder.gep(first, [arguments[1]])


@_instruction
def load(_: Any, array: Any, index: Any) -> Any:
    """Of a contiguous array that is taken as wide values of `WIDE_BYTES` each. Unchecked."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_wide_address(context, builder, signature, arguments), align=4)

    return _wide(array.dtype)(array, types.int64), build


@_instruction
def store(_: Any, array: Any, index: Any, values: Any) -> Any:
    """The reverse of `load`."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _wide_address(context, builder, signature, arguments), align=4)

    return types.none(array, types.int64, _wide(array.dtype)), build


@_instruction
def almost_zeros(_: Any, like: Any) -> Any:
    """Sums that start from these keep clear of the slow, subnormal numbers."""
    wide = _wide(like.dtype)
    tiny = [2.0 ** (-2 * like.dtype.bitwidth)] * wide.count
    return wide(like), lambda context, *_: ir.Constant(context.get_value_type(wide), tiny)


@_instruction
def total(_: Any, a: Any, b: Any) -> Any:
    return a(a, b), lambda _, builder, __, pair: builder.fadd(*pair)


@_instruction
def product(_: Any, a: Any, b: Any) -> Any:
    return a(a, b), lambda _, builder, __, pair: builder.fmul(*pair)


@_instruction
def less_product(_: Any, start: Any, a: Any, b: Any) -> Any:
    """start − a·b, lane by lane."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        own = builder.fmul(*arguments[1:], flags=["contract"])
        return builder.fsub(arguments[0], own, flags=["contract"])

    return start(start, a, b), build


@_instruction
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start to fetch array.flat[index], which will soon be written. Any index is harmless."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments, ir.IntType(8))
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INT, _INT, _INT])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(function, [address, _INT(1), _INT(3), _INT(1)])  # write, keep near, data

    return types.none(array, types.int64), build
