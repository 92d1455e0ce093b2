"""What the adjoint and the tangent of an initial-value problem need to know of it."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._lazy import cached_property
from ..backend import Array
from ..linalg.convert import is_function
from ..linalg.operators import Diagonal
from ..ode.assemble import on_one_column
from ..ode.call import IvpCall
from ..ode.output.dense import DenseSolution
from ..ode.sampled import Sampled
from ..ode.systems.linear import terms_of
from .bridge import Arguments, Changes, Tape, add_to, has_product
from .function import Function
from .operator import HeldOperator, adjoint_of, hold_operator, times

#: Fields of an `IvpCall` on the engine, by name.
Fields = dict[str, Any]
_Product = Callable[[Array], Array]


class Dynamics:
    """y′ = F(t, y), where F depends on tracked inputs."""

    #: The caller's functions of time, and the operators that do not depend on it.
    functions: list[Function]
    operators: list[HeldOperator]
    #: Whether those functions take the state, and so can switch with it.
    takes_state = True

    def __init__(self, tape: Tape, call: IvpCall) -> None:
        self.tape = tape
        self.engine = tape.engine
        self.args = Arguments(tape, call.args)

    def equation(self) -> Fields:
        """Those that describe F."""
        raise NotImplementedError

    def find_jacobian(self, t: float, y: Array) -> None:
        """Have `equation` offer the library's derivative of F, if that is of use."""

    def with_knots(self, call: IvpCall) -> IvpCall:
        """`call`, with the times at which the derivative's own equations are not smooth."""
        return call

    @property
    def has_parameters(self) -> bool:
        """Whether anything in F is tracked."""
        return bool(self.args.indices or any(A.indices for A in self.operators))

    def operator_shape(self, y: Array) -> tuple[int, ...]:
        return tuple(y.shape)

    def argument(self, y: Array) -> Array:
        """What `functions` take in the place of the state."""
        return y

    def rhs(self, t: float, y: Array, other_parameters: bool = False) -> Array:
        raise NotImplementedError

    def adjoint(self, path: DenseSolution, call: IvpCall) -> IvpCall:
        """`call` with the equation λ′ = −Jᴴ λ along `path`."""
        raise NotImplementedError

    def tangent(self, path: DenseSolution, changes: Changes, call: IvpCall) -> IvpCall:
        """`call` with the equation z′ = J z + the change in F."""
        raise NotImplementedError

    def vjp(self, t: float, y: Array, costate: Array) -> Changes:
        """The gradient of Re ⟨costate, F⟩ in the tracked inputs."""
        raise NotImplementedError


def _affine(
    matrix: Callable[[float], _Product], forcing: Callable[[float], Array | None] | None = None
) -> Fields:
    """x′ = matrix(t) x + forcing(t), which gives the solver its own Jacobian."""
    # A step comes back to a few times, and each costs the library a pass over the function.
    matrix_at = functools.lru_cache(4)(matrix)
    forcing_at = functools.lru_cache(4)(forcing or (lambda t: None))

    def fun(t: float, x: Array) -> Array | None:
        return _plus([matrix_at(t)(x), forcing_at(t)])

    return {"fun": fun, "linearise": lambda t, x: matrix_at(t)}


def _plus(terms: Sequence[Array | None]) -> Any:
    present = [term for term in terms if term is not None]
    return sum(present[1:], present[0]) if present else None


class General(Dynamics):
    """That of `solve_ivp`, with or without a linear part."""

    def __init__(self, tape: Tape, call: IvpCall) -> None:
        super().__init__(tape, call)
        fun = call.fun
        assert fun is not None
        if call.vectorized:
            fun = functools.partial(on_one_column, fun)
        self._fun = Function(tape, fun, self.args, "fun")
        self._linear = None if call.linear is None else hold_operator(tape, call.linear, "linear")
        self.functions = [self._fun]
        self.operators = [] if self._linear is None else [self._linear]
        aids = {"jac": call.jac, "jac_sparsity": call.jac_sparsity, "dfdt": call.dfdt}
        tape.options(aids)  # which refuses any that is tracked
        self._aids = {name: tape.hold(self.args.bound(aid)) for name, aid in aids.items()}
        self._is_aided = not (call.jac is None and call.jac_sparsity is None)
        self._has_jacobian = False

    def find_jacobian(self, t: float, y: Array) -> None:
        if self._linear is None and not self._is_aided:
            self._has_jacobian = self._fun.has_jacobian(t, y)

    def equation(self) -> Fields:
        fields = {name: aid.value for name, aid in self._aids.items()}
        fields["fun"] = self._fun
        fields["linear"] = None if self._linear is None else self._linear.given()
        fields["linearise"] = self._fun.jacobian if self._has_jacobian else None
        return fields

    def rhs(self, t: float, y: Array, other_parameters: bool = False) -> Array:
        engine = self.engine
        fun = self._fun.with_other_parameters if other_parameters else self._fun
        value = engine.asarray(fun(t, engine.copy(y)), engine.dtype_of(y))
        value = engine.copy(engine.xp.reshape(value, y.shape))
        return value if self._linear is None else value + times(self._linear.forward, y)

    def _stored_jacobian(self, path: DenseSolution, change: Callable[[Any], Any]) -> Fields:
        """The caller's Jacobian, or its pattern, if it is stored. It is faster than products."""
        jac = self._aids["jac"].value
        pattern = self._aids["jac_sparsity"].value
        if jac is None:
            return {} if pattern is None else {"jac_sparsity": change(pattern)}
        sample = jac(path.t_min, path(path.t_min)) if is_function(jac) else jac
        if is_function(sample) or has_product(sample):
            return {}
        if is_function(jac):
            return {"jac": lambda t, x: change(jac(t, path(t)))}
        return {"jac": change(jac)}

    def adjoint(self, path: DenseSolution, call: IvpCall) -> IvpCall:
        def matrix(t: float) -> _Product:
            product = self._fun.adjoint(t, path(t))
            return lambda x: -product(x)

        def negative_adjoint(jacobian: Any) -> Any:
            if getattr(jacobian, "dtype", None) == np.dtype(bool):  # a pattern, with no negative
                jacobian = 1.0 * jacobian
            return adjoint_of(self.engine, jacobian, -1.0)

        if self._linear is None:
            stiff_part = self._stored_jacobian(path, negative_adjoint)
        else:
            stiff_part = {"linear": self._linear.adjoint(-1.0)}
        return dataclasses.replace(call, **_affine(matrix), **stiff_part)

    def tangent(self, path: DenseSolution, changes: Changes, call: IvpCall) -> IvpCall:
        change = None if self._linear is None else self._linear.jvp(changes)

        def forcing(t: float) -> Array | None:
            y = path(t)
            of_linear = None if change is None else times(change, y)
            return _plus([self._fun.jvp(t, y, changes), of_linear])

        if self._linear is None:
            stiff_part = self._stored_jacobian(path, lambda jacobian: jacobian)
        else:
            stiff_part = {"linear": self._linear.given()}
        fields = _affine(lambda t: self._fun.jacobian(t, path(t)), forcing)
        return dataclasses.replace(call, **fields, **stiff_part)

    def vjp(self, t: float, y: Array, costate: Array) -> Changes:
        total = self._fun.vjp(t, y, costate)
        if self._linear is not None:
            total |= self._linear.vjp_of_states(costate, y)
        return total


class _Driven(Dynamics):
    """That of `propagate`. Its tangent is forced, and so is no problem for a Magnus scheme."""

    def operator_shape(self, y: Array) -> tuple[int, ...]:
        return (y.shape[0],)

    def _adjoint_call(self, call: IvpCall, A: Any) -> IvpCall:
        return dataclasses.replace(call, A=A, atol=0.0)  # its error is relative to the norm

    def _tangent_call(self, call: IvpCall, fields: Fields) -> IvpCall:
        return dataclasses.replace(call, method=None, dt=None, **fields)


class DrivenByFunction(_Driven):
    def __init__(self, tape: Tape, call: IvpCall) -> None:
        super().__init__(tape, call)
        self._matrix = tape.inward(self.args.bound(call.A))
        self._rhs = Function(tape, functools.partial(_applied, call.A), self.args, "A(t)")
        self.functions = [self._rhs]
        self.operators = []

    def equation(self) -> Fields:
        return {"A": self._matrix}

    def rhs(self, t: float, y: Array, other_parameters: bool = False) -> Array:
        rhs = self._rhs.with_other_parameters if other_parameters else self._rhs
        return self.engine.asarray(rhs(t, y))

    def adjoint(self, path: DenseSolution, call: IvpCall) -> IvpCall:
        return self._adjoint_call(call, lambda t: adjoint_of(self.engine, self._matrix(t), -1.0))

    def tangent(self, path: DenseSolution, changes: Changes, call: IvpCall) -> IvpCall:
        rhs = self._rhs
        fields = _affine(lambda t: rhs.jacobian(t, path(t)), lambda t: rhs.jvp(t, path(t), changes))
        return self._tangent_call(call, fields)

    def vjp(self, t: float, y: Array, costate: Array) -> Changes:
        return self._rhs.vjp(t, y, costate)


def _applied(A: Callable[..., Any], t: float, y: Any, *args: Any) -> Any:
    matrix = A(t, *args)
    if isinstance(matrix, Diagonal):
        d: Any = matrix.d
        return d * y if y.ndim == 1 else d[:, None] * y
    # torch multiplies no real matrix by a complex vector.
    return matrix @ y if matrix.dtype == y.dtype else matrix @ y.real + 1j * (matrix @ y.imag)


class _HeldSamples:
    """A `Sampled` whose values may be tracked. It is linear in them."""

    def __init__(self, tape: Tape, given: Sampled) -> None:
        self._engine = tape.engine
        self._given = given
        self._values = tape.hold(given.values)
        self.indices = [] if self._values.index is None else [self._values.index]
        self._change: tuple[Array, Sampled] | None = None

    def _with(self, values: Array) -> Sampled:
        return Sampled(self._given.times, self._engine.to_host(values), self._given.order)

    @cached_property
    def plain(self) -> Sampled:
        return self._with(self._engine.asarray(self._values.value))

    @cached_property
    def conjugate(self) -> Sampled:
        return Sampled(self.plain.times, self.plain.values.conj(), self.plain.order)

    def jvp(self, t: float, y: Array, changes: Changes) -> complex | None:
        if self._values.index not in changes:
            return None
        change = changes[self.indices[0]]
        if self._change is None or self._change[0] is not change:
            self._change = change, self._with(change)
        return self._change[1](t)

    def vjp(self, t: float, y: Array, cotangent: Array) -> Changes:
        weights = self._engine.asarray(self.plain._weights(t), self._engine.dtype_of(cotangent))
        return self._values.gradient(cotangent * weights)


_Coefficient = Function | _HeldSamples | None


class DrivenBySum(_Driven):
    takes_state = False

    def __init__(self, tape: Tape, call: IvpCall) -> None:
        super().__init__(tape, call)
        self._terms: list[tuple[HeldOperator, _Coefficient]] = []
        for j, (operator, coefficient) in enumerate(terms_of(call.A)):
            name = f"term {j} of A"
            held: _Coefficient = None
            if isinstance(coefficient, Sampled):
                held = _HeldSamples(tape, coefficient)
            elif coefficient is not None:
                of_time = functools.partial(_without_state, coefficient)
                held = Function(tape, of_time, self.args, f"the coefficient of {name}")
            self._terms.append((hold_operator(tape, operator, name), held))
        self.functions = [f for _, f in self._terms if isinstance(f, Function)]
        self._samples = [f for _, f in self._terms if isinstance(f, _HeldSamples)]
        self.operators = [A for A, _ in self._terms]
        self._nothing = tape.engine.zeros(1, np.float32)

    def with_knots(self, call: IvpCall) -> IvpCall:
        """Values that happen to be smooth have changes that are not, so every knot counts."""
        breaks = list(call.break_times)
        stops = []
        for samples in self._samples:
            if samples.plain.order == 0 and len(samples.plain.times) > 1:
                breaks += samples.plain.times.tolist()
            elif samples.plain.order:
                stops += samples.plain.times.tolist()
        return dataclasses.replace(call, breaks=np.array(breaks), stops=stops)

    @property
    def has_parameters(self) -> bool:
        return super().has_parameters or any(samples.indices for samples in self._samples)

    def argument(self, y: Array) -> Array:
        return self._nothing

    def _number(self, value: Any) -> Any:
        if not isinstance(value, np.generic):
            value = self.engine.to_host(self.engine.asarray(value))
        return value.item() if value.size == 1 else value

    def _coefficient(
        self, f: Callable[[float, Array], Array] | _HeldSamples | None, t: float
    ) -> complex:
        if isinstance(f, _HeldSamples):
            return f.plain(float(t)).item()
        return 1.0 if f is None else self._number(f(t, self._nothing))

    def equation(self) -> Fields:
        terms: list[tuple[Any, Any]] = []
        for A, f in self._terms:
            if isinstance(f, Function):
                terms.append((A.given(), functools.partial(self._coefficient, f)))
            else:
                terms.append((A.given(), 1.0 if f is None else f.plain))
        return {"A": terms}

    def rhs(self, t: float, y: Array, other_parameters: bool = False) -> Array:
        parts = []
        for A, f in self._terms:
            is_varied = other_parameters and isinstance(f, Function)
            coefficient = f.with_other_parameters if is_varied else f  # type: ignore[union-attr]
            parts.append(self._coefficient(coefficient, t) * times(A.forward, y))
        return _plus(parts)

    def adjoint(self, path: DenseSolution, call: IvpCall) -> IvpCall:
        def conjugated(f: _Coefficient) -> Callable[[float], complex] | float:
            if isinstance(f, Function):
                return lambda t: self._coefficient(f, t).conjugate()
            return 1.0 if f is None else f.conjugate

        return self._adjoint_call(call, [(A.adjoint(-1.0), conjugated(f)) for A, f in self._terms])

    def tangent(self, path: DenseSolution, changes: Changes, call: IvpCall) -> IvpCall:
        moved = [A.jvp(changes) for A in self.operators]

        def matrix(t: float) -> _Product:
            pairs = [(self._coefficient(f, t), A.forward) for A, f in self._terms]
            return lambda x: _plus([c * times(A, x) for c, A in pairs])

        def forcing(t: float) -> Array | None:
            y = path(t)
            parts = []
            for (A, f), change in zip(self._terms, moved, strict=True):
                slope = None if f is None else f.jvp(t, self._nothing, changes)
                if slope is not None:
                    parts.append(self._number(slope) * times(A.forward, y))
                if change is not None:
                    parts.append(self._coefficient(f, t) * times(change, y))
            return _plus(parts)

        return self._tangent_call(call, _affine(matrix, forcing))

    def vjp(self, t: float, y: Array, costate: Array) -> Changes:
        xp = self.engine.xp
        total: Changes = {}
        for A, f in self._terms:
            if A.indices:
                add_to(total, A.vjp_of_states(self._coefficient(f, t).conjugate() * costate, y))
            if f is not None and f.indices:
                inner = xp.sum(xp.conj(times(A.forward, y)) * costate)
                add_to(total, f.vjp(t, self._nothing, self.engine.asarray(inner)))
        return total


def _without_state(coefficient: Callable[..., Any], t: float, y: Any, *args: Any) -> Any:
    return coefficient(t, *args)


def dynamics_of(tape: Tape, call: IvpCall) -> Dynamics:
    if call.form != "linear":
        return General(tape, call)
    return DrivenByFunction(tape, call) if is_function(call.A) else DrivenBySum(tape, call)
