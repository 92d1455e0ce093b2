"""One exponential Rosenbrock step of every member, each with a length of its own.

The scheme is any adaptive `Tableau`. Its sources are F, then h ∂F/∂t unless the system is
autonomous, then the remainders D_i, and last the defects. Its error is the largest of

- the tableau's own estimate,
- that of the series which stand for the φ functions (see `series`), and
- the damped defect (see `xpexp.ode.control.defect`), at the end of the step and in each wide gap
  between its stages.

A step does not outgrow a mode of J that is still alive, so a fixed number of samples is several to
a radian. What depends on t alone has no such mode, and `longest_step` spaces the samples for it.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..backend import Array
from ..ode.schemes.rosenbrock import Tableau
from ..ode.schemes.tableau import Term, terms_of
from .equation import Equation
from .resolvent import Resolvent
from .series import GAMMA, TERMS, damping, growth, phi_series, truncation

#: F is looked at this often in a step, at the least.
_LOOKS = 4
#: A sample is moved by this fraction of its spacing. It is irrational, so that no period divides
#: its distances from the stages.
_JITTER = (math.sqrt(5) - 2) / 4
#: The defect vanishes at the stages, so its integral is about this fraction of a sample.
_DEFECT_WEIGHT = 0.3
#: A mode that grows matters even while it is below atol. Where `growth` is this many times
#: `truncation`, the step has outgrown one, and is given an error that makes it a quarter as long.
_GROWING = 3
_OUTGROWN_ERROR = 500
#: A Jacobian that was differenced across a jump is huge. It would freeze an unknown, and damp the
#: defect that shows it. So damping is not trusted for one that moved by less than the first number
#: of the difference's widths, if it leaves over the second, and over this fraction of the move.
_FROZEN_WIDTHS = 1e5
_NOISE_WIDTHS = 1e-3
_FROZEN_FRACTION = 0.01


class Point(NamedTuple):
    """Each member's time, and its state and F as columns."""

    t: Array
    y: Array
    rhs: Array


class Attempt(NamedTuple):
    end: Point
    #: In units of the tolerance. It is not finite if a member's step was not.
    error: Array


class _Progress(NamedTuple):
    """A step whose stages have been taken."""

    resolvent: Resolvent
    sources: list[Array]


def longest_step(span: float, time_samples: float) -> float:
    """With it, a function of time is looked at `time_samples` times over the span."""
    return span * _LOOKS / time_samples


class Rosenbrock:
    """A tableau as tables for a `Resolvent`."""

    def __init__(self, equation: Equation, scheme: Tableau) -> None:
        self.equation = equation
        self.scheme = scheme
        self._first = 1 if equation.autonomous else 2
        self._count = self._first + len(scheme.nodes)
        #: The fractions of the step at which the defect is sampled. The last is 1.
        self._samples = [*_between([0, *sorted(scheme.nodes), 1]), 1.0]
        self._stages = [
            self._on_device([self._stage(node, scheme.stage_terms(i))], self._first + i)
            for i, node in enumerate(scheme.nodes)
        ]
        self._paths = self._on_device([self._path(s) for s in self._samples], self._count)
        self._errors = self._on_device(self._estimates(), self._count + len(self._samples))

    def _on_device(self, tables: Sequence[np.ndarray], sources: int) -> Array:
        return self.equation.backend.asarray(np.stack(tables)[..., :sources], self.equation.dtype)

    def _table(self, terms: Sequence[Term] = ()) -> np.ndarray:
        table = np.zeros((1 + TERMS, self._count + len(self._samples)))
        for k, c, row in terms:
            table[1:, self._first : self._first + len(row)] += np.outer(phi_series(k, c), row)
        return table

    def _stage(self, c: float, terms: Sequence[Term]) -> np.ndarray:
        """E(c) − u and the terms. The rate is what F would be there if it were linear."""
        table = self._table(terms)
        for j in range(self._first):
            table[0, j] = c**j
            table[1:, j] = c ** (j + 1) * phi_series(j + 1, c)
        return table

    def _path(self, s: float) -> np.ndarray:
        """The solution at the fraction s. The rate holds the scheme's polynomial for N too."""
        weights = terms_of(self.scheme.weights)
        terms = [Term(k, c * s, [s**k * entry for entry in row]) for k, c, row in weights]
        table = self._stage(s, terms)
        for k, _, row in weights:
            power = s ** (k - 1) / math.factorial(k - 1)
            table[0, self._first : self._first + len(row)] += np.multiply(power, row)
        return table

    def _on_transient(self, series: Callable[[int], np.ndarray]) -> np.ndarray:
        """The solution's φ sum, with `series(k)` in the place of φ_k."""
        table = self._table()
        for j in range(self._first):
            table[1:, j] = series(j + 1)
        for k, _, row in terms_of(self.scheme.weights):
            table[1:, self._first : self._first + len(row)] += np.outer(series(k), row)
        return table

    def _estimates(self) -> list[np.ndarray]:
        tables = [*map(self._on_transient, (growth, truncation))]
        tables.append(self._table(self.scheme.error_terms()))
        for j in range(len(self._samples)):
            tables.append(self._table())
            tables[-1][1:, self._count + j] = _DEFECT_WEIGHT * damping()
        return tables

    def _take_stages(self, start: Point, h: Array) -> _Progress:
        equation = self.equation
        backend = equation.backend
        steps = backend.asarray(h, equation.dtype)
        jacobians = equation.jacobians(*start, steps)
        resolvent = backend.kernel("batch.resolvent")(backend, jacobians, steps, GAMMA)
        sources = [start.rhs]
        if not equation.autonomous:
            sources.append(equation.change_in_time(*start, h))
        for node, table in zip(self.scheme.nodes, self._stages, strict=True):
            states, rates = resolvent.stages(table, sources, start.y)
            sources.append(equation.rhs(start.t + node * h, states[0, ...]) - rates[0, ...])
        return _Progress(resolvent, sources)

    def advance(self, start: Point, h: Array) -> Array:
        """The states after the step, with no estimate."""
        resolvent, sources = self._take_stages(start, h)
        return resolvent.stages(self._paths[-1:, ...], sources, start.y).states[0, ...]

    def attempt(self, start: Point, ends: Array) -> Attempt:
        equation = self.equation
        xp = equation.backend.xp
        h = ends - start.t
        resolvent, sources = self._take_stages(start, h)
        states, rates = resolvent.stages(self._paths, sources, start.y)
        for j, s in enumerate(self._samples):
            t = ends if s == 1 else start.t + s * h
            y = states[j, ...]
            end = Point(t, y, equation.rhs(t, y))
            sources.append(end.rhs - rates[j, ...])

        sizes = xp.maximum(xp.abs(start.y), xp.abs(end.y))
        weights = 1 / (equation.rtol * sizes + equation.atol)
        errors = resolvent.changes(self._errors, sources)
        norms = equation.norm(errors * weights)
        error = xp.max(norms, axis=0)
        is_outgrown = norms[0, ...] > _GROWING * norms[1, ...]
        error = xp.where(is_outgrown, error + _OUTGROWN_ERROR, error)
        widths = equation.widths
        if widths is not None:
            move = xp.abs(end.y - start.y)
            damped = xp.abs(errors[-1, ...]) * (1 / _DEFECT_WEIGHT)
            is_frozen = move < _FROZEN_WIDTHS * widths
            is_frozen = is_frozen & (damped > _NOISE_WIDTHS * widths + _FROZEN_FRACTION * move)
            undamped = xp.where(is_frozen, resolvent.steps * sources[-1], xp.zeros_like(move))
            error = xp.maximum(error, _DEFECT_WEIGHT * equation.norm(undamped * weights))
        return Attempt(end, error)


def _between(nodes: Sequence[float]) -> list[float]:
    """Fractions that leave no gap between the nodes much wider than 1 / _LOOKS."""
    fractions = []
    for left, right in itertools.pairwise(nodes):
        parts = math.ceil(_LOOKS * (right - left))
        fractions += [left + (right - left) * (i + _JITTER) / parts for i in range(1, parts)]
    return fractions
