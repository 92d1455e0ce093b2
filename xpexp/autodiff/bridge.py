"""The inputs of one call, and how arrays and functions pass between the library and its engine."""

import types
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from ..backend import Array
from ..backend.autodiff import Differentiable, Rule, Tensor
from ..backend.contract import is_scipy_sparse
from ..backend.registry import home_of
from ..errors import DerivativeError, warn
from ..linalg.convert import is_function, read_args
from ..linalg.operators import Diagonal

#: For each tracked input, by its index on the tape, an array of the engine. Absent means zero.
Changes = dict[int, Any]
_Result = TypeVar("_Result")

#: Options that no rule covers, with what to do in their place.
_WITHOUT_RULE = {
    "mass": "apply M⁻¹ within the function",
    "solve": "pass a stored matrix",
    "dense_output": "give the times in t_eval",
}


def add_to(total: Changes, more: Changes, weight: complex = 1.0) -> None:
    for index, change in more.items():
        if weight != 1:
            change = weight * change
        total[index] = total[index] + change if index in total else change


class Input:
    """An argument that may be tracked."""

    def __init__(self, tape: "Tape", given: Any, index: int | None) -> None:
        self._tape = tape
        #: As the caller gave it. A tracked one gives way to its value once the solver starts.
        self.native = given
        #: Its place among the tracked inputs, if it is one.
        self.index = index

    @property
    def value(self) -> Any:
        """As the engine takes it."""
        native = self.native
        if isinstance(native, list | tuple) and np.asarray(native, object).size:
            try:
                native = np.asarray(native)
            except ValueError:
                return native  # the solver says what is wrong with it
        return self._tape.inward(native)

    def gradient(self, values: Array) -> Changes:
        return {} if self.index is None else {self.index: values}


class Tape:
    def __init__(self, library: Differentiable) -> None:
        self.library = library
        self.engine = library.engine
        self.tracked: list[Input] = []
        self._held: list[Input] = []

    def owns(self, x: object) -> bool:
        return isinstance(home_of(x), Differentiable)

    def is_tracked(self, x: object) -> bool:
        return self.owns(x) and self.library.is_tracked(x)

    def gathered(self, x: Any) -> Any:
        """A list that holds the library's arrays, as one array."""
        if not isinstance(x, list | tuple):
            return x
        entries = [self.gathered(entry) for entry in x]
        return self.library.stack(entries) if any(map(self.owns, entries)) else x

    def hold(self, x: object) -> Input:
        x = self.gathered(x)
        held = Input(self, x, len(self.tracked) if self.is_tracked(x) else None)
        self._held.append(held)
        if held.index is not None:
            self.tracked.append(held)
        return held

    def warn_if_narrowed(self, name: str, x: Any) -> None:
        """For an array or a matrix of NumPy or SciPy, whose precision the caller has chosen."""
        x = x.d if isinstance(x, Diagonal) else x
        if isinstance(x, np.ndarray) or is_scipy_sparse(x):
            held = self.library.held_dtype(x.dtype)
            if x.dtype.kind in "fc" and held != x.dtype:
                warn(
                    f"{name} is {x.dtype}, which {self.library.name} narrows to {held}, so the "
                    f"result has only that precision. Pass {held}, or turn on its 64-bit mode"
                )

    def options(self, given: dict[str, Any]) -> dict[str, Any]:
        """Arguments that have no derivative, as the engine takes them."""
        for name, value in given.items():
            is_set = value is not None and value is not False
            if self.tracked and is_set and name in _WITHOUT_RULE:
                raise DerivativeError(f"no derivative is given with {name}=; {_WITHOUT_RULE[name]}")
            if self.is_tracked(self.gathered(value)):
                raise DerivativeError(f"no derivative is given with respect to {name}; detach it")
        with self.library.working():
            return {name: self.inward(value) for name, value in given.items()}

    def solved(
        self, solve: Callable[[], _Result], rule_of: Callable[[_Result], Rule]
    ) -> tuple[_Result, Tensor]:
        """The engine's result, and its rule's value as the library tracks it."""
        results = []

        def untracked(values: Sequence[Tensor]) -> Rule:
            for held, value in zip(self.tracked, values, strict=True):
                held.native = value
            with self.library.working():
                results.append(solve())
                # The derivative may be asked for much later, when the caller's arrays have changed.
                for held in self._held:
                    held.native = self._copy(held.native)
                return rule_of(results[-1])

        value = self.library.attach(untracked, [held.native for held in self.tracked])
        return results[-1], value

    def _copy(self, x: Any) -> Any:
        if self.owns(x):
            return self.library.copy(x)
        if isinstance(x, np.ndarray) or is_scipy_sparse(x):
            return x.copy()
        if isinstance(x, Diagonal):
            return Diagonal(self._copy(x.d))
        if type(x) in (list, tuple):
            return type(x)(map(self._copy, x))
        return x

    def inward(self, x: Any) -> Any:
        """Any argument, or result of the caller's function, as the engine takes it."""
        library = self.library
        if isinstance(x, np.ndarray):
            return library.inward(x)
        if is_scipy_sparse(x):
            return x.astype(library.held_dtype(x.dtype), copy=False)
        if self.owns(x):
            return library.readable_sparse(x) if library.is_sparse(x) else library.inward(x)
        if type(x) in (list, tuple):
            return type(x)(map(self.inward, x))
        if isinstance(x, Diagonal):
            return Diagonal(self.inward(x.d))
        if is_function(x):
            return self._bridged(x)
        if has_product(x):
            product = self._bridged(x.matvec if hasattr(x, "matvec") else x.__matmul__)
            shape = {"shape": x.shape} if hasattr(x, "shape") else {}
            return types.SimpleNamespace(matvec=product, **shape)
        return x

    def _bridged(self, function: Callable[..., Any]) -> Callable[..., Any]:
        def bridged(*arguments: Any) -> Any:
            return self.inward(function(*map(self.outward, arguments)))

        return with_event_settings(function, bridged)

    def outward(self, x: Any) -> Tensor:
        return x if np.isscalar(x) else self.library.outward(x)

    def changes(self, tangents: Sequence[Tensor | None]) -> Changes:
        return {k: self.library.inward(x) for k, x in enumerate(tangents) if x is not None}

    def gradients(self, total: Changes) -> list[Tensor]:
        """In the shape and dtype of each input. That of a real one is the real part."""
        engine = self.engine
        found = []
        for index, held in enumerate(self.tracked):
            dtype = self.library.dtype_of(held.native)
            shape = tuple(held.native.shape)
            gradient = engine.asarray(total[index] if index in total else np.zeros(shape, dtype))
            if dtype.kind != "c" and engine.dtype_of(gradient).kind == "c":
                gradient = engine.xp.real(gradient)
            gradient = engine.xp.reshape(engine.asarray(gradient, dtype), shape)
            found.append(self.library.outward(engine.copy(gradient)))
        return found


def has_product(x: object) -> bool:
    """Whether it is an object that is known by `matvec` or `@` alone."""
    if home_of(x) is not None or isinstance(x, np.generic):
        return False
    return hasattr(x, "matvec") or (hasattr(x, "__matmul__") and not hasattr(x, "to_numpy"))


class Arguments:
    """`args`. The library's arrays among its leaves are passed on at each call."""

    def __init__(self, tape: Tape, args: Sequence[object] | None) -> None:
        args = read_args(args)
        leaves, self._rebuild = tape.library.flatten(args)
        self._is_flat = [*map(id, leaves)] == [*map(id, args)]
        self._leaves = [tape.hold(leaf) for leaf in leaves]
        owned = [k for k, leaf in enumerate(leaves) if tape.owns(leaf)]
        self._places = sorted(owned, key=lambda k: self._leaves[k].index is None)
        #: The tracked ones come first among `arrays`.
        self.indices = [leaf.index for leaf in self._leaves if leaf.index is not None]

    @property
    def arrays(self) -> tuple[Tensor, ...]:
        return tuple(self._leaves[k].native for k in self._places)

    def rebuilt(self, arrays: Sequence[Tensor]) -> Sequence[Any]:
        leaves = [leaf.native for leaf in self._leaves]
        for k, array in zip(self._places, arrays, strict=True):
            leaves[k] = array
        # In the usual case the library's slower routine is not needed.
        return leaves if self._is_flat else self._rebuild(leaves)

    def bound(self, function: Any) -> Any:
        """`function` with the plain values of the arguments after its own."""
        if not is_function(function):
            return function

        def bound(*leading: Any) -> Any:
            return function(*leading, *self.rebuilt(self.arrays))

        return with_event_settings(function, bound)


def with_event_settings(event: object, wrapper: Callable[..., Any]) -> Callable[..., Any]:
    for name in "terminal", "direction":
        if hasattr(event, name):
            setattr(wrapper, name, getattr(event, name))
    return wrapper
