"""The caller's function, with its derivatives from its library, and the checks on both."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

from .._lazy import cached_property
from ..backend import Array
from ..backend.autodiff import Tensor
from ..errors import DerivativeError, XpexpError
from .bridge import Arguments, Changes, Tape
from .probes import Fingerprint, agrees_with_differences, beside, fingerprint


def has_changed(what: str) -> DerivativeError:
    return DerivativeError(
        f"{what} has changed since the solve, which the derivative has to repeat. A closure has "
        "probably moved on, as a loop's variable or a refilled array does; pass what varies in "
        "args=, or bind it as in `lambda t, y, k=k: ...`"
    )


class Function:
    """f(t, y, *args) on the engine's arrays. `name` is what the caller knows it as."""

    def __init__(
        self, tape: Tape, function: Callable[..., Any], args: Arguments, name: str
    ) -> None:
        library = tape.library
        self._library = library
        self._engine = tape.engine
        self._args = args
        self.name = name
        #: Those of the tracked arguments, its parameters.
        self.indices = args.indices

        def of_state(t: float, moving: tuple[Tensor, ...], fixed: tuple[Tensor, ...]) -> Tensor:
            return tape.gathered(function(t, *moving, *args.rebuilt(fixed)))

        def of_parameters(
            t: float, moving: tuple[Tensor, ...], fixed: tuple[Tensor, ...]
        ) -> Tensor:
            return of_state(t, fixed[:1], (*moving, *fixed[1:]))

        self._of_parameters = of_parameters
        self._value = library.prepare(of_state)
        self._varied = library.prepare(of_parameters)
        self._state_jvp = library.derivative(of_state, adjoint=False)
        self._state_vjp = library.derivative(of_state, adjoint=True)
        self._parameter_jvp = library.derivative(of_parameters, adjoint=False)
        self._parameter_vjp = library.derivative(of_parameters, adjoint=True)
        self._remembered: tuple[Sequence[tuple[float, Array]], Fingerprint] | None = None

    def __call__(self, t: float, y: Array) -> Array:
        return self._value(t, (y,), self._args.arrays)

    def jacobian(self, t: float, y: Array) -> Callable[[Array], Array]:
        product = self._state_jvp(t, (y,), self._args.arrays)
        return lambda x: product((x,))

    def adjoint(self, t: float, y: Array) -> Callable[[Array], Array]:
        product = self._state_vjp(t, (y,), self._args.arrays)
        return lambda x: product(x)[0]

    @cached_property
    def _parameters(self) -> tuple[Array, ...]:
        return tuple(map(self._library.inward, self._args.arrays[: len(self.indices)]))

    @cached_property
    def _other_parameters(self) -> tuple[Array, ...]:
        return tuple(beside(self._engine, parameter) for parameter in self._parameters)

    def _fixed(self, y: Array) -> tuple[Tensor, ...]:
        return self._library.outward(self._engine.copy(y)), *self._args.arrays[len(self.indices) :]

    def with_other_parameters(self, t: float, y: Array) -> Array:
        """With each a little larger, so that none is idle at zero."""
        return self._varied(t, self._other_parameters, self._fixed(y))

    def vjp(self, t: float, y: Array, cotangent: Array) -> Changes:
        """The gradient of Re ⟨cotangent, f⟩ in the parameters."""
        if not self.indices:
            return {}
        gradients = self._parameter_vjp(t, self._parameters, self._fixed(y))(cotangent)
        return dict(zip(self.indices, gradients, strict=True))

    def jvp(self, t: float, y: Array, changes: Changes) -> Array | None:
        """What `changes` in the parameters do to f. None if there are none."""
        if not changes.keys() & self.indices:
            return None
        pairs = zip(self.indices, self._parameters, strict=True)
        tangents = tuple(changes.get(index, 0 * parameter) for index, parameter in pairs)
        return self._parameter_jvp(t, self._parameters, self._fixed(y))(tangents)

    def remember(self, points: Sequence[tuple[float, Array]]) -> Fingerprint:
        """Note its values at these (t, y), for `check_unchanged`."""
        self._remembered = points, self._fingerprint(points)
        return self._remembered[1]

    def check_unchanged(self) -> None:
        if self._remembered is not None:
            points, before = self._remembered
            if not before.matches(self._fingerprint(points)):
                raise has_changed(self.name)

    def _fingerprint(self, points: Sequence[tuple[float, Array]]) -> Fingerprint:
        # A compiled function holds its closure as it was, so this one is prepared anew.
        fresh = self._library.prepare(self._of_parameters)

        def f(t: float, y: Array) -> Array:
            return fresh(t, tuple(map(self._engine.copy, self._other_parameters)), self._fixed(y))

        return fingerprint(self._engine, f, points)

    def has_jacobian(self, t: float, y: Array) -> bool:
        """Whether the library can differentiate it in y."""
        try:
            self.check_in_state(t, y)
        except DerivativeError:
            return False
        return True

    def check_in_state(self, t: float, y: Array) -> None:
        """Raise if differences contradict the library, as when f detaches or leaves it."""

        def slope(x: Array, dx: Array) -> Array:
            return self.jacobian(t, x)(dx)

        self._check("y", beside(self._engine, y), functools.partial(self, t), slope)

    def check_in_parameters(self, t: float, y: Array) -> None:
        y = beside(self._engine, y)
        for k, parameter in enumerate(self._other_parameters):
            value = functools.partial(self._with_parameter, t, y, k)
            slope = functools.partial(self._slope_in_parameter, t, y, k)
            self._check("args", parameter, value, slope)

    def _with_parameter(self, t: float, y: Array, k: int, x: Array) -> Array:
        return self._varied(t, _replaced(self._parameters, k, x), self._fixed(y))

    def _slope_in_parameter(self, t: float, y: Array, k: int, x: Array, dx: Array) -> Array:
        product = self._parameter_jvp(t, _replaced(self._parameters, k, x), self._fixed(y))
        return product(_replaced([0 * parameter for parameter in self._parameters], k, dx))

    def _check(
        self, what: str, x: Array, f: Callable[[Array], Array], slope: Callable[..., Array]
    ) -> None:
        library = self._library.name
        try:
            agrees = agrees_with_differences(self._engine, x, f, slope)
        except XpexpError:
            raise
        except (RuntimeError, TypeError, NotImplementedError, ValueError) as error:
            raise DerivativeError(
                f"{library} cannot differentiate {self.name} in {what} ({error}); write it with "
                "that library's own operations"
            ) from error
        if not agrees:
            raise DerivativeError(
                f"{library}'s derivative of {self.name} in {what} disagrees with finite "
                "differences, so some of its work is hidden from the library; build its result "
                "with stack, and without detach, item, float or NumPy"
            )


def _replaced(arrays: Sequence[Array], k: int, new: Array) -> tuple[Array, ...]:
    return *arrays[:k], new, *arrays[k + 1 :]
