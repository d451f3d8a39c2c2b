"""Multifrontal Cholesky factors of sparse matrices, with solves, draws and selected inversion."""

from scalespline._cholesky.analysis import Analysis, analyse
from scalespline._cholesky.chain import ChainFactor
from scalespline._cholesky.factor import Factor, Spread, factorise

__all__ = ["Analysis", "ChainFactor", "Factor", "Spread", "analyse", "factorise"]
