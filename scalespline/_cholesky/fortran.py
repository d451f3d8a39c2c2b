"""Pointers and scipy's BLAS and LAPACK for compiled loops. Its own wrappers would hold the GIL.

Routines are linked by name rather than by address, so that numba can cache their callers.
"""

from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address
from numba.extending import intrinsic as _intrinsic

# An intrinsic's callers omit its first argument, which a type checker cannot know.
intrinsic: Any = _intrinsic

LEFT, RIGHT, LOWER, PLAIN, TRANSPOSED, NON_UNIT = np.frombuffer(b"LRLNTN", np.uint8)


@intrinsic
def at(typing: Any, base: Any, offset: Any) -> Any:
    """A pointer `offset` elements past the start of a contiguous array, or past a pointer."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start = values[0]
        if isinstance(base, types.Array):
            start = context.make_array(base)(context, builder, start).data
        return builder.gep(start, [values[1]])

    return types.CPointer(base.dtype)(base, types.int64), generate


@intrinsic
def from_address(typing: Any, address: Any) -> Any:
    """A pointer to the doubles at an address. The caller keeps their array alive."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], context.get_value_type(signature.return_type))

    return types.CPointer(types.float64)(types.int64), generate


def routine(library: str, name: str) -> Any:
    """A routine with Fortran's arguments. It returns the last, where LAPACK reports failure."""
    symbol = f"scalespline_{name}"
    binding.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.cython_{library}", name))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        references = []
        for kind, value in zip(
            signature.args[0], cgutils.unpack_tuple(builder, values[0]), strict=True
        ):
            if value.type == ir.IntType(64):
                value = builder.trunc(value, ir.IntType(32))
            if not isinstance(kind, types.CPointer):
                value = cgutils.alloca_once_value(builder, value)
            references.append(value)
        prototype = ir.FunctionType(ir.VoidType(), [each.type for each in references])
        builder.call(cgutils.get_or_insert_function(builder.module, prototype, symbol), references)
        return builder.load(references[-1])

    def call(typing: Any, *arguments: Any) -> Any:
        return types.int32(types.StarArgTuple.from_types(arguments)), generate

    return intrinsic(prefer_literal=False)(call)


gemm = routine("blas", "dgemm")
symm = routine("blas", "dsymm")
syrk = routine("blas", "dsyrk")
trmm = routine("blas", "dtrmm")
trsm = routine("blas", "dtrsm")
potrf = routine("lapack", "dpotrf")
trtri = routine("lapack", "dtrtri")
lauum = routine("lapack", "dlauum")
sytrd = routine("lapack", "dsytrd")
ormtr = routine("lapack", "dormtr")
