"""The one choice among the evaluators. A new fast path is one file, and one case here."""

import numpy as np

from scalespline._basis.basis import Basis
from scalespline._basis.blocks import Inputs
from scalespline._posterior.evaluator import Evaluator
from scalespline._posterior.field_evaluator import FieldEvaluator
from scalespline._posterior.lattice_evaluator import LatticeEvaluator
from scalespline._posterior.step_evaluator import StepEvaluator
from scalespline._posterior.tiled_evaluator import TiledEvaluator


def evaluator_for(basis: Basis) -> Evaluator:
    if basis.stepwise:
        return StepEvaluator(basis)
    if basis.tiled:
        return TiledEvaluator(basis)
    if basis.lattice:
        return LatticeEvaluator(basis)
    return FieldEvaluator.of(basis) or Evaluator(basis)


def combine(basis: Basis, inputs: Inputs, n: int, coefficients: np.ndarray) -> np.ndarray:
    """X·coefficients, for coefficients with q columns."""
    return evaluator_for(basis).values(inputs, n, coefficients)
