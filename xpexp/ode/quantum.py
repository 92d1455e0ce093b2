"""A call that holds QuTiP's objects, as one of plain arrays."""

import dataclasses
import inspect
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from ..errors import InputError
from ..linalg.convert import is_function, with_args
from ..linalg.layout import Layout, density_layout
from ..linalg.qobj import array_of, has_qutip, is_qobj, is_qobj_evo, matrix_of
from .call import IvpCall
from .run import OdeResult
from .sampled import Sampled


def run_plainly(run: Callable[[IvpCall], OdeResult], call: IvpCall) -> OdeResult:
    """`run`, which knows nothing of QuTiP. A density matrix goes in and comes out as a matrix."""
    operators = _operators_in(call.A)
    may_be_quantum = is_qobj(call.y0) or (has_qutip() and getattr(call.y0, "ndim", 0) == 2)
    if may_be_quantum and is_function(call.A):
        sample = with_args(call.A, call.args)(call.span.start)
        operators = [sample] if is_qobj(sample) else []
    if not operators and not is_qobj(call.y0):
        return run(call)

    if len({each.issuper for each in operators}) > 1:
        raise InputError(
            "A mixes operators and superoperators; pass each Hamiltonian through qutip.liouvillian"
        )
    layout = None
    if call.A is not None:
        layout = density_layout(operators[0] if operators else None, call.y0)
    if operators and not is_function(call.A) and isinstance(call.args, dict | None):
        call = dataclasses.replace(call, A=_bound(call.A, call.args or {}), args=None)
    call = dataclasses.replace(call, A=_plain(call.A))
    if layout is None:
        return run(dataclasses.replace(call, y0=array_of(call.y0) if is_qobj(call.y0) else call.y0))
    return _shaped(run(_flat(call, layout)), layout, call.observe is not None)


def _operators_in(A: Any) -> list[Any]:
    """Those of QuTiP, among the terms and their pairs."""
    found = []
    for term in A if isinstance(A, list | tuple) else [A]:
        operator = term[0] if isinstance(term, list | tuple) and term else term
        if is_qobj(operator) or is_qobj_evo(operator):
            found.append(operator)
    return found


def _bound(A: Any, args: dict[str, Any]) -> Any:
    """With each coefficient as a function of t alone, by QuTiP's own rules for a dict of `args`."""
    if isinstance(A, list | tuple):
        return [_bound(entry, args) for entry in A]
    if is_qobj_evo(A):
        return type(A)(A, args=args) if args else A
    takes_dict = inspect.isfunction(A) and (args or "args" in A.__code__.co_varnames[1:2])
    if takes_dict or isinstance(A, str) or (args and _is_coefficient(A)):
        return sys.modules["qutip"].coefficient(A, args=args)
    return A


def _is_coefficient(x: object) -> bool:
    """QuTiP compiles a string into a class of another module, so the bases are asked too."""
    return is_function(x) and any(kind.__module__.startswith("qutip") for kind in type(x).__mro__)


def _plain(A: Any) -> Any:
    """A, with matrices and with a `QobjEvo` as its terms."""
    if is_qobj(A):
        return matrix_of(A)
    if is_qobj_evo(A):
        return _plain([A])
    if not isinstance(A, list | tuple):
        return A
    terms: list[Any] = []
    for term in A:
        terms += term.to_list() if is_qobj_evo(term) else [term]
    if any(isinstance(term, list) and term and is_function(term[0]) for term in terms):
        if len(A) == 1 and is_qobj_evo(A[0]):  # it was made from a function of t
            return lambda t, *args: matrix_of(A[0](t))
        if any(map(is_qobj_evo, A)):
            raise InputError("a QobjEvo made from a function must be all of A; add the terms to it")
    return [_plain_entry(term) for term in terms]


def _plain_entry(entry: Any) -> Any:
    if is_qobj(entry):
        return matrix_of(entry)
    if isinstance(entry, list | tuple):
        return tuple(map(_plain_entry, entry))
    if _is_coefficient(entry):
        return _samples_of(entry) or (lambda t, *args: entry(t))
    return entry


def _samples_of(coefficient: Any) -> Sampled | None:
    """QuTiP tells a spline's knots only to pickle. So the guess is checked between all of them."""
    if type(coefficient).__name__ != "InterCoefficient":
        return None
    try:
        times, powers, *_ = coefficient.__reduce__()[1]
        guess = Sampled(times, [coefficient(t) for t in times], order=len(powers) - 1)
    except (TypeError, ValueError):
        return None
    between = (times[:-1, None] + np.diff(times)[:, None] * [0.3, 0.8]).ravel()
    misses = abs(guess(between) - [coefficient(t) for t in between])
    return guess if misses.max(initial=0) <= 1e-11 * abs(guess.values).max() else None


def _flat(call: IvpCall, layout: Layout) -> IvpCall:
    def on_flat_state(function: Callable[..., Any]) -> Callable[..., Any]:
        def flat(t: float, y: Any, *args: Any) -> Any:
            return function(t, layout.shaped(y), *args)

        for name in "terminal", "direction":
            if hasattr(function, name):
                setattr(flat, name, getattr(function, name))
        return flat

    return dataclasses.replace(
        call,
        y0=layout.flat(call.y0, "y0"),
        events=None if call.events is None else [*map(on_flat_state, call.event_functions)],
        callback=None if call.callback is None else on_flat_state(call.callback),
        observe=layout.observation(call.observe),
    )


def _shaped(result: OdeResult, layout: Layout, is_observed: bool) -> OdeResult:
    if result.sol is not None:
        result.sol._reshape(layout.shaped)
    at_events = None
    if result.y_events is not None:
        at_events = [layout.shaped(y) if y.ndim > 1 else y for y in result.y_events]
    y = result.y if is_observed else layout.shaped(result.y, axis=0)
    return dataclasses.replace(result, y=y, y_events=at_events)
