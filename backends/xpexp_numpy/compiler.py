"""The options with which every kernel is compiled."""

from collections.abc import Callable
from typing import Any

import numba

# Sums may be reordered so that they vectorise, but NaN and Inf must still propagate.
_OPTIONS = {"fastmath": {"contract", "reassoc", "nsz"}, "error_model": "numpy", "nogil": True}
# Only the loops marked prange are threaded; each further parallel region costs a barrier.
_THREADED = dict.fromkeys(
    ("comprehension", "reduction", "inplace_binop", "setitem", "numpy", "stencil", "fusion"), False
)

#: For a helper, which is inlined into its caller before the caller is vectorised.
helper = numba.njit(forceinline=True, **_OPTIONS)
#: For a loop that is vectorised on its own and called from a kernel.
loop = numba.njit(**_OPTIONS)


def kernel(function: Callable[..., Any]) -> Any:
    """A threaded entry point, cached on disk if any folder can be written."""
    try:
        return numba.njit(parallel=dict(_THREADED), cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(parallel=dict(_THREADED), **_OPTIONS)(function)
