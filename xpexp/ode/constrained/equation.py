"""The caller's F(t, y) and its derivatives, for flat states on the host."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...backend import Array, Backend, Operator
from ...errors import InputError
from ...linalg.convert import is_function, with_args, working_dtype
from ...typing import HostMatrix
from ..assemble import on_one_column
from ..call import IvpCall
from ..jacobian.sparsity import Colouring, read_pattern
from ..systems.shaped import ShapedSystem
from .coordinates import Coordinates

#: A difference is believed where it is this many times its rounding.
_SIGNIFICANT = 100.0


class _Quotients(NamedTuple):
    """Entries of ∂g/∂y, by a short step and by a long one."""

    rows: np.ndarray
    columns: np.ndarray
    fine: np.ndarray
    coarse: np.ndarray


class Equation:
    def __init__(self, call: IvpCall, backend: Backend, y0: Array) -> None:
        self.backend = backend
        self.system = system = ShapedSystem(backend, y0, working_dtype(backend.dtype_of(y0)))
        fun: Any = call.fun
        if call.vectorized:
            fun = functools.partial(on_one_column, fun)
        self._fun = with_args(fun, call.args)
        #: L, and the Jacobian where that is constant.
        self.linear: Operator | None = None
        self.constant: Operator | None = None
        self._jac: Callable[..., Any] | None = None
        if call.linear is not None:
            source = system.source(call.linear, "linear")
            if source.dtype is not None and source.dtype.kind == "c":
                system.dtype = system.outer_dtype = np.result_type(system.dtype, np.complex64)
            self.linear = source.build(system.dtype)
        elif is_function(call.jac):
            self._jac = with_args(call.jac, call.args)  # type: ignore[assignment]
        elif call.jac is not None:
            self.constant = system.source(call.jac, "jac").build(system.dtype)
        mass = system.source(call.mass, "mass").build(system.dtype).host_matrix()
        self.coordinates = Coordinates(mass)
        #: Where ∂F/∂y can be nonzero, if the caller has said.
        self.pattern = None
        if call.jac_sparsity is not None:
            self.pattern = read_pattern(backend, call.jac_sparsity, system.length, 1)
        self._groups: list[np.ndarray] | None = None

    def decode(self, y: np.ndarray) -> Array:
        return self.system.decode(self.backend.asarray(y))

    def __call__(self, t: float, y: np.ndarray) -> np.ndarray:
        system = self.system
        system.nfev += 1
        value = system.checked("fun", self._fun(t, self.decode(y)))
        if self.linear is not None:
            value = value + self.linear.apply(self.backend.asarray(y))
        return self.backend.to_host(value)

    def jacobian(self, t: float, y: np.ndarray) -> Operator | None:
        """The caller's own."""
        if self._jac is None:
            return self.constant
        source = self.system.source(self._jac(t, self.decode(y)), "the result of jac")
        return source.build(self.system.dtype, check_finite=False)

    def entries(self, operator: Operator) -> HostMatrix:
        matrix = operator.host_matrix()
        if matrix is None:
            raise InputError(
                "with a singular mass, jac and linear must be stored matrices; pass those, or "
                "leave jac out"
            )
        return self.coordinates.stored(matrix)

    @property
    def groups(self) -> list[np.ndarray]:
        """Unknowns that share no constraint, and so can be moved together."""
        if self._groups is None:
            self._groups = list(np.arange(self.system.length)[:, None])
            if self.pattern is not None:
                pattern = self._constraints_pattern()
                square = pattern.copy()
                square.resize(self.pattern.shape)
                colours = Colouring(self.coordinates.host, square, self.system.dtype).colours
                used = np.unique(pattern.indices)
                self._groups = [used[colours[used] == each] for each in np.unique(colours[used])]
        return self._groups

    def _constraints_pattern(self) -> HostMatrix:
        import scipy.sparse

        return (scipy.sparse.csr_array(abs(self.coordinates.null_rows)) @ self.pattern).tocsr()

    def slopes(self, t: float, y: np.ndarray, typical: np.ndarray) -> HostMatrix:
        """∂g/∂y by differences. Only Newton's method and the tolerance use it.

        A conservation law adds a trace to the largest unknown, and a step that suits the trace is
        lost in that sum. So there are two steps, and the longer serves where the two agree.
        """
        import scipy.sparse

        root = self.system.eps**0.5
        short = root * np.maximum(abs(y), typical)
        long = np.maximum(short, root * abs(y).max())
        rows, columns, fine, coarse = self._differences(t, y, short, long)
        terms = np.bincount(rows, (abs(fine) + abs(coarse)) * abs(y[columns]))
        rounding = _SIGNIFICANT * self.system.eps * terms[rows] / short[columns]
        entries = np.where(abs(coarse - fine) <= rounding, coarse, fine)
        shape = self.coordinates.null_rows.shape
        if not isinstance(self.coordinates.null_rows, np.ndarray):
            return scipy.sparse.csr_array((entries, (rows, columns)), shape=shape)
        matrix = np.zeros(shape, y.dtype)
        matrix[rows, columns] = entries
        return matrix

    def _differences(
        self, t: float, y: np.ndarray, short: np.ndarray, long: np.ndarray
    ) -> _Quotients:
        null_rows = self.coordinates.null_rows
        base = null_rows @ self(t, y)
        pattern = None if self.pattern is None else self._constraints_pattern().tocsc()

        def change(group: np.ndarray, steps: np.ndarray) -> np.ndarray:
            moved = y.copy()
            moved[group] += steps[group]
            return null_rows @ self(t, moved) - base

        none = np.zeros(0, int)
        parts = [_Quotients(none, none, y[:0], y[:0])]
        for group in self.groups:
            fine = coarse = change(group, short)
            steps = short
            if (long[group] > _SIGNIFICANT * short[group]).any():
                longer = change(group, long)
                if np.isfinite(longer).all():
                    coarse = longer
                    steps = long
            if pattern is None:
                rows = np.flatnonzero((fine != 0) | (coarse != 0))
                columns = np.repeat(group, len(rows))
            else:
                part = pattern[:, group].tocoo()
                rows = part.row
                columns = group[part.col]
            quotients = fine[rows] / short[columns], coarse[rows] / steps[columns]
            parts.append(_Quotients(rows, columns, *quotients))
        return _Quotients(*map(np.concatenate, zip(*parts, strict=True)))
