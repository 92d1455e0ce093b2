"""What the adjoint and the tangent of an initial-value problem need to know of it."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ..backend import Array
from ..linalg.convert import is_function
from ..ode import Stepper
from ..ode.propagation import driven_stepper
from ..ode.run import on_one_column
from ..ode.systems.linear import terms_of
from ..phi import Diagonal
from ..phi.api import default_rtol
from .functions import Function
from .operators import Linear, adjoint_of, hold_operator
from .tape import Arguments, Changes, Tape, add_to

#: The options that concern the steps and serve the adjoint and the tangent too.
_SHARED = "method", "dt", "max_step", "max_steps", "phi", "backend"


class Dynamics:
    """y′ = F(t, y), where F depends on tracked inputs."""

    def __init__(self, tape: Tape, given: dict[str, Any]) -> None:
        self.tape, self.engine = tape, tape.engine
        self.args = Arguments(tape, given.pop("args", None))
        self.options: dict[str, Any] = {}

    def arguments(self, t: float, y0: Array) -> dict[str, Any]:
        """Those of the solver that describe F."""
        raise NotImplementedError

    def settle(self, y0: Array, dtype: np.dtype, points: list[tuple[float, Array]]) -> None:
        """Get ready for derivatives, and check the library's own at some points of the solution."""
        raise NotImplementedError

    def stepper(self, start: float, end: float, y: Array, **more: Any) -> Stepper:
        raise NotImplementedError

    def adjoint(
        self, path: Callable[..., Array], start: float, end: float, costate: Array, **more: Any
    ) -> Stepper:
        """For λ′ = −Jᴴ λ along `path`."""
        raise NotImplementedError

    def tangent(self, path: Callable[..., Array], changes: Changes) -> tuple[Any, dict[str, Any]]:
        """`fun` and the options with which `Stepper` solves z′ = J z + the change in F."""
        raise NotImplementedError

    def pull(self, t: float, y: Array, costate: Array) -> Changes:
        raise NotImplementedError

    def rtol(self, dtype: np.dtype) -> float:
        raise NotImplementedError

    @property
    def shared(self) -> dict[str, Any]:
        return {key: self.options[key] for key in _SHARED if key in self.options}


class _Affine:
    """x -> matrix(t) x + forcing(t), which gives the solver its own Jacobian."""

    def __init__(
        self, matrix: Callable[..., Any], forcing: Callable[..., Any] = lambda t: None
    ) -> None:
        # A step comes back to a few times, and each costs the library a pass over the function.
        self._matrix, self._forcing = (functools.lru_cache(4)(f) for f in (matrix, forcing))

    def __call__(self, t: float, x: Array) -> Array:
        product, forcing = self._matrix(t)(x), self._forcing(t)
        return product if forcing is None else product + forcing

    def linearise(self, t: float, x: Array) -> Callable[..., Any]:
        return self._matrix(t)


def _plus(*terms: Any) -> Any:
    present = [term for term in terms if term is not None]
    return sum(present[1:], present[0]) if present else None


def _times(operator: Any, y: Array) -> Any:
    """The product with a state that is flattened, or that is a block of columns."""
    if operator is None:
        return None
    backend, xp = operator.backend, operator.backend.xp
    if y.ndim == 2 and y.shape[0] == operator.size and y.shape[1] > 1:
        return operator.apply_block(y)
    return xp.reshape(operator.apply(backend.asarray(xp.reshape(y, (-1,)))), y.shape)


class General(Dynamics):
    """That of `solve_ivp`, with or without a linear part."""

    def __init__(self, tape: Tape, given: dict[str, Any]) -> None:
        super().__init__(tape, given)
        fun, linear = given.pop("fun"), given.pop("linear", None)
        if given.pop("vectorized", False) and callable(fun):
            fun = functools.partial(on_one_column, fun)
        self._fun: Any = Function(tape, fun, self.args, "fun") if callable(fun) else fun
        self._linear = None if linear is None else hold_operator(tape, linear, "linear")
        for name in given.keys() & {"jac", "dfdt"}:
            given[name] = self.args.bound(given[name]) if is_function(given[name]) else given[name]

    def arguments(self, t: float, y0: Array) -> dict[str, Any]:
        if self._linear is not None:
            return {"fun": self._fun, "linear": self._linear.given()}
        unaided = all(self.options.get(name) is None for name in ("jac", "jac_sparsity"))
        if unaided and callable(self._fun) and self._fun.has_jacobian(t, y0):
            self._fun.linearise = self._fun.jacobian
        return {"fun": self._fun}

    def settle(self, y0: Array, dtype: np.dtype, points: list[tuple[float, Array]]) -> None:
        if self._linear is not None:
            self._linear.settle(y0, dtype, tuple(y0.shape))
        for t, y in points:
            self._fun.check(t, y)

    def rtol(self, dtype: np.dtype) -> float:
        given = self.engine.to_host(self.engine.asarray(self.options.get("rtol", 1e-6)))
        return max(float(given.min()) or 1e-6, 10 * float(np.finfo(dtype).eps))

    def stepper(self, start: float, end: float, y: Array, **more: Any) -> Stepper:
        linear = {} if self._linear is None else {"linear": self._linear.given()}
        return Stepper(self._fun, start, y, end, **self.options | linear | more)

    def _jacobian(self, path: Callable[..., Array], change: Callable[..., Any]) -> dict[str, Any]:
        """The caller's Jacobian, or its pattern, if it is stored. It is faster than products."""
        jac, pattern = self.options.get("jac"), self.options.get("jac_sparsity")
        if jac is None:
            return {} if pattern is None else {"jac_sparsity": change(pattern)}
        sample = jac(path.t_min, path(path.t_min)) if is_function(jac) else jac  # type: ignore[attr-defined]
        if is_function(sample) or hasattr(sample, "matvec"):
            return {}
        return {"jac": (lambda t, x: change(jac(t, path(t)))) if is_function(jac) else change(jac)}

    def adjoint(
        self, path: Callable[..., Array], start: float, end: float, costate: Array, **more: Any
    ) -> Stepper:
        def matrix(t: float) -> Callable[..., Any]:
            product = self._fun.adjoint(t, path(t))
            return lambda x: -product(x)

        if self._linear is None:
            more |= self._jacobian(path, lambda J: adjoint_of(self.tape, _as_numbers(J), -1.0))
        else:
            more["linear"] = self._linear.adjoint(-1.0)
        return Stepper(_Affine(matrix), start, costate, end, **self.shared, **more)

    def tangent(self, path: Callable[..., Array], changes: Changes) -> tuple[Any, dict[str, Any]]:
        change = None if self._linear is None else self._linear.push(changes)

        def forcing(t: float) -> Any:
            return _plus(self._fun.push(t, y := path(t), changes), _times(change, y))

        fun = _Affine(lambda t: self._fun.jacobian(t, path(t)), forcing)
        if self._linear is None:
            return fun, self.shared | self._jacobian(path, lambda J: J)
        return fun, self.shared | {"linear": self._linear.given()}

    def pull(self, t: float, y: Array, costate: Array) -> Changes:
        return self._fun.pull(t, y, costate) | (
            self._linear.pull_states(costate, y) if self._linear else {}
        )


def _as_numbers(matrix: Any) -> Any:
    """A pattern may be boolean, which has no negative."""
    return 1.0 * matrix if getattr(matrix, "dtype", None) == np.dtype(bool) else matrix


class Driven(Dynamics):
    """That of `propagate`."""

    def __init__(self, tape: Tape, given: dict[str, Any]) -> None:
        super().__init__(tape, given)
        A = given.pop("A")
        self._terms: list[tuple[Linear, Function | None]] = []
        self._whole: Function | None = None
        if is_function(A):
            self._matrix = tape.inward(self.args.bound(A))
            self._whole = Function(tape, functools.partial(_applied, A), self.args, "A(t)")
            return
        for j, (operator, f) in enumerate(terms_of(A)):
            name = f"term {j} of A"
            coefficient = f and Function(
                tape, lambda t, _, *args, f=f: f(t, *args), self.args, name
            )
            self._terms.append((hold_operator(tape, operator, name), coefficient))
        self._nothing = tape.engine.zeros(1, np.float32)

    def _coefficient(self, f: Function | None, t: float) -> complex:
        return 1.0 if f is None else self._number(f(t, self._nothing))

    def _number(self, value: Any) -> Any:
        value = self.engine.to_host(self.engine.asarray(value))
        return value.item() if value.size == 1 else value

    def arguments(self, t: float, y0: Array) -> dict[str, Any]:
        if self._whole is not None:
            return {"A": self._matrix}
        terms = [(A.given(), f and functools.partial(self._coefficient, f)) for A, f in self._terms]
        return {"A": [term if term[1] else term[0] for term in terms]}

    def settle(self, y0: Array, dtype: np.dtype, points: list[tuple[float, Array]]) -> None:
        for operator, _ in self._terms:
            operator.settle(y0, dtype, (y0.shape[0],))
        for t, y in points:
            for f in filter(None, (f for _, f in self._terms)):
                f.check(t, self._nothing, state=False)
            if self._whole is not None:
                self._whole.check(t, y)

    def rtol(self, dtype: np.dtype) -> float:
        return float(self.options.get("rtol") or default_rtol(dtype))

    def stepper(self, start: float, end: float, y: Array, **more: Any) -> Stepper:
        A = self.arguments(start, y)["A"]
        return self._part(A, start, end, y, self.options | more)

    def _part(self, A: Any, start: float, end: float, y: Array, options: Any) -> Stepper:
        """Its steps stop where the solution's did, so it need not search for pulses again."""
        stepper = driven_stepper(A, (start, end), y, **options)
        stepper._integrator.system.scan = 1  # type: ignore[attr-defined]
        return stepper

    def adjoint(
        self, path: Callable[..., Array], start: float, end: float, costate: Array, **more: Any
    ) -> Stepper:
        def conjugated(f: Function | None) -> Callable[[float], complex]:
            return lambda t: self._coefficient(f, t).conjugate()

        def matrix(t: float) -> Any:
            return adjoint_of(self.tape, self._matrix(t), -1.0)

        terms = [(A.adjoint(-1.0), conjugated(f)) for A, f in self._terms]
        options = self.shared | more | {"atol": 0.0}  # its error is relative to the norm
        return self._part(terms or matrix, start, end, costate, options)

    def tangent(self, path: Callable[..., Array], changes: Changes) -> tuple[Any, dict[str, Any]]:
        moved, whole = [A.push(changes) for A, _ in self._terms], self._whole

        def matrix(t: float) -> Callable[..., Any]:
            pairs = [(self._coefficient(f, t), A.forward) for A, f in self._terms]
            return lambda x: _plus(*(c * _times(A, x) for c, A in pairs))

        def forcing(t: float) -> Any:
            y, parts = path(t), []
            for (A, f), change in zip(self._terms, moved, strict=True):
                if f is not None and (slope := f.push(t, self._nothing, changes)) is not None:
                    parts.append(self._number(slope) * _times(A.forward, y))
                if change is not None:
                    parts.append(self._coefficient(f, t) * _times(change, y))
            return _plus(*parts)

        # The forced system is no longer one for a Magnus scheme.
        options = {key: value for key, value in self.shared.items() if key not in ("method", "dt")}
        if whole is None:
            return _Affine(matrix, forcing), options
        return _Affine(
            lambda t: whole.jacobian(t, path(t)), lambda t: whole.push(t, path(t), changes)
        ), options

    def pull(self, t: float, y: Array, costate: Array) -> Changes:
        if self._whole is not None:
            return self._whole.pull(t, y, costate)
        xp, total = self.engine.xp, {}  # type: ignore[var-annotated]
        for A, f in self._terms:
            if A.slots:
                add_to(total, A.pull_states(self._coefficient(f, t).conjugate() * costate, y))
            if f is not None and f.slots:
                inner = xp.sum(xp.conj(_times(A.forward, y)) * costate)
                add_to(total, f.pull(t, self._nothing, self.engine.asarray(inner)))
        return total


def _applied(A: Callable[..., Any], t: float, y: Any, *args: Any) -> Any:
    matrix = A(t, *args)
    if isinstance(matrix, Diagonal):
        d: Any = matrix.d
        return d * y if y.ndim == 1 else d[:, None] * y
    # torch multiplies no real matrix by a complex vector.
    return matrix @ y if matrix.dtype == y.dtype else matrix @ y.real + 1j * (matrix @ y.imag)
