"""The options with which every kernel is compiled."""

from collections.abc import Callable
from typing import Any

import numba

# NaN and Inf must propagate. Reordered arithmetic would make the stencils spill their registers.
_OPTIONS = {"fastmath": {"contract", "nsz"}, "error_model": "numpy", "nogil": True}
# Only the loops marked prange are threaded; each further parallel region costs a barrier.
_THREADED = dict.fromkeys(
    ("comprehension", "reduction", "inplace_binop", "setitem", "numpy", "stencil", "fusion"), False
)

#: For a helper, which is inlined into its caller before the caller is vectorised.
helper = numba.njit(forceinline=True, **_OPTIONS)
#: For a loop that is vectorised on its own and called from a kernel.
loop = numba.njit(**_OPTIONS)
#: For a loop that adds up a vector, which vectorises only if the sum may be reordered.
summing_loop = numba.njit(**_OPTIONS | {"fastmath": {"contract", "nsz", "reassoc"}})


def kernel(function: Callable[..., Any]) -> Any:
    """A threaded entry point, cached on disk if any folder can be written."""
    try:
        return numba.njit(parallel=dict(_THREADED), cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(parallel=dict(_THREADED), **_OPTIONS)(function)
