"""A coefficient that is known by its samples."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._lazy import cached_property
from ..backend import Array, get_backend
from ..backend.autodiff import Differentiable, is_read_by_dynamo
from ..backend.registry import home_of
from ..errors import DerivativeError, InputError, InputTypeError
from ..linalg.convert import read_array
from ..phi.call import read_times
from ..typing import ArrayLike

_ORDERS = 0, 1, 3


class Sampled:
    """A coefficient for `propagate` that is a polynomial between given times.

    Before the first time and after the last it holds the nearest value.

    Parameters
    ----------
    times : sequence of float
        In ascending order, at any spacing.
    values : array, shape (m,) or (B, m)
        Real or complex: one for each time, or a row of them for each member of a batch. With torch
        or JAX, `propagate` is differentiable in them.
    order : {0, 1, 3}
        0 holds ``values[k]`` from ``times[k]`` on, and `times` may then have the end of the last
        piece as well. 1 joins the samples by lines, and 3 by the not-a-knot cubic spline.

    Raises
    ------
    InputError
        If the times do not ascend, or the values are not finite or not as many.

    Examples
    --------
    >>> pulse = xpexp.Sampled([0, 1, 2], [0, np.pi / 2, 0], order=1)
    >>> print(pulse(0.5).round(4))
    0.7854
    >>> flip = np.array([[0, -1j], [-1j, 0]])
    >>> abs(xpexp.propagate([(flip, pulse)], (0, 2), [1, 0]).y[:, -1]).round(6)
    array([0., 1.])
    """

    def __init__(self, times: ArrayLike | Array, values: ArrayLike | Array, order: int = 3) -> None:
        if not isinstance(order, int | np.integer) or order not in _ORDERS:
            raise InputError(f"order must be 0, 1 or 3, not {order!r}")
        self.order = int(order)
        #: Where `torch.compile` makes one, its arguments wait here until they are needed.
        self._unread = (times, values) if is_read_by_dynamo() else None
        if self._unread is None:
            self._read(times, values)

    def __getattr__(self, name: str) -> Any:
        if name not in ("times", "values") or self._unread is None:
            raise AttributeError(f"a Sampled has no attribute {name!r}")
        self._read(*self._unread)
        return vars(self)[name]

    def _read(self, times: ArrayLike | Array, values: ArrayLike | Array) -> None:
        #: An array of torch or JAX stays as it is, since it may be tracked. Any other is copied.
        self.values: Any = values
        if _may_be_tracked(times) and _library_of(times).is_tracked(times):
            raise DerivativeError(
                "the times of a Sampled cannot be tracked or traced; pass a list or NumPy's array"
            )
        self.times = read_times(times)
        if self.times.ndim != 1 or not self.times.size or self.times.dtype.kind == "c":
            raise InputError("times must be a one-dimensional sequence of real times")
        if np.any(np.diff(self.times) <= 0):
            raise InputError("times must ascend, with no repeats; for jumps use order=0")
        self.times.flags.writeable = False

        if isinstance(values, list | tuple) and any(map(_may_be_tracked, values)):
            raise InputTypeError("values must be one array; join them with the library's stack")
        if not _may_be_tracked(values):
            self.values = _on_host(values)
            self.values.flags.writeable = False
        shape = tuple(self.values.shape)
        counts = {len(self.times)}
        if self.order == 0:
            counts.add(max(len(self.times) - 1, 1))
        if len(shape) not in (1, 2) or shape[-1] not in counts:
            raise InputError(
                f"values must have shape ({len(self.times)},), or a row of that length for each "
                f"member of a batch, not {shape}"
            )

    def __repr__(self) -> str:
        return f"Sampled({self.times!r}, {self.values!r}, order={self.order})"

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.times, self.values, self.order)

    def __call__(self, t: ArrayLike | Array, *args: object) -> Any:
        """The value at a time, or at several with those as the last axis. It ignores `args`."""
        home = home_of(self.values)
        if _may_be_tracked(t) and _library_of(t).is_tracked(t):
            return self._in_library(_library_of(t), t)
        times = np.asarray(t) if type(t) is float else read_times(t)
        if times.dtype.kind == "c":
            raise InputError("t must be real")
        if isinstance(home, Differentiable):
            return self._in_library(home, times)
        return self._derivative(times, 0)[()]

    def _with_values(self, values: Any) -> "Sampled":
        """The same times, and what is known of them, with other values of a library's."""
        other = Sampled(self.times, values, self.order)
        if self.order == 3 and len(self.times) > 1:
            other._to_slopes = self._to_slopes
        return other

    def _in_library(self, library: Differentiable, times: Any) -> Any:
        """In its own operations, so that the values or the times may be tracked or traced."""
        xp = library.xp
        constant = library.tracing.constant
        values = 1.0 * (self.values if _may_be_tracked(self.values) else constant(self.values))
        real = np.finfo(library.dtype_of(values)).dtype
        on_host = isinstance(times, np.ndarray)
        own = np if on_host else xp
        knots = self.times if on_host else constant(self.times)
        last = values.shape[-1] - 1 if self.order == 0 else max(len(self.times) - 2, 0)
        after = own.searchsorted(knots, own.reshape(times, (-1,)), side="right")
        places = own.reshape(own.clip(after - 1, 0, last), times.shape)

        def at(array: Any, shift: int) -> Any:
            return array[..., constant(np.asarray(places + shift)) if on_host else places + shift]

        def like_values(x: Any) -> Any:
            return constant(np.asarray(x, real)) if on_host else xp.astype(x, library.native(real))

        if self.order == 0 or len(self.times) == 1:
            return at(values, 0)
        width = knots[places + 1] - knots[places]
        s = (times - knots[places]) / width
        s = like_values(own.where(s < 0, 0 * width, own.where(s > 1, 1 + 0 * width, s)))
        rise = at(values, 1) - at(values, 0)
        line = at(values, 0) + s * rise
        if self.order == 1:
            return line
        # Hermite's cubic, from the spline's slopes at the two ends.
        to_slopes = constant(self._to_slopes.astype(library.dtype_of(values)))
        slopes = library.tracing.products(values, to_slopes)
        left, right = (like_values(width) * at(slopes, shift) - rise for shift in (0, 1))
        return line + s * (1 - s) * ((1 - s) * left - s * right)

    @cached_property
    def _to_slopes(self) -> np.ndarray:
        """``values @`` this is the spline's slope at each of the times."""
        from scipy.interpolate import CubicSpline

        return CubicSpline(self.times, np.eye(len(self.times)), axis=-1)(self.times, 1)

    @cached_property
    def _powers(self) -> np.ndarray:
        """[m, ..., i] multiplies (t − times[i − 1])^m before times[i].

        The first and the last i are for the times outside.
        """
        values = _on_host(self.values)
        values = values.astype(np.promote_types(values.dtype, float))
        count = len(self.times)
        powers = np.zeros((self.order + 1, *values.shape[:-1], count + 1), values.dtype)
        powers[0, ..., 0] = values[..., 0]
        powers[0, ..., -1] = values[..., -1]
        powers[0, ..., 1:-1] = values[..., : count - 1]
        if self.order == 1:
            powers[1, ..., 1:-1] = np.diff(values) / np.diff(self.times)
        elif self.order == 3 and count > 1:
            from scipy.interpolate import CubicSpline

            highest_first = CubicSpline(self.times, values, axis=-1).c
            powers[..., 1:-1] = np.moveaxis(highest_first[::-1], 1, -1)
        return powers

    def _derivative(self, times: np.ndarray, count: int) -> np.ndarray:
        """The derivative of that order over its factorial, on the host, from the right."""
        places = self.times.searchsorted(times, "right")
        offsets = times - self.times[np.maximum(places - 1, 0)]
        powers = self._powers[..., places]
        total = np.zeros_like(powers[0])
        for m in range(self.order, count - 1, -1):
            total = total * offsets + math.comb(m, count) * powers[m]
        return total

    @cached_property
    def _knots(self) -> np.ndarray:
        """The times at which one polynomial gives way to another."""
        if self.order and len(self.times) > 1:
            return self.times
        changes = np.diff(self._powers[0]).reshape(-1, len(self.times)).any(axis=0)
        return self.times[changes]

    def _weights(self, t: float) -> np.ndarray:
        """The w for which the value at t is ``values @ w``."""
        times = self.times
        t = min(max(t, times[0]), times[-1])
        if self.order == 3 and len(times) > 2:
            return self._spline_weights(t)
        weights = np.zeros(self.values.shape[-1])
        place = min(int(times.searchsorted(t, "right")), len(weights)) - 1
        weights[place] = 1
        if self.order and t > times[place]:
            fraction = (t - times[place]) / (times[place + 1] - times[place])
            weights[place : place + 2] = 1 - fraction, fraction
        return weights

    @cached_property
    def _spline_weights(self) -> Callable[[float], np.ndarray]:
        """With b(t) the B-splines, and B their values at the times, w = B⁻ᵀ b(t)."""
        from scipy.interpolate import BSpline, make_interp_spline
        from scipy.sparse.linalg import splu

        degree = min(3, len(self.times) - 1)
        knots = make_interp_spline(self.times, np.zeros(len(self.times)), degree).t
        solve = splu(BSpline.design_matrix(self.times, knots, degree).T.tocsc()).solve
        return lambda t: solve(BSpline.design_matrix([t], knots, degree).toarray()[0])


def _may_be_tracked(x: object) -> bool:
    return isinstance(home_of(x), Differentiable)


def _library_of(x: object) -> Differentiable:
    home = home_of(x)
    assert isinstance(home, Differentiable)
    return home


def _on_host(values: object) -> np.ndarray:
    host = np.array(read_array(get_backend("numpy"), values, "values"))
    if not np.isfinite(host).all():
        raise InputError("the values of a coefficient contain NaN or Inf; they must be finite")
    return host if host.dtype.kind in "fc" else host.astype(float)
