"""The steps of a fixed plan, which are known on the host before it runs, and the loop over them.

A long run is cut into about √N stretches, each of which the backward pass runs again. So it keeps
the work of one stretch, and a state for each of the others.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...backend.autodiff import Tensor
from ...errors import InputError
from ...ode.call import IvpCall, Span
from ...ode.control.fixed import SNAP
from ..bridge import Tape
from .backend import Traced, Untraceable

#: A run of up to this many steps is one stretch, which the backward pass does not repeat.
SHORT_RUN = 64
#: The times of more steps than this would fill the memory.
_MOST_STEPS = 10**7
_UNTRACED = "events", "callback", "progress", "dense_output", "mass", "solve", "max_matvecs"


def check_is_fixed(tape: Tape, call: IvpCall, known: Iterable[str]) -> None:
    """Raise for an option that needs values on the host. `known` names fields that must be so."""
    for name in _UNTRACED:
        value = getattr(call, name)
        if value is not None and value is not False:
            raise Untraceable(f"it has {name}=")
    if call.phi != "auto":
        raise Untraceable("it has phi=")
    for name in "t_span", "dt", "breaks", "rtol", "atol", "max_step", *known:
        value = getattr(call, name)
        if any(map(tape.is_tracked, value if isinstance(value, list | tuple) else [value])):
            raise Untraceable(
                f"{name} is traced, and it fixes the steps. Pass Python's numbers or NumPy's "
                "arrays, and to vary a duration, multiply the equation by it"
            )


def inner(span: Span, times: Iterable[float]) -> list[float]:
    """Those strictly within the span, in the order of the run."""
    inside = {t for t in times if min(span) < t < max(span)}
    return sorted(inside, reverse=span.direction < 0)


def edges_of(call: IvpCall, stops: Iterable[float] = ()) -> np.ndarray:
    """The start, and where each step ends. The steps of `dt` start anew at each stop."""
    span = call.span
    dt = call.step_lengths.fixed
    ends = [span.start, *inner(span, stops), span.end]
    if dt is None:
        return np.array(ends)
    if not span.length / dt <= _MOST_STEPS:
        raise InputError(
            f"dt={dt:g} means {span.length / dt:.1e} steps over t_span, which is too many to "
            "trace; check the units of both"
        )
    parts = []
    for first, last in itertools.pairwise(ends):
        count = max(math.ceil(abs(last - first) / dt - SNAP), 1)
        parts.append(first + span.direction * dt * np.arange(count))
    return np.append(np.concatenate(parts), span.end)


def with_stops(call: IvpCall, edges: np.ndarray, stops: Iterable[float]) -> np.ndarray:
    """Each stop cuts its step in two, or takes the place of an edge that it all but meets."""
    span = call.span
    fixed = np.array([span.start, *inner(span, stops), span.end])
    gaps = abs(edges - fixed[nearest(fixed, edges)])
    dt = call.step_lengths.fixed or 0.0
    apart = edges[gaps > SNAP * dt]
    return span.direction * np.sort(span.direction * np.concatenate([fixed, apart]))


def nearest(edges: np.ndarray, times: np.ndarray) -> np.ndarray:
    """For each time, the index of the nearest edge."""
    sign = -1 if edges[-1] < edges[0] else 1
    return np.searchsorted(sign * (edges[:-1] + edges[1:]) / 2, sign * times)


class Stretches(NamedTuple):
    number: int
    #: The steps in each.
    length: int

    @classmethod
    def of(cls, call: IvpCall, steps: int, least_length: int = SHORT_RUN) -> "Stretches":
        if call.step_budget is not None and steps > call.step_budget:
            raise Untraceable(f"it takes {steps} steps, which is more than max_steps")
        number = 1 if steps <= least_length else min(math.isqrt(steps), 1 + steps // least_length)
        length = math.ceil(steps / number)
        return cls(math.ceil(steps / length), length)

    def padded(self, edges: np.ndarray) -> np.ndarray:
        """With steps of no length that fill the last stretch."""
        return np.pad(edges, (0, self.number * self.length + 1 - len(edges)), "edge")


class Kept(NamedTuple):
    """Which steps' values are wanted."""

    #: For each stretch, some of its steps. Those that are not wanted only fill the row.
    steps: np.ndarray
    #: Where each wanted value lies among those.
    places: np.ndarray

    @classmethod
    def of(cls, stretches: Stretches, steps: np.ndarray) -> "Kept":
        distinct, places = np.unique(steps, return_inverse=True)
        stretch, offset = np.divmod(distinct, stretches.length)
        rank = np.arange(len(distinct)) - np.searchsorted(stretch, stretch)
        table = np.zeros((stretches.number, rank.max(initial=0) + 1), int)
        table[stretch, rank] = offset
        return cls(table, (stretch * table.shape[1] + rank)[places])


def march(
    backend: Traced,
    advance: Callable[[Tensor, Sequence[Any]], tuple[Tensor, Tensor]],
    state: Tensor,
    rows: Sequence[Any],
    kept: Kept,
    calls_back: bool,
) -> Tensor:
    """The wanted values of the steps.

    `rows` holds arrays with an entry for each step, or None. ``advance(state, rows)`` takes the
    rows of one stretch, and gives the state after it and a value for each of its steps.
    """
    xp = backend.xp
    number = kept.steps.shape[0]

    def stretch(state: Tensor, own: Sequence[Any]) -> tuple[Tensor, Tensor]:
        state, values = advance(state, own[1:])
        return state, values[backend.asarray(own[0])]

    if number == 1:
        values = stretch(state, [kept.steps[0], *rows])[1]
    else:
        cut = [x if x is None else x.reshape(number, -1, *x.shape[1:]) for x in rows]
        repeated = backend.tracing.checkpointed(stretch, calls_back)
        values = backend.tracing.scan(repeated, state, [kept.steps, *cut])[1]
        values = xp.reshape(values, (-1, *values.shape[2:]))
    return values[backend.asarray(kept.places)]
