"""torch's loops and operations, for the plans that run inside its transforms and autograd."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch.utils._pytree import tree_leaves

from xpexp.backend.autodiff import Entries, Lifted, Program, Tensor, Tracing
from xpexp.errors import InputError

from . import closures, opaque, switches, transforms
from .derivatives import with_any_time
from .exponential import Frechet


def weighted_sum(weights: Tensor, terms: Sequence[Tensor]) -> Tensor:
    """In three operations, since it is their number that takes the time."""
    return (weights * torch.stack(list(terms))).sum(0)


class LibraryTracing(Tracing):
    runs_eagerly = True

    def is_staged(self, arrays: Sequence[Tensor]) -> bool:
        if transforms.is_compiling():
            return True
        if not transforms.active():
            return False
        tensors = [x for x in tree_leaves(arrays) if isinstance(x, torch.Tensor)]
        if any(map(transforms.is_batched, tensors)):
            return True
        return transforms.derivatives_taken() > 1 and any(map(transforms.is_tracked, tensors))

    def may_track(self) -> bool:
        return not torch.is_inference_mode_enabled()

    def has_values(self, x: Tensor) -> bool:
        return not transforms.is_compiling() and not transforms.is_batched(x)

    def constant(self, x: np.ndarray) -> Tensor:
        return torch.from_numpy(np.array(x, order="C")).to(self.library.device)

    def detached(self, x: Tensor) -> Tensor:
        return x.detach()

    def tracked(self, x: Tensor) -> Tensor:
        return x + torch.zeros((), dtype=x.dtype, device=x.device, requires_grad=True)

    def products(self, left: Tensor, right: Tensor) -> Tensor:
        """TF32 and autocast round single precision to fewer bits, and leave double alone."""
        kind = left.device.type
        if kind == "cuda" or (kind == "cpu" and torch.is_autocast_enabled(kind)):
            wide = torch.promote_types(left.dtype, torch.float64)
            return (left.to(wide) @ right.to(wide)).to(left.dtype)
        return left @ right

    def weighted_sum(self, weights: Tensor, terms: Sequence[Tensor]) -> Tensor:
        return weighted_sum(weights, terms)

    def exponentials(self, matrices: Tensor, portable: Callable[..., Tensor]) -> Tensor:
        return Frechet.apply(self.library, matrices)

    def scan(
        self, step: Callable[[Any, Any], tuple[Any, Tensor]], state: Any, rows: Sequence[Any]
    ) -> tuple[Any, Tensor]:
        columns = [itertools.repeat(None) if x is None else list(x) for x in rows]
        values = []
        for row in zip(*columns, strict=False):
            state, value = step(state, row)
            values.append(value)
        return state, torch.stack(values)

    def checkpointed(self, f: Callable[..., Any], calls_back: bool) -> Callable[..., Any]:
        # The caller's function may have changed by then, and the transforms allow no checkpoints.
        if calls_back or transforms.active() or transforms.is_compiling():
            return f
        from torch.utils.checkpoint import checkpoint

        return lambda *x: checkpoint(f, *x, use_reentrant=False, preserve_rng_state=False)

    def unless(self, is_needless: Tensor, check: Callable[[], Tensor], passed: Tensor) -> Tensor:
        return passed if self.has_values(is_needless) and is_needless else check()

    def timed(self, f: Callable[..., Any], dtype: np.dtype) -> Callable[..., Any]:
        timed = with_any_time(lambda t, moving, fixed: f(t, *moving))
        return lambda t, *arguments: timed(float(t), arguments, ())

    def each(self, f: Callable[[Any], Tensor], rows: Any) -> Tensor:
        return torch.stack([f(row) for row in rows])

    def entries(self, matrix: Any) -> Entries:
        if matrix.ndim != 2 or matrix.dense_dim():
            raise InputError(
                f"a sparse matrix must have two sparse axes, not the shape {tuple(matrix.shape)}"
            )
        matrix = matrix.to_sparse_coo().coalesce()
        rows, columns = matrix.indices()
        return Entries(matrix.values(), rows, columns, tuple(matrix.shape))

    def dense(self, entries: Entries) -> Tensor:
        zeros = entries.values.new_zeros(entries.shape)
        places = entries.rows.long(), entries.columns.long()
        return zeros.index_put(places, entries.values, accumulate=True)

    def opaque(self, program: Program, operands: Sequence[Tensor]) -> Tensor:
        return opaque.value(program, operands)

    def lifted(self, f: Callable[..., Any], examples: Sequence[tuple[Any, ...]]) -> Lifted:
        return closures.lifted(f, examples)

    def refuse_switches(self, f: Callable[..., Any], t: np.ndarray, *state: Tensor) -> None:
        switches.refuse(f, torch.tensor(float(t), dtype=torch.float64), *state)

    def is_smooth(self, f: Callable[..., Any], examples: Sequence[tuple[Any, ...]]) -> bool:
        return switches.is_smooth(f, examples)
