"""Check what the caller says of an operator, by its products with a few fixed vectors."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..backend import Array, Backend, Operator
from ..errors import InputError, warn
from .arnoldi import non_finite_product
from .operators import MatrixFree

#: Two ways to one product may differ by this many units of rounding.
_ROUNDING_UNITS = 100
#: Products that depart from linearity by this fraction are not those of a linear operator that is
#: merely inexact: half precision errs by less.
_NONLINEAR = 0.01
#: A function is tested again once the state has grown by this factor.
_GROWTH = 3.0


def probe_vector(backend: Backend, size: int, dtype: np.dtype, salt: int = 0) -> Array:
    """A fixed vector with weight on every mode, made on the device. Each `salt` gives another.

    Its entries are the middle bits of the squares of a Lehmer sequence, uniform in ±2048.
    """
    xp = backend.xp
    index = xp.arange(size, dtype=xp.int64, device=backend.device)
    offset = 1_000_003 * (1 + salt + 2 * backend.team.rank)
    lehmer = (index + offset) * 48_271 % 2_147_483_647
    bits = (lehmer * lehmer >> 20) & 4095
    return xp.astype(bits, backend.native(dtype)) - 2047.5


def hermitian_sign(operator: Operator, scale: float, spend: Callable[[int], None]) -> int:
    """The sign in <x, A y> = ±<A x, y> for two probes, or 0. `scale` keeps squares in range."""
    backend = operator.backend
    x = probe_vector(backend, operator.size, operator.dtype)
    y = probe_vector(backend, operator.size, operator.dtype, salt=1)
    spend(2)
    ax = backend.combine([scale], [operator.apply(x)])
    ay = backend.combine([scale], [operator.apply(y)])
    dots = backend.dots([(x, ay), (ax, y), (x, x), (ax, ax), (ay, ay)]).tolist()
    forward, backward, x_square, ax_square, ay_square = dots
    typical = math.sqrt(abs(x_square)) * math.sqrt(abs(ax_square + ay_square))
    if not math.isfinite(typical):
        raise non_finite_product()
    rounding = _ROUNDING_UNITS * float(np.finfo(operator.dtype).eps) * typical
    return next((sign for sign in (1, -1) if abs(forward - sign * backward) <= rounding), 0)


def check_hermitian(operator: Operator, scale: float, spend: Callable[[int], None]) -> None:
    if not hermitian_sign(operator, scale, spend):
        raise InputError(
            "the operator is neither Hermitian nor skew-Hermitian, which hermitian=True and "
            "method='lanczos' need; leave them out"
        )


@dataclass
class _Tested:
    """What the latest test of an operator found."""

    #: The largest entry of the states that it stands for. It is negative before the first.
    largest: float = -1.0
    #: d, or zero if rounding explains it, and the length of a unit probe's image.
    defect: float = 0.0
    image: float = 0.0


def check_linear(
    operator: Operator,
    name: str,
    *,
    largest: float,
    span: float,
    rtol: float,
    spend: Callable[[int], None],
) -> None:
    """Raise if the caller's function is not linear, and warn if it is too inexact for `rtol`.

    The solvers apply it both to vectors of unit length and to vectors like the state, whose entries
    are up to `largest`. So for unit probes x and y, and s of the state's length, this measures

        d = ‖A(s (a x + b y)) / s − a A x − b A y‖.

    A constant term, a nonlinear one at either size, or an inexact product all show in d. Over a
    time `span` it may add d · span to the relative error. It takes three products, which it tells
    `spend` of. Any other operator than a caller's function is linear, and is passed.
    """
    if not isinstance(operator, MatrixFree):
        return
    check_still_linear(operator, name, largest=largest, spend=spend)
    tested = operator.facts.record(_Tested)
    if tested.defect * span > rtol:
        warn(
            f"{name} is linear only to {tested.defect / tested.image:.0e}, which may leave a "
            f"relative error of up to {min(tested.defect * span, 1):.0e}: "
            f"{_cause_of_noise(operator)}"
        )


def check_still_linear(
    operator: MatrixFree, name: str, *, largest: float, spend: Callable[[int], None]
) -> None:
    """Test it, unless that has been done for a state about as large. A threshold shows only so."""
    tested = operator.facts.record(_Tested)
    if not largest > _GROWTH * tested.largest:
        return
    total_size = sum(operator.backend.team.everyone(operator.size))
    if total_size:
        test = _LinearityTest(operator, largest * math.sqrt(total_size), spend)
        tested.defect = _inexactness(test, name, 1j if operator.dtype.kind == "c" else 1)
        tested.image = test.image
    tested.largest = largest


def check_maps_zero_to_zero(operator: Operator, name: str) -> None:
    backend = operator.backend
    try:
        image = backend.norm(operator.apply(backend.zeros(operator.size, operator.dtype)))
    except ZeroDivisionError:  # a difference quotient divides by the vector's length
        return
    if image > 0:
        raise InputError(
            f"{name} is not linear: it does not map zero to zero, as a Laplacian with a wall value "
            "or a source does not. Take the constant b out of it, and pass that as "
            "phiv(A, [v, b]) or within fun"
        )


def _inexactness(test: "_LinearityTest", name: str, phase: complex) -> float:
    """d, if it is more than rounding. It raises if it is more than an inexact product explains."""
    defect = test.defect(phase)
    if not defect > test.rounding:  # NaN is reported where the solver meets it
        return 0.0
    check_maps_zero_to_zero(test.operator, name)
    if defect <= _NONLINEAR * test.image:
        return defect
    if phase == 1j and test.defect(1) <= test.rounding:
        warn(
            f"{name} is linear only over the real numbers, as one that conjugates or takes a "
            "real part is, so the result may be wrong. Pose the problem in the real and "
            "imaginary parts"
        )
        return 0.0
    raise InputError(
        f"{name} is not linear: A(x + y) differs from A x + A y by {defect / test.image:.0%}. "
        "Solve a nonlinear equation with solve_ivp, with its nonlinear terms in fun"
    )


def _cause_of_noise(operator: MatrixFree) -> str:
    returned = operator.returned_dtype
    if returned.kind in "fc" and np.finfo(returned).eps > np.finfo(operator.dtype).eps:
        return (
            f"it returns {returned} in a {operator.dtype} problem. Compute it in {operator.dtype}"
        )
    return (
        "it has a small nonlinear term, an inexact solve or a step in lower precision. Make it "
        "exact, or loosen rtol"
    )


class _LinearityTest:
    """Two unit probes and their images."""

    def __init__(self, operator: Operator, length: float, spend: Callable[[int], None]) -> None:
        self.operator = operator
        self._spend = spend
        backend = operator.backend
        limits = np.finfo(operator.dtype)
        longest = float(limits.max) ** 0.2  # so that the image of a long probe does not overflow
        self._length = min(max(length or 1.0, 1 / longest), longest)
        probes = [probe_vector(backend, operator.size, operator.dtype, salt) for salt in (0, 1)]
        self._probes = list(map(backend.divide, probes, backend.norms(probes)))
        self._images = [self._apply(probe) for probe in self._probes]
        #: The length of an image, and the defect that rounding explains.
        self.image = max(backend.norms(self._images))
        self.rounding = _ROUNDING_UNITS * float(limits.eps) * self.image

    def _apply(self, x: Array) -> Array:
        self._spend(1)
        return self.operator.apply(x)

    def defect(self, phase: complex) -> float:
        """d, for weights of opposite signs that do not sum to 1. The first has the `phase`."""
        backend = self.operator.backend
        weights = [0.6 * phase, -0.8]
        mixed = backend.combine([self._length * weight for weight in weights], self._probes)
        terms = [*self._images, self._apply(mixed)]
        return backend.norm(backend.combine([*weights, -1 / self._length], terms))
