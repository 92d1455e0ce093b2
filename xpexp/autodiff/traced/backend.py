"""A backend whose arrays the library goes on tracking, so that it differentiates the work."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ...backend import Array, Backend, register_kernel
from ...backend.autodiff import Differentiable, Tensor
from ...backend.registry import home_of
from ...batch.exponential import flow, scaled_and_squared
from ...batch.stacks import needs_no_check


class Untraceable(Exception):
    """The call has no fixed plan. The text completes "this call cannot be traced, since"."""


class Traced(Backend):
    """The library's own operations, with the portable kernels. Only a count reaches the host."""

    def __init__(self, library: Differentiable) -> None:
        super().__init__(library.xp, library.device, library.name)
        self.library = library
        self.tracing = tracing = library.tracing
        portable = functools.partial(scaled_and_squared, self)
        self._kernels: dict[str, Callable[..., Any]] = {
            "batch.count": lambda _, x: self.known(x),
            "batch.exponentials": lambda _, matrices: tracing.exponentials(matrices, portable),
            "batch.flow": self.compiled(flow, ("backend", "pieces")),
            "batch.loop": lambda _, *arguments: tracing.loop(*arguments),
            "batch.products": tracing.products,
            "batch.second_opinion": self._second_opinion,
        }

    def native(self, dtype: Any) -> Any:
        return self.library.native(dtype)

    def asarray(self, x: Any, dtype: Any = None) -> Array:
        if not isinstance(home_of(x), Differentiable):
            return self.tracing.constant(np.asarray(x, dtype))
        return x if dtype is None else self.xp.astype(x, self.native(dtype), copy=False)

    def copy(self, x: Array) -> Array:
        return self.library.copy(x)

    def to_host(self, x: Any) -> np.ndarray:
        """For what has no derivative, such as a mask."""
        return np.array(x.tolist())

    def kernel(self, name: str) -> Callable[..., Any]:
        return self._kernels.get(name) or self.library.kernel(name)

    def _second_opinion(
        self, repeated: Callable[..., Tensor], A: Tensor, v: Tensor, values: Tensor, rtol: float
    ) -> Tensor:
        A, v, values = map(self.tracing.detached, (A, v, values))
        return self.tracing.unless(needs_no_check(self, A, rtol), lambda: repeated(A, v), values)

    def compiled(self, f: Callable[..., Any], constants: tuple[str, ...]) -> Callable[..., Any]:
        """`constants` names those of its arguments that are no arrays."""
        return self.library.kernel("batch.compile")(f, constants)

    def known(self, x: Tensor) -> int | None:
        """A whole number or a truth value, unless a transform hides it."""
        return int(x) if self.tracing.has_values(x) else None

    def nan_unless(self, holds: Tensor, x: Tensor) -> Tensor:
        """As a factor, so that a derivative is NaN too. `holds` has the first axes of `x`."""
        xp = self.xp
        ones = xp.ones_like(holds, dtype=self.native(np.finfo(self.dtype_of(x)).dtype))
        factors = xp.where(holds, ones, math.nan * ones)
        return x * xp.reshape(factors, (*holds.shape, *[1] * (x.ndim - holds.ndim)))

    def are_finite(self, x: Tensor, leading: int) -> Tensor:
        """For each index of so many first axes."""
        rows = self.xp.reshape(x, (*x.shape[:leading], math.prod(x.shape[leading:])))
        return self.xp.all(self.xp.isfinite(rows), axis=-1)


@functools.cache
def traced(library: Differentiable) -> Traced:
    """One for each library, so that what has been compiled for it is found again."""
    return Traced(library)


register_kernel("batch.compile", lambda function, constants: function)
