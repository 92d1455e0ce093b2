"""The inputs of one call, and how arrays and functions pass between the library and its engine."""

import types
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..backend import Array
from ..backend.autodiff import Differentiable
from ..backend.registry import home_of
from ..errors import InputTypeError
from ..linalg.convert import is_function
from ..phi import Diagonal

#: For each tracked input, by its place on the tape, an array of the engine. Absent means zero.
Changes = dict[int, Any]


def add_to(total: Changes, more: Changes, weight: complex = 1.0) -> None:
    for slot, change in more.items():
        change = change if weight == 1 else weight * change
        total[slot] = change if slot not in total else total[slot] + change


class Tape:
    def __init__(self, library: Differentiable) -> None:
        self.library, self.engine = library, library.engine
        #: The tracked inputs, which give way to their plain values once the solver starts.
        self.inputs: Sequence[Any] = []

    def owns(self, x: Any) -> bool:
        return isinstance(home_of(x), Differentiable)

    def gathered(self, x: Any) -> Any:
        """A list that holds the library's arrays, as one array."""
        if not isinstance(x, list | tuple):
            return x
        entries = [self.gathered(entry) for entry in x]
        return self.library.stack(entries) if any(map(self.owns, entries)) else x

    def hold(self, x: Any) -> "Input":
        x = self.gathered(x)
        if not (self.owns(x) and self.library.is_tracked(x)):
            return Input(self, None, x)
        self.inputs = [*self.inputs, x]
        return Input(self, len(self.inputs) - 1, None)

    def inward(self, x: Any) -> Any:
        """Any argument, or result of the caller's function, as the engine takes it."""
        library = self.library
        if isinstance(x, np.ndarray):
            return library.inward(x)
        if self.owns(x):
            return library.host_sparse(x) if library.is_sparse(x) else library.inward(x)
        if type(x) in (list, tuple):
            return type(x)(map(self.inward, x))
        if isinstance(x, Diagonal):
            return Diagonal(self.inward(x.d))
        if is_function(x):
            return self._bridged(x)
        if home_of(x) is None and (hasattr(x, "matvec") or hasattr(x, "__matmul__")):
            if isinstance(x, np.generic):
                return x
            product = self._bridged(x.matvec if hasattr(x, "matvec") else x.__matmul__)
            shape = {"shape": x.shape} if hasattr(x, "shape") else {}
            return types.SimpleNamespace(matvec=product, **shape)
        return x

    def options(self, given: dict[str, Any]) -> dict[str, Any]:
        with self.library.working():
            return {name: self.inward(value) for name, value in given.items()}

    def _bridged(self, function: Callable[..., Any]) -> Callable[..., Any]:
        def bridged(*arguments: Any) -> Any:
            return self.inward(function(*map(self.outward, arguments)))

        return _with_settings(function, bridged)

    def outward(self, x: Any) -> Any:
        return x if np.isscalar(x) else self.library.outward(x)

    def changes(self, tangents: Sequence[Any]) -> Changes:
        return {k: self.library.inward(x) for k, x in enumerate(tangents) if x is not None}

    def gradients(self, total: Changes) -> list[Any]:
        """In the shape and dtype of each input. That of a real one is the real part."""
        xp, found = self.engine.xp, []
        for slot, x in enumerate(self.inputs):
            dtype = self.library.dtype_of(x)
            gradient = total.get(slot, self.engine.asarray(np.zeros(tuple(x.shape), dtype)))
            gradient = self.engine.asarray(gradient)
            if dtype.kind != "c" and self.engine.dtype_of(gradient).kind == "c":
                gradient = xp.real(gradient)
            gradient = xp.reshape(self.engine.asarray(gradient, dtype), tuple(x.shape))
            found.append(self.library.outward(self.engine.copy(gradient)))
        return found


class Input:
    """An argument that may be tracked."""

    def __init__(self, tape: Tape, slot: int | None, constant: Any) -> None:
        self._tape, self.slot, self._constant = tape, slot, constant

    @property
    def native(self) -> Any:
        return self._constant if self.slot is None else self._tape.inputs[self.slot]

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
        return {} if self.slot is None else {self.slot: values}


class Arguments:
    """`args`, whose arrays are passed on at each call, and whose other leaves are constants."""

    def __init__(self, tape: Tape, args: Any) -> None:
        if args is not None and not isinstance(args, list | tuple):
            if not np.iterable(args):
                raise InputTypeError(f"args must be a tuple, such as args=({args!r},)")
            args = [*args]
        self._leaves, self._rebuild = tape.library.flatten(tuple(args or ()))
        self._is_flat = [*map(id, self._leaves)] == [*map(id, args or ())]
        held = {k: tape.hold(x) for k, x in enumerate(self._leaves) if tape.owns(x)}
        self._places = sorted(held, key=lambda k: held[k].slot is None)
        self._held = [held[k] for k in self._places]
        #: The tracked ones come first among `arrays`.
        self.slots = [x.slot for x in self._held if x.slot is not None]

    @property
    def arrays(self) -> tuple[Any, ...]:
        return tuple(x.native for x in self._held)

    def rebuilt(self, arrays: Sequence[Any]) -> tuple[Any, ...]:
        given = dict(zip(self._places, arrays, strict=True))
        if self._is_flat:  # the usual case, in which the library's slower routine is not needed
            return tuple(given.get(k, leaf) for k, leaf in enumerate(self._leaves))
        return self._rebuild([given.get(k, leaf) for k, leaf in enumerate(self._leaves)])

    def bound(self, function: Any) -> Any:
        """`function` with the plain values of the arguments after its own."""
        if not callable(function):
            return function

        def bound(*leading: Any) -> Any:
            return function(*leading, *self.rebuilt(self.arrays))

        return _with_settings(function, bound)


def _with_settings(event: Any, wrapper: Callable[..., Any]) -> Callable[..., Any]:
    vars(wrapper).update(
        {n: getattr(event, n) for n in ("terminal", "direction") if hasattr(event, n)}
    )
    return wrapper
