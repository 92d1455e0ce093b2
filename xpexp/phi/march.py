"""The march from s = 0 to the last output, in substeps.

The φ sum solves a linear equation in s, so it can be restarted from its value at any s. A method
says how to take one substep from there. The march collects the outputs, carries earlier errors
through later substeps, reports progress and refuses a job that would never end.
"""

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from ..backend import Array, Block
from .problem import Answer, Problem

#: The fraction of the tolerance that truncation may use. The rest is left for rounding.
TRUNCATION_FRACTION = 0.5
#: Substeps between forecasts of the work that is left. The first few are too short to go by.
_FORECAST_EVERY = 32


class State(NamedTuple):
    """Where a substep starts."""

    s: float
    #: None stands for zero.
    y: Array | None
    error: float


class Value(NamedTuple):
    """The solution at one s, as a substep has found it."""

    s: float
    y: Array
    #: The error that this substep has made.
    error: float
    #: The factor by which it has multiplied the error that it started with.
    growth: float = 1.0


class Values(NamedTuple):
    """Successive outputs, each with the `error` and the `growth` of a `Value`."""

    rows: Block
    errors: Sequence[float]
    growths: Sequence[float]
    #: If they have been measured.
    norms: Sequence[float] = ()


def singly(values: Iterable[Value]) -> list[Values]:
    return [Values([value.y], [value.error], [value.growth]) for value in values]


class Substep(NamedTuple):
    #: The values at the first so many of the fractions that were waiting. They may be made lazily.
    outputs: Iterable[Values]
    #: Where the next substep starts. None to start from the same state again.
    end: Value | None
    #: The products that a unit of s takes at this pace.
    pace: float = 0.0


#: (start, the fractions that are still waiting) -> a substep.
Advance = Callable[[State, Sequence[float]], Substep]


def march(problem: Problem, advance: Advance, method: str) -> Answer:
    """Take substeps until every fraction has its value."""
    work = problem.work
    answer = Answer([], [], method)
    start = State(0.0, problem.vectors[0], 0.0)
    for count in itertools.count(1):
        substep = advance(start, problem.fractions[len(answer.errors) :])
        for rows, made, growths, norms in substep.outputs:
            errors = [start.error * g + error for g, error in zip(growths, made, strict=True)]
            problem.deliver(answer, rows, errors, norms)
        end = substep.end
        if end is not None:
            start = State(end.s, end.y, start.error * end.growth + end.error)
        work.substeps += 1
        work.report(start.s)
        if len(answer.errors) == len(problem.fractions):
            break
        if count % _FORECAST_EVERY == 0:
            work.forecast(substep.pace * (problem.fractions[-1] - start.s))
    return answer
