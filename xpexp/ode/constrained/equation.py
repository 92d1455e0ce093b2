"""The caller's F(t, y) and its derivatives, for flat states on the host."""

import functools
from collections.abc import Callable
from typing import Any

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
        root = self.system.eps**0.5
        steps = root * np.maximum(abs(y), typical)
        fine = self._differences(t, y, steps)
        longer = np.maximum(steps, root * abs(y).max())
        if (longer > _SIGNIFICANT * steps).any():
            coarse = self._differences(t, y, longer)
            coarse.data[~np.isfinite(coarse.data)] = 0
            rounding = _SIGNIFICANT * self.system.eps * (abs(fine) + abs(coarse)) @ abs(y)
            gaps = (coarse - fine).tocoo()
            gaps.data[abs(gaps.data) * steps[gaps.col] > rounding[gaps.row]] = 0
            fine = fine + gaps
        return self.coordinates.stored(fine)

    def _differences(self, t: float, y: np.ndarray, steps: np.ndarray) -> HostMatrix:
        import scipy.sparse

        null_rows = self.coordinates.null_rows
        base = null_rows @ self(t, y)
        pattern = None if self.pattern is None else self._constraints_pattern().tocsc()
        rows = [np.zeros(0, int)]
        columns = [np.zeros(0, int)]
        changes = [np.zeros(0, y.dtype)]
        for group in self.groups:
            moved = y.copy()
            moved[group] += steps[group]
            change = null_rows @ self(t, moved) - base
            if pattern is None:
                rows.append(np.flatnonzero(change))
                columns.append(np.repeat(group, len(rows[-1])))
            else:
                part = pattern[:, group].tocoo()
                rows.append(part.row)
                columns.append(group[part.col])
            changes.append(change[rows[-1]] / (moved - y)[columns[-1]])
        places = np.concatenate(rows), np.concatenate(columns)
        return scipy.sparse.csr_array((np.concatenate(changes), places), shape=null_rows.shape)
