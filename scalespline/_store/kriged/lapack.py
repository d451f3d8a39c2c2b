"""Cholesky and triangular solves in place. scipy's own wrappers would hold the GIL."""

import ctypes

import numpy as np
from numba.extending import get_cython_function_address


def _routine(library: str, name: str, arguments: int) -> "ctypes._CFunctionType":
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * arguments)(address)


_POTRF = _routine("lapack", "dpotrf", 5)
_TRSM = _routine("blas", "dtrsm", 11)


def factorize(matrix: np.ndarray) -> bool:
    """Overwrite the lower triangle of a C-ordered matrix by L. False unless positive definite."""
    size, failure = ctypes.byref(ctypes.c_int(len(matrix))), ctypes.c_int()
    _POTRF(b"U", size, matrix.ctypes.data, size, ctypes.byref(failure))
    return failure.value == 0


def whiten(factor: np.ndarray, columns: np.ndarray) -> None:
    """Overwrite C-ordered `columns` by L⁻¹·columns. Fortran sees both transposed."""
    size, count = (ctypes.byref(ctypes.c_int(each)) for each in columns.shape)
    one = ctypes.byref(ctypes.c_double(1))
    left, right = factor.ctypes.data, columns.ctypes.data
    _TRSM(b"R", b"U", b"N", b"N", count, size, one, left, size, right, count)
