"""exp(tA) v for a tiny NumPy matrix, where reading the arguments would take most of the time.

This is the direct method's fixed form, with a coarser bound on its rounding. Like any fixed form it
only ever answers. Whatever it does not recognise or cannot vouch for takes the general path, which
has every error message and every second solution.
"""

import math
from collections.abc import Mapping

import numpy as np

from ..backend.registry import get_backend
from ..linalg.phi_dense import UNDERFLOW, graded_expm
from .call import default_rtol
from .methods.dense import _rounding as rounding
from .methods.direct import TINY_SIZE

_DOUBLE = np.dtype(float), np.dtype(complex)
_REALS = float, int, np.float64
_TIMES = *_REALS, complex, np.complex128
_OPTIONS = frozenset({"rtol", "atol"})


def tiny_action(
    A: object, v: object, t: object, options: Mapping[str, object]
) -> np.ndarray | None:
    if type(A) is not np.ndarray or type(v) is not np.ndarray or type(t) not in _TIMES:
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
        # ‖Z‖₁ ≤ √n ‖Z‖_F, and no entry of |exp(Z)| |v| exceeds ‖exp(Z)‖_F ‖v‖.
        bound = (norm(flow.ravel()) + v.size * UNDERFLOW) * norm(v) + UNDERFLOW
        error = rounding(math.sqrt(v.size) * norm(z.ravel()), v.size) * bound
        allowed = atol + rtol * norm(y)  # type: ignore[operator]
    return y if error <= allowed < math.inf else None


def _is_tolerance(value: object) -> bool:
    return type(value) in _REALS and value >= 0  # type: ignore[operator]
