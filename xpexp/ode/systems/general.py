"""Systems of the caller's functions, which may overwrite their argument and reuse their result."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ...backend import Array, Backend, Operator
from ...backend.registry import move
from ...errors import InputError, InputTypeError, warn
from ...linalg.convert import OperatorSource, is_function, working_dtype
from ...linalg.mass import Mass, equipped
from ...linalg.operators import DenseOperator, Diagonal, WideOperator
from ...phi.workspace import Notes
from ...typing import ShiftedSolver
from ..jacobian.differences import DENSE_SIZE, Differences, time_derivative
from .base import Point, System


class ShapedSystem(System):
    """The caller's states have any shape. Here they are flat, and `split` ones are real."""

    def __init__(self, backend: Backend, y0: Array, dtype: np.dtype, split: bool = False) -> None:
        self.shape, self._outer, self._split = tuple(y0.shape), dtype, split
        self.length = math.prod(self.shape)
        total = sum(backend.team.everyone(self.length)) * (1 + split)
        super().__init__(backend, total, np.finfo(dtype).dtype if split else dtype)
        #: Whether states are plain NumPy arrays, whose checks can take a short cut.
        self._plain = backend.xp is np and not split

    def encode(self, y: Array) -> Array:
        xp = self.backend.xp
        y = xp.reshape(self.backend.asarray(y, self._outer), (-1,))
        return xp.concat([xp.real(y), xp.imag(y)]) if self._split else self.backend.copy(y)

    def decode(self, state: Array) -> Array:
        if self._plain:
            return state.reshape(self.shape).copy()  # type: ignore[attr-defined]
        if not self._split:
            return self.backend.xp.reshape(self.backend.copy(state), self.shape)
        wide = self.backend.asarray(state, self._outer)
        return self.backend.xp.reshape(wide[: self.length] + 1j * wide[self.length :], self.shape)

    def spread(self, values: Array) -> Array:
        """Real values, one for each of the caller's unknowns, laid out like the state."""
        return self.backend.xp.concat([values, values]) if self._split else values

    def _checked(self, name: str, result: Any) -> Array:
        is_ready = self._plain and type(result) is np.ndarray and result.dtype == self._outer
        if is_ready and result.shape == self.shape:
            return result.flatten()
        backend = self.backend
        if isinstance(result, list | tuple) and result and backend.xp is not np:
            result = backend.xp.stack([backend.asarray(entry) for entry in result])
        result = move(backend, result, f"the result of {name}")
        if tuple(result.shape) != self.shape and not (result.ndim == 0 and self.length == 1):
            raise InputError(
                f"{name} returned shape {tuple(result.shape)} for a state of shape {self.shape}"
            )
        if self._outer.kind != "c" and backend.dtype_of(result).kind == "c":
            raise InputTypeError(f"{name} returned complex values for a real y0; pass a complex y0")
        return self.encode(result)

    def source(self, matrix: Any, name: str) -> OperatorSource:
        if (self.length == 1 and np.isscalar(matrix)) or getattr(matrix, "shape", 0) in ((), (1,)):
            matrix = self.backend.xp.reshape(move(self.backend, matrix, name), (1, 1))
        elif self.length == 1 and isinstance(matrix, list | tuple) and np.shape(matrix) == (1,):
            matrix = [matrix]
        return OperatorSource(matrix, self.backend, self.length, name, self.shape)


class _Product(Operator):
    def __init__(
        self, backend: Backend, size: int, dtype: Any, apply: Callable[..., Array]
    ) -> None:
        super().__init__(backend, size, dtype)
        self._apply = apply

    def apply(self, x: Array, out: Array | None = None) -> Array:
        return self._apply(x)


class FunctionSystem(ShapedSystem):
    """M y' = fun(t, y)."""

    def __init__(
        self,
        backend: Backend,
        fun: Callable[..., Any],
        y0: Array,
        jac: Any = None,
        dfdt: Callable[..., Any] | None = None,
        autonomous: bool = False,
        mass: Any = None,
        jac_sparsity: Any = None,
        solve: ShiftedSolver | None = None,
        linearise: Callable[..., Any] | None = None,
    ) -> None:
        dtype = working_dtype(backend.dtype_of(y0))
        # Differences of a complex F, such as |y|² y, need only be linear over the reals.
        super().__init__(backend, y0, dtype, split=jac is None and dtype.kind == "c")
        self._fun, self._jac, self._dfdt, self.autonomous = fun, jac, dfdt, autonomous
        self._mass = None if mass is None else self._read_mass(mass)
        self.differences = Differences(self, self.unscaled_rhs)
        if jac is None and jac_sparsity is not None:
            self.differences.use_pattern(jac_sparsity, self.length)
        self.has_given_jacobian = jac is not None or jac_sparsity is not None
        #: (t, y) -> (x -> J x), where the library of `fun` can differentiate it.
        self._linearise = None if self.has_given_jacobian else linearise
        self.has_given_jacobian |= self._linearise is not None
        self._constant: Operator | None = None
        self._constant_notes: Notes = {"constant": True}
        if jac is not None and not is_function(jac):
            self._constant = equipped(self.source(jac, "jac").build(self.dtype), self._mass, solve)
            self.is_linear = True
        elif solve is not None:
            raise InputError(
                "solve= inverts M − γA for one matrix, so it needs a constant jac or linear="
            )

    def _read_mass(self, mass: Any) -> Mass:
        source = self.source(mass, "mass")
        if not self._split:
            return Mass(source, self.dtype)
        import scipy.sparse

        matrix = scipy.sparse.csr_array(Mass(source, self._outer).matrix)
        real = scipy.sparse.block_array([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])
        real = real.tocsr()
        real.eliminate_zeros()
        return Mass(OperatorSource(real, self.backend, 2 * self.length, "mass"), self.dtype)

    def unscaled_rhs(self, t: float, state: Array) -> Array:
        self.nfev += 1
        return self._checked("fun", self._fun(t, self.decode(state)))

    def rhs(self, t: float, state: Array) -> Array:
        value = self.unscaled_rhs(t, state)
        return value if self._mass is None else self._mass.solve(value)

    def jacobian(self, point: Point) -> Operator:
        if self._constant is not None:
            return self._constant
        if self._linearise is not None:
            return equipped(self._differentiated(point), self._mass, None)
        if self._jac is None:
            value = point.rhs if self._mass is None else self.unscaled_rhs(point.t, point.y)
            return equipped(self.differences.jacobian(point, value), self._mass, None)
        given = self._jac(point.t, self.decode(point.y))
        is_ready = self._plain and type(given) is np.ndarray and given.dtype == self.dtype
        if is_ready and given.shape == (self.length, self.length):
            operator: Operator = DenseOperator(self.backend, given)
        else:
            operator = self.source(given, "the result of jac").build(self.dtype, check_finite=False)
        if self.wide and isinstance(operator, DenseOperator) and self._mass is None:
            operator = WideOperator(self.backend, operator.values)
        return equipped(operator, self._mass, None)

    def _differentiated(self, point: Point) -> Operator:
        assert self._linearise is not None
        backend, product = self.backend, self._linearise(point.t, self.decode(point.y))

        def apply(x: Array) -> Array:
            return self._checked("fun", product(self.decode(x)))

        size = point.y.shape[0]
        if size > DENSE_SIZE or backend.team.size > 1:
            return _Product(backend, size, self.dtype, apply)
        units = backend.asarray(np.eye(size), self.dtype)
        matrix = backend.xp.stack([apply(units[k, :]) for k in range(size)], axis=1)
        return (WideOperator if self.wide and self._mass is None else DenseOperator)(
            backend, matrix
        )

    def widen(self) -> None:
        self.wide = True
        if type(constant := self._constant) is DenseOperator and constant.resolvent is None:
            self._constant = WideOperator(self.backend, constant.values)
            self._constant_notes = {"constant": True}

    def notes_on(self, jacobian: Operator) -> Notes:
        return self._constant_notes if jacobian is self._constant else {}

    def time_derivative(self, point: Point, h: float) -> Array | None:
        if self._dfdt is None:
            return None if self.autonomous else time_derivative(self, point, h)
        value = self._checked("dfdt", self._dfdt(point.t, self.decode(point.y)))
        return value if self._mass is None else self._mass.solve(value)

    def retreat(self, point: Point) -> bool:
        if self._linearise is not None:  # as at √0, where differences still serve
            self._linearise, self.has_given_jacobian = None, False
        elif self._jac is not None or not self.differences.retreat():
            return False
        point.forget_jacobian()
        return True

    def distrust_jacobian(self, t: float) -> None:
        if self._linearise is not None:  # `fun` hides some of its work from its library
            self._linearise, self.has_given_jacobian = None, False
            return
        name = "jac_sparsity" if self._jac is None else "jac"
        fault = "leaves out entries of" if self._jac is None else "is not"
        self.has_given_jacobian = False
        remedy = "the steps will be short; correct it, or leave it out"
        if self.dtype.kind != "c":  # a complex state would have had to be split from the start
            self._jac = self._constant = self.differences.colouring = None
            self.is_linear, remedy = False, "finite differences take its place"
        warn(
            f"at t = {t:.9g}, {name} {fault} the derivative of fun, which these schemes need "
            f"exactly; {remedy}. For a stiff linear part alone, pass linear="
        )


class SemilinearSystem(ShapedSystem):
    """M y' = L y + fun(t, y). Its `rhs` is the part that L leaves out."""

    def __init__(
        self,
        backend: Backend,
        fun: Callable[..., Any],
        y0: Array,
        linear: Any,
        autonomous: bool = False,
        mass: Any = None,
        solve: ShiftedSolver | None = None,
    ) -> None:
        super().__init__(backend, y0, working_dtype(backend.dtype_of(y0)))
        source = self.source(linear, "linear")
        if source.dtype is not None and source.dtype.kind == "c":
            self.dtype = self._outer = np.result_type(self.dtype, np.complex64)
        self._fun, self.autonomous = fun, autonomous
        self._mass = None if mass is None else Mass(self.source(mass, "mass"), self.dtype)
        self.linear = equipped(source.build(self.dtype), self._mass, solve)
        self.notes: Notes = {"constant": True}
        if source.is_diagonal and (mass is None or isinstance(mass, Diagonal)):
            self.notes["diagonal"] = self.linear.diagonal()

    def rhs(self, t: float, state: Array) -> Array:
        self.nfev += 1
        value = self._checked("fun", self._fun(t, self.decode(state)))
        return value if self._mass is None else self._mass.solve(value)
