"""The boundary between a batch's steps and the caller's `fun`, `jac` and `dfdt`.

The caller's states have the member first, any shape after it, and may be complex. Here they are
real columns, of the shape (n, B): a complex one is its real parts above its imaginary ones. Each
function gets arrays of its own, and its result is copied or used at once.
"""

import copy
import math
from typing import Any

import numpy as np

from ..backend import Array, Backend
from ..backend.contract import precision
from ..backend.registry import move
from ..errors import InputError, InputTypeError
from ..linalg.convert import is_function, with_args, working_dtype
from ..ode.call import IvpCall
from ..ode.schedule import Window
from ..ode.systems.shaped import ShapedSystem
from ..ode.tolerance import read_tolerance

#: A forward difference errs by √ε. It is used if the least rtol is this many times larger.
_FORWARD_MARGIN = 10
#: A given Jacobian is wrong if it misses a difference by this fraction, by this many times the
#: difference's own error, and by enough to change a step by the last fraction.
_WRONG_FRACTION = 0.02
_WRONG_MARGIN = 10
_WRONG_EFFECT = 1e-3


class Equation:
    """y' = fun(t, y) for each member, with its tolerance."""

    def __init__(self, backend: Backend, call: IvpCall, y0: Array, time_dtype: np.dtype) -> None:
        """`time_dtype` is that in which the caller's functions get the times."""
        self.backend = backend
        self.shape = tuple(y0.shape)
        self.outer_dtype = working_dtype(backend.dtype_of(y0))
        self.dtype = np.finfo(self.outer_dtype).dtype
        self.time_dtype = time_dtype
        self._is_split = self.outer_dtype.kind == "c"
        #: The number of the caller's unknowns in one member.
        self._length = math.prod(self.shape[1:])
        #: The relative precision of the values of `fun`.
        self.eps = precision(self.dtype)
        self.autonomous = call.autonomous
        self._direction = call.span.direction
        self.fun: Any = with_args(call.fun, call.args)
        self._dfdt = None if call.dfdt is None else with_args(call.dfdt, call.args)
        #: None for differences.
        self.jac: Any = with_args(call.jac, call.args) if is_function(call.jac) else call.jac
        if not (self.jac is None or is_function(self.jac)):
            self.jac = backend.copy(move(backend, self.jac, "jac"))
        #: The distances over which the latest Jacobians were differenced, if they were.
        self.widths: Array | None = None
        self.nfev = 0
        self.njev = 0

        system = ShapedSystem(backend, y0, self.outer_dtype)
        tolerance, scales = read_tolerance(system, call.rtol, call.atol)
        self.rtol = self._spread(tolerance.rtol)
        self.atol = self._spread(tolerance.atol)
        self.is_relative = tolerance.relative
        self._typical = self._spread(scales.typical)
        self._least_rtol = scales.least_rtol
        self.keep_within(Window(*sorted(call.span)))

    def on(self, backend: Backend) -> "Equation":
        """The same with the arrays of another backend on the same device."""
        other = copy.copy(self)
        other.backend = backend
        for name in "rtol", "atol", "_typical", "window":
            value = getattr(self, name)
            setattr(other, name, value if isinstance(value, float) else backend.asarray(value))
        return other

    def _spread(self, values: Array | float) -> Any:
        """A number, or one for each of the caller's unknowns, laid out like the states."""
        if isinstance(values, float):
            return values
        columns = self._transposed(self.backend.xp.reshape(values, (self.shape[0], self._length)))
        return self.backend.xp.concat([columns, columns]) if self._is_split else columns

    def _transposed(self, x: Any) -> Array:
        return x.T.copy() if type(x) is np.ndarray else self.backend.copy(x.T)

    def encode(self, y: Array) -> Array:
        xp = self.backend.xp
        rows = xp.reshape(y, (self.shape[0], self._length))
        if self.backend.dtype_of(rows) != self.outer_dtype:
            rows = self.backend.asarray(rows, self.outer_dtype)
        if self._is_split:
            rows = xp.concat([xp.real(rows), xp.imag(rows)], axis=1)
        return self._transposed(rows)

    def decode(self, columns: Array) -> Array:
        if self._is_split:
            parts = self.backend.asarray(columns, self.outer_dtype)
            columns = parts[: self._length, :] + 1j * parts[self._length :, :]
        return self.backend.xp.reshape(self._transposed(columns), self.shape)

    def norm(self, weighted: Array) -> Array:
        """Each member's root mean square."""
        xp = self.backend.xp
        return xp.sqrt(xp.sum(weighted * weighted, axis=-2) * (1 / weighted.shape[-2]))

    def keep_within(self, window: Window) -> None:
        """From now on the caller's functions are evaluated at these times alone."""
        bounds = np.array(window)
        narrow = bounds.astype(self.time_dtype)
        if self.time_dtype != bounds.dtype:
            narrow = np.nextafter(np.nextafter(narrow, narrow[::-1]), narrow[::-1])
        self.window = self.backend.asarray(narrow)

    def _inside(self, t: Array) -> Array:
        xp = self.backend.xp
        t = xp.astype(t, self.window.dtype, copy=False)
        return xp.minimum(xp.maximum(t, self.window[:1]), self.window[1:])

    def _read(self, name: str, result: Any) -> Array:
        backend = self.backend
        if type(result) is not np.ndarray or backend.xp is not np or not result.dtype.isbuiltin:
            result = move(backend, result, f"the result of {name}")
        if backend.dtype_of(result).kind == "c" and not self._is_split:
            raise InputTypeError(f"{name} returned complex values for a real y0; pass a complex y0")
        return result

    def _rates(self, name: str, result: Any) -> Array:
        result = self._read(name, result)
        if tuple(result.shape) != self.shape:
            raise InputError(
                f"{name} returned shape {tuple(result.shape)} for a batch of shape {self.shape}; "
                "the first axis is the member, so stack the unknowns with axis=1"
            )
        dtype = self.backend.dtype_of(result)
        if dtype != self.outer_dtype and dtype.kind in "fc":
            self.eps = max(self.eps, precision(dtype))
        return self.encode(result)

    def rhs(self, t: Array, y: Array) -> Array:
        self.nfev += 1
        return self._rates("fun", self.fun(self._inside(t), self.decode(y)))

    def change_in_time(self, t: Array, y: Array, rhs: Array, h: Array) -> Array:
        """h ∂F/∂t, by the one-sided formula of `xpexp.ode.jacobian.differences`."""
        backend = self.backend
        xp = backend.xp
        t = self._inside(t)
        if self._dfdt is not None:
            return backend.asarray(h, self.dtype) * self._rates(
                "dfdt", self._dfdt(t, self.decode(y))
            )
        h = xp.astype(h, t.dtype, copy=False)
        width = xp.maximum(xp.abs(h) * self.eps**0.25, 8 * precision(self.time_dtype) * xp.abs(t))
        step = (t + self._direction * width) - t  # so that t + step is exact
        near = self.rhs(t + step, y) - rhs
        far = self.rhs(t + 2 * step, y) - rhs
        ratio = h / xp.where(step == 0, xp.ones_like(step), step)
        return backend.asarray(ratio, self.dtype) * (2 * near - 0.5 * far)

    def jacobians(self, t: Array, y: Array, rhs: Array, h: Array) -> Array:
        """Of the shape (B, n, n), with any strides."""
        self.njev += 1
        if self.jac is None:
            return self._differences(t, y, rhs, h)
        xp = self.backend.xp
        given = self.jac(self._inside(t), self.decode(y)) if is_function(self.jac) else self.jac
        matrices = self._read("jac", given)
        wanted = (self.shape[0], self._length, self._length)
        if self._length == 1 and tuple(matrices.shape) == self.shape:
            matrices = xp.reshape(matrices, wanted)
        if tuple(matrices.shape) not in (wanted, wanted[1:]):
            raise InputError(
                f"jac must give the shape {wanted}, with a matrix for each member, or "
                f"{wanted[1:]}, not {tuple(matrices.shape)}"
            )
        if self.backend.dtype_of(matrices) != self.outer_dtype:
            matrices = self.backend.asarray(matrices, self.outer_dtype)
        matrices = xp.broadcast_to(matrices, wanted)
        if not self._is_split:
            return matrices
        real = xp.real(matrices)
        imaginary = xp.imag(matrices)
        halves = [xp.concat([real, -imaginary], axis=2), xp.concat([imaginary, real], axis=2)]
        return xp.concat(halves, axis=1)

    def _differences(self, t: Array, y: Array, rhs: Array, h: Array) -> Array:
        """One evaluation moves the same unknown of every member. A tight rtol takes two."""
        backend = self.backend
        xp = backend.xp
        is_forward = self._least_rtol >= _FORWARD_MARGIN * math.sqrt(self.eps)
        fraction = math.sqrt(self.eps) if is_forward else self.eps ** (1 / 3)
        # An unknown near zero has the size of its coming change, if that is below the typical one.
        change = h * rhs
        change = xp.where(xp.isfinite(change), change, xp.zeros_like(change))
        coming = xp.abs(change)
        sizes = xp.abs(y) + self._typical * coming / (coming + self._typical) + self.atol
        widths = self.widths = fraction * sizes
        # It is moved the way that it is going, where F is defined, unless zero lies there.
        is_near_zero = (xp.abs(y) < 2 * widths) & (y != 0)
        goes_down = xp.where(is_near_zero, y < 0, change < 0)
        steps = (y + xp.where(goes_down, -widths, widths)) - y  # so that y + steps is exact

        units = backend.asarray(np.eye(y.shape[0])[:, :, None], self.dtype)
        columns = []
        for j in range(y.shape[0]):
            shift = units[j, ...] * steps[j, :]
            near = self.rhs(t, y + shift) - rhs
            if not is_forward:
                near = 2 * near - 0.5 * (self.rhs(t, y + 2 * shift) - rhs)
            columns.append(near / steps[j, :])
        return xp.permute_dims(xp.stack(columns), (2, 1, 0))

    def contradicts_jac(self, t: Array, y: Array, rhs: Array, h: Array) -> Array:
        """For each member, whether a central difference of `fun` shows `jac` to be wrong."""
        backend = self.backend
        xp = backend.xp
        fraction = self.eps ** (1 / 3)
        pattern = 0.6 + 0.4 * np.cos(np.arange(y.shape[0]) ** 2.0)
        shift = backend.asarray(fraction * pattern[:, None], self.dtype) * y
        ahead = self.rhs(t, y + shift) - rhs
        behind = rhs - self.rhs(t, y - shift)
        h = backend.asarray(h, self.dtype)
        columns = xp.permute_dims(self.jacobians(t, y, rhs, h), (2, 1, 0))
        slope = sum(columns[j, ...] * shift[j, :] for j in range(y.shape[0]))
        miss = xp.abs(slope - 0.5 * (ahead + behind))
        uncertainty = xp.abs(ahead - behind) + self.eps * xp.abs(rhs)
        allowed = _WRONG_FRACTION * xp.abs(slope) + _WRONG_MARGIN * uncertainty
        matters = xp.abs(h) * miss > _WRONG_EFFECT * fraction * (xp.abs(y) + self._typical)
        return xp.any((miss > allowed) & matters, axis=0)
