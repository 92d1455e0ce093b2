"""Read the A of y' = A(t) y: a function of t, or a sum of operators with coefficients."""

from typing import Any

import numpy as np

from ...backend import Array, Backend
from ...backend.registry import home_of
from ...errors import InputError, InputTypeError
from ...linalg.convert import is_function, with_args
from ...typing import OperatorLike
from ..sampled import Sampled
from .driven import DrivenSystem
from .function_of_time import FunctionOfTime
from .sum_of_terms import DrivenTerm, SumSystem


def terms_of(A: Any) -> list[DrivenTerm]:
    """Those of ``[A0, (A1, f1), ...]``, or of one operator or one pair."""
    if not isinstance(A, list | tuple) or _is_pair(A):
        A = [A]
    elif not A:
        raise InputError("A is an empty list; give [A0, (A1, f1), ...] or a function of t")
    elif _is_row(A[0]):
        A = [A]
    return [_pair(*term) if _is_pair(term) else DrivenTerm(term, None) for term in A]


def _is_pair(term: object) -> bool:
    """Two entries, of which the second is no operator and the first no number or row of them."""
    if not (isinstance(term, tuple | list) and len(term) == 2):
        return False
    operator, second = term
    if is_function(second):
        return True
    if _axes(operator) < 2:
        return False
    return _axes(second) < 2


def _axes(x: Any) -> int:
    """Those of a number, a nested list or an array. Any other operator has two."""
    if np.isscalar(x):
        return 0
    if isinstance(x, list | tuple):
        return 2 if not x or _is_pair(x) else 1 + _axes(x[0])
    return len(x.shape) if hasattr(x, "shape") else 2


def _pair(operator: OperatorLike, coefficient: Any) -> DrivenTerm:
    if callable(coefficient):
        return DrivenTerm(operator, coefficient)
    if isinstance(coefficient, str):
        raise InputTypeError(
            f"a coefficient must be a function of t, a number or an xpexp.Sampled, not the string "
            f"{coefficient!r}; qutip.QobjEvo turns one into a function"
        )
    if _axes(coefficient):
        raise InputTypeError(
            "a coefficient must be a function of t or a number, not an array; pass samples with "
            "their times, as xpexp.Sampled(times, values)"
        )
    if type(coefficient) is float and coefficient == 1:
        return DrivenTerm(operator, None)
    values = [coefficient] if home_of(coefficient) is None else coefficient[None]
    return DrivenTerm(operator, Sampled([0.0], values, order=0))


def _is_row(entry: object) -> bool:
    return isinstance(entry, list | tuple) and all(map(np.isscalar, entry))


def driven_system(
    backend: Backend, A: Any, y0: Array, times: list[float], args: tuple[Any, ...] | None
) -> DrivenSystem[Any]:
    """`times` are a few at which to find out whether A is complex."""
    if is_function(A):
        return FunctionOfTime(backend, with_args(A, args), y0, times)
    terms = [
        DrivenTerm(operator, f if isinstance(f, Sampled | None) else with_args(f, args))
        for operator, f in terms_of(A)
    ]
    return SumSystem(backend, terms, y0, times)
