"""Derivatives of the right-hand side by finite differences."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ...backend import Array, Operator
from ...errors import NonFiniteError
from ...linalg.operators import DenseOperator
from ...phi.problem import precision
from ..systems.base import Point, System
from .bands import find_bands
from .colouring import Colouring

#: Up to this many unknowns the whole matrix is formed, so that any stiffness costs the same.
DENSE_SIZE = 100
#: What a function may raise at a state outside its domain.
OUTSIDE_DOMAIN = (ValueError, ArithmeticError, AssertionError)
#: A step that leaves the domain is tried the other way, and then much shorter: each of these
#: multiplies the first.
_RETRIES = (1.0, -1.0, 1e-3, 1e-8)
#: Diagonals are looked for once a Jacobian has served this many products, and at most this often.
_WORTH_A_SEARCH, _SEARCHES = 25, 3
#: A matrix on them may miss a row's change by this many times √eps of the row's entries.
_BAND_TOLERANCE = 10.0


def time_derivative(system: System, point: Point, h: float) -> Array | None:
    """A second-order difference that looks only into the step. None if F does not change."""
    backend = system.backend
    width = max(abs(h) * precision(system.dtype) ** 0.25, 8 * math.ulp(point.t))
    step = (point.t + math.copysign(width, h)) - point.t
    near = system.rhs(point.t + step, point.y) - point.rhs
    if backend.norm(near) == 0:
        return None
    far = system.rhs(point.t + 2 * step, point.y) - point.rhs
    return backend.combine([2 / step, -0.5 / step], [near, far])


class Differences:
    """Jacobians of `function`: whole, by colours, or as products."""

    def __init__(self, system: System, function: Callable[[float, Array], Array]) -> None:
        self.backend, self.dtype, self.size = system.backend, system.dtype, system.total_size
        self.function = function
        #: The size below which an entry counts as small, and the accuracy wanted of the solution.
        self.typical: Array | float = 1.0
        self.accuracy = 0.0
        self.colouring: Colouring | None = None
        #: Whether products keep to one side of the state, which costs accuracy or time.
        self.one_sided = False
        #: The most products that one Jacobian has served.
        self.products = 0
        self._bands: Colouring | None = None
        self._offsets: set[int] = set()
        self._searches = _SEARCHES if self.backend.team.size == 1 else 0

    def use_pattern(self, sparsity: Any, length: int) -> None:
        self.colouring = Colouring(self.backend, sparsity, length, self.size // length, self.dtype)

    @property
    def _by_products(self) -> bool:
        return self.colouring is None and (self.size > DENSE_SIZE or self.backend.team.size > 1)

    def retreat(self) -> bool:
        changed, self.one_sided = self._by_products and not self.one_sided, True
        self._bands, self._searches = None, 0
        return changed

    def jacobian(self, point: Point, value: Array) -> Operator:
        """`value` is the function at the point."""
        sizes = abs(point.y) + self.typical
        if not self._by_products:
            steps = self._steps(point, sizes)
            changes = self._changes(point, value, steps, self.colouring)
            if self.colouring is not None:
                return self.colouring.matrix(changes, steps)
            return DenseOperator(self.backend, changes.T / steps)
        try:
            if (banded := self._banded(point, value, sizes)) is not None:
                return banded
        except OUTSIDE_DOMAIN:
            self._bands, self._searches = None, 0
        return DirectionalDifference(self, point, value, sizes)

    def _steps(self, point: Point, sizes: Array) -> Array:
        widths = precision(self.dtype) ** (1 / 3) * sizes
        return (point.y + inward(point, 2 * widths) * widths) - point.y

    def _changes(
        self, point: Point, value: Array, steps: Array, colouring: Colouring | None
    ) -> Array:
        """A row for each colour, or for each unknown."""
        xp, zeros = self.backend.xp, self.backend.xp.zeros_like(steps)
        count = colouring.count if colouring else self.size
        colours = colouring.colours if colouring else xp.arange(count, device=self.backend.device)
        moves = (xp.where(colours == colour, steps, zeros) for colour in range(count))
        return xp.stack([self._change(point, value, move) for move in moves])

    def _banded(self, point: Point, value: Array, sizes: Array) -> Operator | None:
        """The matrix, if it is on a few diagonals and products would cost more."""
        if self._bands is None and not (self._searches and self.products > _WORTH_A_SEARCH):
            return None
        backend, xp, steps = self.backend, self.backend.xp, self._steps(point, sizes)
        if self._bands is None:

            def change(move: Array) -> Array:
                return self.function(point.t, point.y + move) - value

            self._bands = find_bands(backend, change, steps, self._offsets)
            self._searches = self._searches - 1 if self._bands else 0
            if self._bands is None:
                return None
            rough = np.random.default_rng(0).uniform(0.2, 1, self.size)
            self._rough = backend.asarray(rough, self.dtype)
        changes = self._changes(point, value, steps, self._bands)
        matrix, move = self._bands.matrix(changes, steps), self._rough * steps
        # An entry off the diagonals is lost or put in the wrong column, which an uneven move shows.
        miss = abs(matrix.apply(move) - self._change(point, value, move))
        eps, rows = precision(self.dtype), xp.sum(abs(changes), axis=0)
        allowed = _BAND_TOLERANCE * (math.sqrt(eps) * rows + 10 * eps * abs(value))
        if backend.to_host(xp.all(miss <= allowed)):
            return matrix
        self._bands = None
        return None

    def _change(self, point: Point, value: Array, step: Array) -> Array:
        """J step, to second order, from one side."""
        for factor in _RETRIES:
            move = step if factor == 1 else factor * step
            near = point.y + move
            try:
                values = [self.function(point.t, y) - value for y in (near, near + move)]
            except OUTSIDE_DOMAIN:
                if factor == _RETRIES[-1]:
                    raise
                continue
            change = self.backend.combine([2 / factor, -0.5 / factor], values)
            if math.isfinite(self.backend.norm(change)):
                break
        return change


def inward(point: Point, reach: Array) -> Array:
    """±1 for each unknown: the way that it is moving, unless zero lies within `reach` that way.

    The solution is about to go there, so F is defined there. Many domains end at zero.
    """
    xp, y = point.backend.xp, point.y
    down = xp.where((abs(y) < reach) & (y != 0), y < 0, point.rhs < 0)
    return 1 - 2 * xp.astype(down, y.dtype)


class DirectionalDifference(Operator):
    """J x from F along x, with a step that moves each entry by a set share of its size."""

    def __init__(self, differences: Differences, point: Point, value: Array, sizes: Array) -> None:
        super().__init__(differences.backend, point.y.shape[0], differences.dtype)
        self._function, self._t, self._y, self._value = (
            differences.function,
            point.t,
            point.y,
            value,
        )
        self._differences, self._products = differences, 0
        self._inverse_sizes, eps = 1 / sizes, precision(self.dtype)
        # A one-sided difference has half the digits; a central one two thirds, at twice the cost.
        self._central = differences.accuracy < 10 * math.sqrt(eps) and not differences.one_sided
        self._reach = eps ** (1 / 3 if self._central else 1 / 2) * math.sqrt(differences.size)
        self._tiny = float(np.finfo(self.dtype).tiny)
        self._signs = inward(point, self._reach * sizes) if differences.one_sided else None

    def apply(self, x: Array, out: Array | None = None) -> Array:
        backend, xp, t, y = self.backend, self.backend.xp, self._t, self._y
        self._products += 1
        self._differences.products = max(self._differences.products, self._products)
        relative = x * self._inverse_sizes
        square = backend.team.sum(backend.local_dots([(relative, relative)]))
        step = self._reach / xp.sqrt(xp.astype(square, x.dtype) + self._tiny)
        change, function = step * x, self._function
        if self._signs is not None:
            # The change is the difference of two that both point inward.
            half, inner = 0.5 * change, (0.5 * self._signs) * abs(change)
            return (function(t, y + (inner + half)) - function(t, y + (inner - half))) * (1 / step)
        try:
            if self._central:
                return (function(t, y + change) - function(t, y - change)) * (0.5 / step)
            return (function(t, y + change) - self._value) * (1 / step)
        except OUTSIDE_DOMAIN as error:
            raise NonFiniteError(f"fun raised {error!r} beside the solution") from error
