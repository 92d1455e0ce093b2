"""Derivatives of the right-hand side by finite differences.

With values of relative precision ε, a difference of order p over a relative distance δ errs by
δᵖ + ε/δ, which is least at δ = ε^(1/(p+1)). Columns and ∂F/∂t use the one-sided formula

    f'(0) δ ≈ 2 (f(δ) − f(0)) − (f(2δ) − f(0)) / 2,

which has order 2 and looks only the way that the solution is going. Where half the digits will do,
a column is f(δ) − f(0), for half the evaluations.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._lazy import cached_property
from ...backend import Array
from ...linalg.probes import probe_vector
from ..domain import DomainError
from .equation import Equation, State
from .storage import Products

#: A move that leaves the domain is tried the other way, and then much shorter.
_MOVE_FACTORS = (1.0, -1.0, 1e-3, 1e-8)
#: A forward difference errs by √ε. It is used if the least rtol is this many times larger.
_FORWARD_MARGIN = 10
#: It is given up once its even term, over one step, is this many times √rtol. The error that it
#: leaves grows with the square of that.
_MOST_NONLINEAR = 1.0
#: Columns of order 1 are tried if the least rtol is at least this many times √ε, since a check will
#: find out whether they serve. With fewer unknowns than this they save too little to be worth it.
_TRIAL_MARGIN = 0.05
_MANY_COLUMNS = 8


class Scales(NamedTuple):
    """What the tolerance says of the unknowns."""

    #: The size below which an unknown is judged by atol.
    typical: Array | float
    least_rtol: float


def suits_first_order(equation: Equation, scales: Scales) -> bool:
    """A vectorized `fun` takes the states of either order in one call."""
    if equation.is_vectorized or equation.total_size < _MANY_COLUMNS:
        return False
    return scales.least_rtol >= _TRIAL_MARGIN * math.sqrt(equation.eps)


def time_derivative(
    equation: Equation, rhs: Callable[[float, Array], Array], point: State, h: float
) -> Array | None:
    """From inside a step of length `h`. None if F is seen, with no wait, not to change."""
    width = max(abs(h) * equation.eps**0.25, 8 * math.ulp(point.t))
    step = (point.t + math.copysign(width, h)) - point.t  # so that t + step is exact
    near = rhs(point.t + step, point.y) - point.rhs
    if not equation.backend.queues_work and equation.backend.norm(near) == 0:
        return None
    far = rhs(point.t + 2 * step, point.y) - point.rhs
    return equation.backend.combine([2 / step, -0.5 / step], [near, far])


class Differences:
    """The derivatives of `fun` in y, at one point."""

    def __init__(
        self,
        equation: Equation,
        point: State,
        scales: Scales,
        one_sided: bool,
        is_rough: bool = False,
        is_stiff: bool = False,
    ) -> None:
        self.equation = equation
        self.point = point
        self.scales = scales
        #: Whether products keep to one side of the state, which costs accuracy or time.
        self.one_sided = one_sided
        #: Whether columns are of order 1, and whether products must not be.
        self.is_rough = is_rough
        self.is_stiff = is_stiff
        self._order = 1 if is_rough else 2
        #: `fun` at the point.
        self.value = equation.unscaled_rhs(point.t, point.y) if equation.has_mass else point.rhs
        self.sizes = abs(point.y) + scales.typical

    @cached_property
    def steps(self) -> Array:
        y = self.point.y
        widths = self.equation.eps ** (1 / (self._order + 1)) * self.sizes
        return (y + self.inward(2 * widths) * widths) - y  # so that y + steps is exact

    def inward(self, reach: Array) -> Array:
        """±1 for each unknown: the way that it is moving, unless zero lies within `reach` that way.

        The solution is about to go there, so F is defined there. Many domains end at zero.
        """
        xp = self.equation.backend.xp
        y = self.point.y
        is_near_zero = (abs(y) < reach) & (y != 0)
        goes_down = xp.where(is_near_zero, y < 0, self.point.rhs < 0)
        ones = xp.ones_like(y)
        return xp.where(goes_down, -ones, ones)

    def along(self, move: Array) -> Array:
        backend = self.equation.backend
        fun = self.equation.unscaled_rhs
        t = self.point.t
        for factor in _MOVE_FACTORS:
            step = move if factor == 1 else factor * move
            near = self.point.y + step
            try:
                values = [fun(t, near)]
                if self._order == 2:
                    values.append(fun(t, near + step))
            except DomainError:
                if factor == _MOVE_FACTORS[-1]:
                    raise
                continue
            change = self._change(values) / factor
            if math.isfinite(backend.norm(change)):
                break
        return change

    def along_rows(self, moves: Array) -> Array:
        """All at once. Those that leave the domain then find their own ways, one by one."""
        backend = self.equation.backend
        xp = backend.xp
        count = moves.shape[0]
        near = self.point.y + moves
        states = near if self._order == 1 else xp.concat([near, near + moves])
        try:
            values = self.equation.unscaled_rhs_of_rows(self.point.t, states)
        except DomainError:
            return xp.stack([self.along(moves[k, :]) for k in range(count)])
        changes = self._change([values[k * count : (k + 1) * count, :] for k in range(self._order)])
        is_finite = backend.to_host(xp.all(xp.isfinite(changes), axis=1)).tolist()
        if all(is_finite):
            return changes
        rows = [changes[k, :] if is_finite[k] else self.along(moves[k, :]) for k in range(count)]
        return xp.stack(rows)

    def _change(self, values: list[Array]) -> Array:
        """From `fun` after one move, and for order 2 after two."""
        near = values[0] - self.value
        return near if self._order == 1 else 2 * near - 0.5 * (values[1] - self.value)

    def rounding(self) -> Array:
        return self.equation.eps * abs(self.value)

    def products(self) -> Products:
        return DifferenceProducts(self)


class DifferenceProducts(Products):
    """J x from F along x, with a step that moves each unknown by about one fraction of its size."""

    def __init__(self, differences: Differences) -> None:
        equation = differences.equation
        super().__init__(equation, differences.point.y.shape[0])
        self._differences = differences
        self._inverse_sizes = 1 / differences.sizes
        self._tiny = float(np.finfo(self.dtype).tiny)
        eps = equation.eps
        # A forward difference has half the digits; a central one two thirds, at twice the cost.
        is_tight = differences.scales.least_rtol < _FORWARD_MARGIN * math.sqrt(eps)
        self._is_central = is_tight or differences.is_stiff
        fraction = eps ** (1 / 3) if self._is_central else math.sqrt(eps)
        self._reach = fraction * math.sqrt(equation.total_size)
        self._inward: Array | None = None
        if differences.one_sided:
            self._keep_to_one_side()

    def longest_step(self) -> float:
        """That up to which the products are near enough to being linear.

        A forward difference has a term that is even in x. A φ action builds its small result from
        large products that cancel, which this term does not, and no error estimate sees that.
        """
        if self._is_central or self._inward is not None:
            return math.inf
        probe = probe_vector(self.backend, self.size, self.dtype)
        move = probe * self._differences.sizes
        even = (self.apply(move) + self.apply(-move)) * self._inverse_sizes
        rate, length = self.backend.norms([even, probe])
        allowed = _MOST_NONLINEAR * math.sqrt(self._differences.scales.least_rtol)
        return allowed * length / rate if rate > 0 else math.inf

    def _keep_to_one_side(self) -> None:
        self._reach = math.sqrt(self.equation.eps * self.equation.total_size)
        self._inward = self._differences.inward(self._reach * self._differences.sizes)

    def apply(self, x: Array, out: Array | None = None) -> Array:
        self.spend()
        backend = self.backend
        fun = self.equation.unscaled_rhs
        t = self._differences.point.t
        y = self._differences.point.y
        relative = x * self._inverse_sizes
        square = backend.team.sum(backend.local_dots([(relative, relative)]))
        step = self._reach / backend.xp.sqrt(backend.xp.astype(square, x.dtype) + self._tiny)
        move = step * x
        if self._inward is not None:
            # The move is the difference of two that both point inward.
            half = 0.5 * move
            middle = self._inward * abs(half)
            return (fun(t, y + (middle + half)) - fun(t, y + (middle - half))) * (1 / step)
        try:
            if self._is_central:
                return (fun(t, y + move) - fun(t, y - move)) * (0.5 / step)
            return (fun(t, y + move) - self._differences.value) * (1 / step)
        except DomainError:
            self._keep_to_one_side()
        return self.apply(x)
