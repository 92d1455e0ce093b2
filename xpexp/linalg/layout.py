"""A state that has a shape for the caller, and is one flat vector for a solver."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..backend.registry import home_of
from ..errors import InputError, warn
from .convert import is_function
from .operators import Diagonal
from .qobj import array_of, is_density_matrix, is_qobj, is_qobj_evo, matrix_of

_Result = TypeVar("_Result")


class Layout(NamedTuple):
    """Its methods use each array's own library, so that a tracked array stays tracked."""

    shape: tuple[int, ...]
    #: Whether it is a matrix whose columns lie end to end, as QuTiP has it. If not, C order holds.
    by_columns: bool = False

    def flat(self, state: Any, name: str) -> Any:
        if is_qobj(state):
            state = array_of(state.proj() if self.by_columns and state.isket else state)
        state = _as_array(state)
        if tuple(state.shape) != self.shape:
            raise InputError(f"{name} must have shape {self.shape}, not {tuple(state.shape)}")
        return _namespace(state).reshape(state.T if self.by_columns else state, (-1,))

    def shaped(self, states: Any, axis: int = -1) -> Any:
        """With that axis of flat states taken apart."""
        xp = _namespace(states)
        axis %= states.ndim
        states = xp.reshape(states, (*states.shape[:axis], *self.shape, *states.shape[axis + 1 :]))
        return xp.moveaxis(states, axis, axis + 1) if self.by_columns else states

    def observation(self, observe: Any) -> Any:
        """What gives the same of a flat state."""
        if is_function(observe):
            return lambda state: observe(self.shaped(state))
        has_qobj = is_qobj(observe) or (
            isinstance(observe, list | tuple) and any(map(is_qobj, observe))
        )
        if observe is None or has_qobj or not self.by_columns:
            return observe
        C = observe.tocsr() if hasattr(observe, "tocsr") else _as_array(observe)
        size = math.prod(self.shape)
        if C.shape[-1:] != (size,):
            return C  # the observer says what is wrong with it
        order = np.arange(size).reshape(self.shape).T.ravel()
        return C[order] if C.ndim == 1 else C[:, order]


def _as_array(x: Any) -> Any:
    return np.asarray(x) if home_of(x) is None else x


def _namespace(x: Any) -> Any:
    home = home_of(x)
    return np if home is None else home.xp


def density_layout(operator: Any, state: Any) -> Layout | None:
    """If the operator is QuTiP's superoperator, and the state a density matrix or a ket for one."""
    if not (is_qobj(operator) or is_qobj_evo(operator)) or not operator.issuper:
        if is_qobj(state) and is_density_matrix(state):
            raise InputError(
                "a density matrix needs one of QuTiP's superoperators, or its columns would be "
                "taken for kets; pass qutip.liouvillian(H, c_ops) in place of −iH"
            )
        return None
    size = math.isqrt(operator.shape[0])
    is_ket = is_qobj(state) and state.isket
    shape = tuple(state.shape if hasattr(state, "shape") else np.shape(state))
    if is_ket or shape == (size, size):
        return Layout((size, size), by_columns=True)
    return None


class FlatAction(NamedTuple):
    """The operator and the vectors of a φ action, as the solvers take them."""

    A: Any
    vectors: Any
    layout: Layout | None = None

    def observation(self, observe: Any) -> Any:
        return observe if self.layout is None else self.layout.observation(observe)

    def restored(self, result: _Result) -> _Result:
        """With the caller's shape in its field `y`, which holds states."""
        if self.layout is None:
            return result
        return dataclasses.replace(result, y=self.layout.shaped(result.y))  # type: ignore


def flat_action(A: Any, vectors: Sequence[Any], columns: bool | None) -> FlatAction:
    """`columns` says whether a matrix is a block of vectors, or one state."""
    first = None
    if isinstance(vectors, list | tuple):
        first = next((v for v in vectors if v is not None), None)
    if first is None:
        return FlatAction(A, vectors)  # the solver says what is wrong with them
    layout = None
    if is_qobj(A) or (is_qobj(first) and columns is None):
        layout = density_layout(A, first)
    if is_qobj(A):
        A = matrix_of(A)
    if layout is None and columns is False:
        layout = Layout(tuple((array_of(first) if is_qobj(first) else _as_array(first)).shape))
    if layout is None:
        if columns is None and callable(A):
            _warn_if_ambiguous(A, first)
        return FlatAction(A, [array_of(v) if is_qobj(v) else v for v in vectors])
    flat = [None if v is None else layout.flat(v, "each vector") for v in vectors]
    return FlatAction(_on_flat_states(A, layout), flat, layout)


def _warn_if_ambiguous(A: Any, state: Any) -> None:
    """A function of a square matrix, such as a commutator, takes a vector too without a word."""
    shape = tuple(getattr(state, "shape", ()))
    if is_function(A) and len(shape) == 2 and shape[0] == shape[1] > 1:
        warn(
            "the function A is applied to the columns of a square matrix one by one. If it takes "
            "the whole matrix as one state, pass columns=False; if not, pass columns=True",
            UserWarning,
        )


def _on_flat_states(A: Any, layout: Layout) -> Any:
    if isinstance(A, Diagonal):
        d = _as_array(A.d)
        try:
            whole = _namespace(d).broadcast_to(d, layout.shape)
        except (ValueError, RuntimeError):
            return A  # it is flat already, or the solver says what is wrong with it
        return Diagonal(layout.flat(whole, "the diagonal"))
    return _flat_function(A, layout) if is_function(A) else A


def _flat_function(A: Callable[..., Any], layout: Layout) -> Callable[..., Any]:
    return lambda x, *args: layout.flat(A(layout.shaped(x), *args), "the result of A")
