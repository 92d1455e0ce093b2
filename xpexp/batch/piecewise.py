"""A sweep whose steps are taken by the cheaper of a Taylor series and a Magnus scheme.

As for one system (`xpexp.ode.piecewise`), the span is cut into pieces on which the coefficients are
polynomials. A step of the series passes over output times, where a Magnus step has to end. So the
Magnus scheme is tried only where it has room for a step that would pay.

The series serves all the members or none. Once one gives it trouble, the Magnus scheme takes
the rest of the run, and drops that member if it must.
"""

import math

import numpy as np

from ..backend import Array
from ..errors import ConvergenceError
from ..ode.coefficients import Polynomials
from ..ode.piecewise.choice import COST, FIRST_WAIT, LONGEST_WAIT, fits_series, within
from ..ode.piecewise.pieces import Pieces
from ..ode.piecewise.series import Expansion, Series
from .joint import JointSystem, NoLongerShared
from .sweep import Sweep

#: The entries of the states between a step's ends that are formed at once.
_HELD_ENTRIES = 2**18


class PiecewiseSweep(Sweep):
    #: Whether the series applies, and has not been given up.
    _has_series = False
    _piece: Polynomials | None = None

    def _prepare(self, shape: tuple[int, ...]) -> None:
        super()._prepare(shape)
        call = self._call
        generator = self.generator
        has_choice = call.method is None and call.dt is None and call.span.length > 0
        has_terms = all(matrices is not None for matrices in generator.matrices)
        if not (has_choice and has_terms and fits_series(math.prod(shape), generator.dtype)):
            return
        self._has_series = True
        self._joint = JointSystem(
            self._backend,
            generator,
            call.span.length,
            self._close_looks,
            shape,
            self._rtol,
            self._atol,
        )
        self._pieces = Pieces(self._joint, *call.span)
        self._series = Series(self._joint)
        self._longest = call.step_lengths.first or call.step_lengths.longest
        self._magnus_pays = False
        #: The steps until the next trial of the Magnus scheme, and from that to the one after.
        self._wait = 0
        self._patience = FIRST_WAIT

    def _step(self, y: Array) -> Array:
        self._has_series = self._has_series and self._find_piece()
        piece = self._piece
        if not self._has_series or piece is None:
            return super()._step(y)
        stop = within(self.t, piece.end, self._longest)
        start = self.t
        magnus_stop = min(stop, self._stops[0].t, key=lambda end: abs(end - start))
        if self._keep_or_try_magnus(abs(magnus_stop - start), COST * self._series.length(piece)):
            y = self._magnus_step(y, magnus_stop, scans=False)
        else:
            y = self._series_step(y, piece, stop)
        if self.t != start:
            self._longest = self._call.step_lengths.longest
        return y

    def _find_piece(self) -> bool:
        """Make `_piece` the one at `t`. False if a member or a coefficient rules the series out."""
        if self._pieces.is_noisy or self._fates.causes.any():
            return False
        if self._piece is None or self._piece.end == self.t:
            try:
                self._piece = self._pieces.starting(self.t, self._next_break(), self._rtol)
            except (ConvergenceError, NoLongerShared):
                return False
        return self._pieces.blur <= self._rtol

    def _next_break(self) -> float:
        """Or the end of the span."""
        ahead = self._schedule.ahead
        while self._call.span.direction * (ahead[-1] - self.t) <= 0:
            ahead.pop()
        return ahead[-1]

    def _keep_or_try_magnus(self, room: float, paying: float) -> bool:
        """Whether it takes this step. From the length `paying` on it costs less than the series."""
        control = self._control
        if room <= paying / 2:
            return False
        self._magnus_pays = self._magnus_pays and (control.length or 0.0) >= paying / 2
        if self._magnus_pays:
            return True
        self._wait -= 1
        if self._wait > 0 or room < paying:
            return False
        self._wait = self._patience
        self._patience = min(2 * self._patience, LONGEST_WAIT)
        control.length = paying
        self._magnus_pays = True
        return True

    def _series_step(self, y: Array, piece: Polynomials, stop: float) -> Array:
        backend = self._backend
        xp = backend.xp
        units = self._joint.start_from(y)[:, None, None]
        try:
            expansion = self._series.step(piece, self.t, xp.reshape(y / units, (-1,)), stop)
        except ConvergenceError:
            self._has_series = False
            return y
        y_end = xp.reshape(expansion.y, y.shape) * units
        sizes = backend.to_host(self._norms(y_end))
        if not np.isfinite(sizes).all():
            self._has_series = False
            return y
        self._keep_within(expansion, units, tuple(y.shape))
        self._arrive(expansion.end, sizes)
        return y_end

    def _keep_within(self, expansion: Expansion, units: Array, shape: tuple[int, ...]) -> None:
        """The outputs that the step has passed over."""
        backend = self._backend
        direction = self._call.span.direction
        times = []
        while direction * (expansion.end - self._stops[0].t) > 0:
            times.append(self._stops.popleft().t)
        fractions = (np.array(times) - self.t) / (expansion.end - self.t)
        count = max(_HELD_ENTRIES // math.prod(shape), 1)
        for first in range(0, len(times), count):
            for weights, table in expansion.batches(fractions[first : first + count]):
                rows = backend.asarray(weights, self.generator.dtype) @ table
                self._outputs.keep_each(backend.xp.reshape(rows, (-1, *shape)) * units)
