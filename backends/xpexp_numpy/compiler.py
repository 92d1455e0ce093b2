"""The options with which every kernel is compiled."""

import functools
import operator
import sys
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils, event
from numba.extending import intrinsic

from . import threads

# NaN and Inf must propagate. Reordered arithmetic would make the stencils spill their registers.
_OPTIONS = {"fastmath": {"contract", "nsz"}, "error_model": "numpy", "nogil": True}
# Python never calls these, and leaving out their wrappers shortens the first compile.
_INTERNAL = _OPTIONS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
# Only the loops marked prange are threaded; each further parallel region costs a barrier.
_THREADED = dict.fromkeys(
    ("comprehension", "reduction", "inplace_binop", "setitem", "numpy", "stencil", "fusion"), False
)

#: For a helper, which is inlined into its caller before the caller is vectorised.
helper = numba.njit(forceinline=True, **_INTERNAL)
#: For a loop that is vectorised on its own and called from a kernel.
loop = numba.njit(**_INTERNAL)
#: For a loop that adds up a vector, which vectorises only if the sum may be reordered.
summing_loop = numba.njit(**_INTERNAL | {"fastmath": {"contract", "nsz", "reassoc"}})


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Ask for array[index] to be brought into the cache. An index out of range does no harm."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(array)(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        hints = [cgutils.int32_t(hint) for hint in (0, 2, 1)]  # to read, into level 2, as data
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, *hints])

    return numba.void(array, numba.intp), generate


@intrinsic
def times(typing: Any, a: Any, x: Any) -> Any:
    """a · x. Numba's own product would make a real `a` complex, and multiply twice as much."""
    mixed = getattr(x, "underlying_float", None) == a

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if not mixed:
            return context.get_function(operator.mul, signature)(builder, arguments)
        factor, value = arguments[0], context.make_complex(builder, x, arguments[1])
        value.real, value.imag = builder.fmul(factor, value.real), builder.fmul(factor, value.imag)
        return value._getvalue()

    plain = typing.resolve_function_type(operator.mul, (a, x), {})
    return x(a, x) if mixed else plain, generate


def serial_kernel(function: Callable[..., Any], **options: Any) -> Any:
    """An entry point, cached on disk if any folder can be written."""
    try:
        return numba.njit(cache=True, no_cfunc_wrapper=True, **_OPTIONS, **options)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS, **options)(function)


def kernel(function: Callable[..., Any]) -> Any:
    """A threaded entry point."""
    return functools.partial(threads.launch, serial_kernel(function, parallel=dict(_THREADED)))


class _Notice(event.Listener):
    """Tells someone at a terminal why the first run pauses."""

    shown = False

    def on_start(self, compilation: Any) -> None:
        ours = compilation.data["dispatcher"].py_func.__module__.startswith(__package__)
        if ours and not self.shown and sys.stderr is not None and sys.stderr.isatty():
            print("xpexp: compiling CPU kernels, which are then cached", file=sys.stderr)
            self.shown = True

    def on_end(self, compilation: Any) -> None:
        pass


event.register("numba:compile", _Notice())
