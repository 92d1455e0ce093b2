"""Amounts and probabilities do not come out negative.

If A has no negative entry off its diagonal, then neither has exp(tA) nor any φ_l(tA), for t ≥ 0. So
for vectors with no negative entry, a negative entry of the result is an error, and zero is nearer.
"""

from typing import NamedTuple

import numpy as np

from ..backend import Array, Backend, Block, Operator
from ..backend.blocks import rows_of, stacked
from ..linalg.graph import is_diagonal, is_metzler
from .method import Fixed
from .operands import Operands
from .outputs import Outputs, Places
from .problem import MANY_OUTPUTS


class _Flow(NamedTuple):
    keeps_signs: bool


def _keeps_signs(operator: Operator) -> bool:
    def find() -> _Flow:
        pencil = operator.pencil()
        if pencil is None:
            return _Flow(False)
        stiffness, mass = pencil
        if mass is not None and not (is_diagonal(mass) and (mass.diagonal() > 0).all()):
            return _Flow(False)
        return _Flow(is_metzler(stiffness))

    return operator.facts.record(_Flow, find).keeps_signs


def _least(backend: Backend, x: Array) -> float:
    if isinstance(x, np.ndarray):
        return x.item(x.argmin())  # NumPy's min takes thrice as long on a short vector
    return float(backend.to_host(backend.xp.min(x)))


def starts_nonnegative(operands: Operands) -> bool:
    """Whether A is real and stored, and neither t nor any vector has a negative entry."""
    backend = operands.backend
    if operands.dtype.kind == "c" or 0 in operands.shape or operands.operator.facts.norm is None:
        return False
    for vector in operands.vectors:
        if vector is not None and _least(backend, vector) < 0:
            return False
    return min(operands.times.flat, default=0.0) >= 0


def clipped(operator: Operator, states: Array) -> Array:
    """For states that come from a nonnegative start."""
    backend = operator.backend
    if _least(backend, states) >= 0 or not _keeps_signs(operator):
        return states
    return backend.xp.maximum(states, backend.zeros(1, operator.dtype))


def stays_positive(operands: Operands, error: float) -> bool:
    """Whether a bound spares many states the search for a negative entry, given their `error`.

    If the flow keeps signs, no entry falls below the least of v_0 times exp(t · the least row sum).
    """
    start = operands.vectors[0]
    if start is None or operands.times.size < MANY_OUTPUTS:
        return False
    backend = operands.backend
    operator = operands.operator
    rate = min(_least(backend, operator.apply(backend.zeros(operator.size, operator.dtype) + 1)), 0)
    return bool(_least(backend, start) * 3.0 ** (rate * operands.times.max()) > 10 * error)


class Clipping(Outputs):
    """It clips the states before they are observed."""

    def __init__(self, operator: Operator, outputs: Outputs) -> None:
        self._operator = operator
        self._outputs = outputs

    def put(self, places: Places, rows: Block) -> None:
        states = clipped(self._operator, stacked(self._operator.backend, rows))
        self._outputs.put(places, rows_of(states))

    def array(self) -> Array:
        return self._outputs.array()


class KeepingSigns(NamedTuple):
    """A fixed form that clips the result of a nonnegative vector."""

    operator: Operator
    fixed: Fixed

    def __call__(self, v: Array) -> Array | None:
        backend = self.operator.backend
        y = self.fixed(v)
        if y is None or _least(backend, y) >= 0 or _least(backend, v) < 0:
            return y
        return clipped(self.operator, y)


def keeping_signs(operator: Operator, fixed: Fixed) -> Fixed:
    """The fixed form of a plan whose latest vector was nonnegative."""
    return KeepingSigns(operator, fixed) if _keeps_signs(operator) else fixed
