"""exp(tA) v for a tiny NumPy matrix, where reading the arguments would take most of the time.

This is the direct method's fixed form, with a coarser bound on its rounding. Like any fixed form it
only ever answers. Whatever it does not recognise or cannot vouch for takes the general path, which
has every error message and every second solution.
"""

import math
from collections.abc import Mapping

import numpy as np

from ..backend.registry import get_backend
from ..linalg.hump import may_hide
from ..linalg.phi_dense import UNDERFLOW, graded_expm
from .call import default_rtol
from .methods.dense import rounding_of
from .methods.direct import TINY_SIZE

_DOUBLE = np.dtype(float), np.dtype(complex)
_REALS = float, int, np.float64
_TIMES = *_REALS, complex, np.complex128
#: A longer integer is no number to NumPy.
_LONGEST_INTEGER = 2**63
_OPTIONS = frozenset({"rtol", "atol"})


def tiny_action(
    A: object, v: object, t: object, options: Mapping[str, object]
) -> np.ndarray | None:
    if type(A) is not np.ndarray or type(v) is not np.ndarray or type(t) not in _TIMES:
        return None
    if type(t) is int and abs(t) >= _LONGEST_INTEGER:
        return None
    if v.ndim != 1 or not 0 < v.size <= TINY_SIZE or A.shape != (v.size, v.size):
        return None
    if A.dtype not in _DOUBLE or v.dtype not in _DOUBLE or not options.keys() <= _OPTIONS:
        return None
    rtol = options.get("rtol", default_rtol(v.dtype))
    atol = options.get("atol", 0.0)
    if not (_is_tolerance(rtol) and _is_tolerance(atol)):
        return None

    norm = get_backend("numpy").norm
    with np.errstate(all="ignore"):
        z = A * t
        flow = graded_expm(z)
        y = flow.dot(v)
        allowed = atol + rtol * norm(y)  # type: ignore[operator]
        # ‖Z‖₁ ≤ √n ‖Z‖_F, and no entry of |exp(Z)| |v| exceeds ‖exp(Z)‖_F ‖v‖.
        size_of_z = norm(z.ravel())
        rounding = rounding_of(math.sqrt(v.size) * size_of_z, v.size) * norm(v) + UNDERFLOW
        if not rounding * (norm(flow.ravel()) + v.size * UNDERFLOW) <= allowed < math.inf:
            return None
        return None if may_hide(z, 1.0, size_of_z, allowed / rounding) else y


def _is_tolerance(value: object) -> bool:
    return type(value) in _REALS and value >= 0  # type: ignore[operator]
