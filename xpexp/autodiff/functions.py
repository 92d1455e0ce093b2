"""The caller's function, with its derivatives from its library."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ..backend import Array, Backend
from ..errors import DerivativeError, XpexpError
from ..ode.jacobian.differences import OUTSIDE_DOMAIN
from ..phi.problem import precision
from .tape import Arguments, Changes, Tape

#: A derivative is checked this far from the given point, relatively, to be off any kink.
_ASIDE = 1e-2
#: Differences may be this many times further off than their own estimate of their error.
_MARGIN = 30


def rough_like(backend: Backend, x: Any, salt: int = 0) -> Array:
    """Fixed values between −1 and 1 with no pattern, complex if `x` is."""
    real, imaginary = np.random.default_rng(salt).uniform(-1, 1, (2, *x.shape))
    dtype = backend.dtype_of(x)
    return backend.asarray(np.asarray(real + 1j * imaginary if dtype.kind == "c" else real), dtype)


def length(backend: Backend, x: Any) -> float:
    return backend.norm(backend.xp.reshape(backend.asarray(x), (-1,)))


class Function:
    """f(t, y, *args) on the engine's arrays. `name` is what the caller knows it as."""

    def __init__(
        self, tape: Tape, function: Callable[..., Any], args: Arguments, name: str
    ) -> None:
        self._tape, self._library, self._args, self._name = tape, tape.library, args, name
        self.slots = args.slots

        def of_state(t: float, moving: tuple[Any, ...], fixed: tuple[Any, ...]) -> Any:
            return tape.gathered(function(t, *moving, *args.rebuilt(fixed)))

        def of_parameters(t: float, moving: tuple[Any, ...], fixed: tuple[Any, ...]) -> Any:
            return of_state(t, fixed[:1], (*moving, *fixed[1:]))

        self._value = self._library.prepare(of_state)
        self._varied = self._library.prepare(of_parameters)
        self._derivatives = {
            (f is of_state, adjoint): self._library.derivative(f, adjoint)
            for f in (of_state, of_parameters)
            for adjoint in (False, True)
        }

    def __call__(self, t: float, y: Array) -> Array:
        return self._value(t, (y,), self._args.arrays)

    def jacobian(self, t: float, y: Array) -> Callable[[Array], Array]:
        product = self._derivatives[True, False](t, (y,), self._args.arrays)
        return lambda x: product((x,))

    def adjoint(self, t: float, y: Array) -> Callable[[Array], Array]:
        product = self._derivatives[True, True](t, (y,), self._args.arrays)
        return lambda x: product(x)[0]

    @functools.cached_property
    def _parameters(self) -> tuple[Array, ...]:
        return tuple(map(self._library.inward, self._args.arrays[: len(self.slots)]))

    def _fixed(self, y: Array) -> tuple[Any, ...]:
        return self._library.outward(y), *self._args.arrays[len(self.slots) :]

    def pull(self, t: float, y: Array, cotangent: Array) -> Changes:
        """The gradient of Re ⟨cotangent, f⟩ in the tracked arguments."""
        if not self.slots:
            return {}
        gradients = self._derivatives[False, True](t, self._parameters, self._fixed(y))(cotangent)
        return dict(zip(self.slots, gradients, strict=True))

    def push(self, t: float, y: Array, changes: Changes) -> Array | None:
        """What `changes` in the tracked arguments do to f. None if there are none."""
        if not changes.keys() & self.slots:
            return None
        tangents = [
            changes.get(k, 0 * x) for k, x in zip(self.slots, self._parameters, strict=True)
        ]
        return self._derivatives[False, False](t, self._parameters, self._fixed(y))(tuple(tangents))

    def has_jacobian(self, t: float, y: Array) -> bool:
        """Whether the library can differentiate it in y."""
        try:
            self.check(t, y, parameters=False)
        except DerivativeError:
            return False
        return True

    def check(self, t: float, y: Array, parameters: bool = True, state: bool = True) -> None:
        """Raise if differences contradict the library, as when f detaches or leaves it."""
        engine = self._tape.engine
        checks: list[tuple[Any, ...]] = []
        y = y + _ASIDE * _sizes(engine, y) * abs(rough_like(engine, y, 1))
        if state:
            checks.append(("y", y, lambda x: self(t, x), lambda x, dx: self.jacobian(t, x)(dx)))
        for k, value in enumerate(self._parameters if parameters else ()):

            def placed(x: Array, k: int = k, others: float = 1.0) -> tuple[Array, ...]:
                return tuple(x if j == k else others * p for j, p in enumerate(self._parameters))

            def varied(x: Array, placed: Any = placed) -> Array:
                return self._varied(t, placed(x), self._fixed(y))

            def slope(x: Array, dx: Array, placed: Any = placed) -> Array:
                product = self._derivatives[False, False](t, placed(x), self._fixed(y))
                return product(placed(dx, others=0.0))

            aside = value + _ASIDE * _sizes(engine, value) * abs(rough_like(engine, value, 1))
            checks.append(("args", aside, varied, slope))
        for what, *check in checks:
            try:
                agree = _agree(engine, *check)
            except XpexpError:
                raise
            except (RuntimeError, TypeError, NotImplementedError) as error:
                raise DerivativeError(
                    f"{self._library.name} cannot differentiate {self._name} in {what} ({error}); "
                    "write it with that library's own operations"
                ) from error
            if not agree:
                raise DerivativeError(
                    f"{self._library.name}'s derivative of {self._name} in {what} disagrees with "
                    "finite differences, so some of its work is hidden from the library; build its "
                    "result with stack, and without detach, item, float or NumPy"
                )


def _sizes(engine: Backend, x: Array) -> Array:
    """Each entry's size. A zero takes a small share of the largest."""
    largest = engine.largest(engine.xp.reshape(engine.asarray(x), (-1,)))
    return abs(x) + 1e-3 * (largest or 1.0)


def _agree(engine: Backend, x: Array, f: Callable[..., Array], slope: Callable[..., Array]) -> bool:
    """True also where differences cannot tell, as outside the domain of f."""
    eps = precision(engine.dtype_of(x))
    step = eps ** (1 / 3) * _sizes(engine, x) * rough_like(engine, x)
    try:
        values = [engine.asarray(f(engine.asarray(x + k * step))) for k in (-2, -1, 1, 2)]
    except OUTSIDE_DOMAIN:
        return True
    near, far = (values[2] - values[1]) / 2, (values[3] - values[0]) / 4
    eps = max(eps, precision(np.result_type(engine.dtype_of(near), np.float32)))
    noise = length(engine, near - far) + eps * length(engine, values[1])
    miss = length(engine, slope(engine.asarray(x), engine.asarray(step)) - near)
    return not miss > _MARGIN * noise + eps ** (1 / 3) * length(engine, near)
