"""The public solvers: straight through for plain arrays, and by way of the rules for the others."""

import functools
import inspect
import sys
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from .. import ode, phi
from ..backend import get_backend
from ..backend.autodiff import Differentiable
from ..backend.registry import home_of, same_place
from ..errors import InputError
from ..phi import Diagonal

_Solver = TypeVar("_Solver", bound=Callable[..., Any])
#: Until one of these has been imported, no input can be one of its arrays.
_LIBRARIES = "torch", "jax"
#: The computation follows these inputs, and any other that is tracked.
_LEADING = "A", "vectors", "y0", "mass"


def _leaves(x: Any) -> Iterator[Any]:
    if isinstance(x, list | tuple | dict):
        for entry in x.values() if isinstance(x, dict) else x:
            if not isinstance(entry, float | int):
                yield from _leaves(entry)
    elif isinstance(x, Diagonal):
        yield from _leaves(x.d)
    elif not isinstance(x, np.ndarray | str | float | int | None):
        yield x


def _library(given: dict[str, Any]) -> Differentiable | None:
    if given.get("backend") is not None:
        named = get_backend(given["backend"])
        # Over several ranks the arrays are used as they are, and a tracked one is refused.
        return named if isinstance(named, Differentiable) and named.team.size == 1 else None
    homes = [
        home
        for name, value in given.items()
        for leaf in _leaves(value)
        if isinstance(home := home_of(leaf), Differentiable)
        and (name in _LEADING or home.is_tracked(leaf))
    ]
    for home in homes:
        if not same_place(home, homes[0]):
            raise InputError(
                f"the inputs are on different devices ({homes[0].name} {homes[0].device} and "
                f"{home.name} {home.device}); move them to one"
            )
    return homes[0] if homes else None


def _differentiable(plain: _Solver) -> _Solver:
    signature = inspect.signature(plain)

    @functools.wraps(plain)
    def solver(*arguments: Any, **options: Any) -> Any:
        if options.get("backend") is not None or any(name in sys.modules for name in _LIBRARIES):
            given = signature.bind(*arguments, **options).arguments
            given |= given.pop("options", {})
            if (library := _library(given)) is not None:
                from . import calls

                return getattr(calls, plain.__name__)(library, given | {"backend": library.engine})
        return plain(*arguments, **options)

    solver.__module__ = "xpexp"  # so that pickle finds it by its public name
    return solver  # type: ignore[return-value]


phiv = _differentiable(phi.phiv)
solve_ivp = _differentiable(ode.solve_ivp)
propagate = _differentiable(ode.propagate)


@functools.wraps(phi.expmv)
def expmv(A: Any, v: Any, t: Any = 1.0, **options: Any) -> Any:
    return phiv(A, [v], t, **options).y


expmv.__module__ = "xpexp"
