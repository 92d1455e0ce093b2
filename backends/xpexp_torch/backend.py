"""The contract on tensors."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from xpexp.backend import Array, Backend, SparseOperator, get_backend
from xpexp.backend.autodiff import Differentiable, Entries, Pure, Rule, hidden_parameter
from xpexp.errors import InputError, InputTypeError, require_extra

torch: Any = require_extra("torch", "torch")

from . import derivatives, transforms  # noqa: E402 (they need torch)
from .csr import CsrMatrix  # noqa: E402


class TorchBackend(Differentiable):
    """PyTorch on one device, by default its default one.

    With `native`, tensors on the CPU are worked on by torch, as those on a GPU always are.
    """

    def __init__(self, device: Any = None, native: bool = False) -> None:
        import array_api_compat.torch as xp

        super().__init__(xp, torch.empty(0, device=device).device, "torch")
        self.engine = self if native or self.device.type != "cpu" else get_backend("numpy")

    def describe(self) -> str:
        if self.device.type == "cuda":
            return f"{torch.cuda.get_device_name(self.device)}, {self.device}"
        return str(self.device)

    def device_of(self, x: Any) -> Any:
        return x.device if isinstance(x, torch.Tensor) else None

    def on_device(self, device: Any) -> Backend:
        return self if device == self.device else _on(device)

    def for_rank(self, local_rank: int, local_size: int) -> Backend:
        if self.device.type != "cuda":
            return self
        return self.on_device(torch.device("cuda", local_rank % torch.cuda.device_count()))

    def synchronize(self) -> None:
        if self.device.type != "cpu":
            torch.accelerator.synchronize(self.device)

    @contextlib.contextmanager
    def working(self) -> Iterator[None]:
        inner = super().working() if self.engine is self else self.engine.working()
        with inner, transforms.set_aside(transforms.active()):
            yield

    def is_tracked(self, x: Any) -> bool:
        return transforms.is_tracked(x)

    def _plain(self, x: Any) -> Any:
        if self.is_tracked(x):
            raise hidden_parameter()
        x = x.detach() if x.requires_grad else x
        return x.resolve_conj().resolve_neg() if x.is_conj() or x.is_neg() else x

    def asarray(self, x: Any, dtype: Any = None) -> Array:
        if not isinstance(x, torch.Tensor):
            host = np.asarray(x, dtype=dtype, order="C")
            # torch would warn of memory that it may not write to, and refuses a negative stride.
            shares = host.flags.writeable and min(host.strides, default=0) >= 0
            return torch.from_numpy(host if shares else host.copy()).to(self.device)
        return (
            self._plain(x)
            .to(self.device, None if dtype is None else self.native(dtype))
            .contiguous()
        )

    def to_host(self, x: Any) -> np.ndarray:
        if not isinstance(x, torch.Tensor):
            return np.asarray(x)
        try:
            return self._plain(x).cpu().numpy()
        except TypeError as error:
            raise InputTypeError(f"NumPy cannot hold this tensor ({error}); use float32") from error

    def copy(self, x: Any) -> Array:
        if self.is_sparse(x):
            return x.clone()
        return x.clone(memory_format=torch.contiguous_format)

    def is_sparse(self, matrix: Any) -> bool:
        return (
            super().is_sparse(matrix)
            or getattr(matrix, "layout", torch.strided) is not torch.strided
        )

    def sparse(self, matrix: Any, dtype: Any) -> SparseOperator:
        return CsrMatrix(self, self.host_sparse(matrix), dtype)

    def host_sparse(self, matrix: Any) -> Any:
        if super().is_sparse(matrix):
            return matrix.tocsr()
        if matrix.layout is torch.sparse_csr and matrix.ndim == 2:
            parts = matrix.values(), matrix.col_indices(), matrix.crow_indices()
            return scipy.sparse.csr_array(tuple(map(self.to_host, parts)), tuple(matrix.shape))
        values, rows, columns, shape = self.entries(matrix)
        return scipy.sparse.csr_array((self.to_host(values), (rows, columns)), shape)

    def entries(self, matrix: Any) -> Entries:
        if matrix.ndim != 2 or matrix.dense_dim():
            raise InputError(
                f"a sparse matrix must have two sparse axes, not the shape {tuple(matrix.shape)}"
            )
        if matrix.layout is torch.sparse_csr:
            values = matrix.values()
            columns = matrix.col_indices().cpu().numpy()
            counts = np.diff(matrix.crow_indices().cpu().numpy())
            rows = np.repeat(np.arange(len(counts), dtype=columns.dtype), counts)
        else:
            matrix = matrix.to_sparse_coo().coalesce()
            values = matrix.values()
            rows, columns = matrix.indices().cpu().numpy()
        return Entries(values, rows, columns, tuple(matrix.shape))

    def flatten(self, tree: Any) -> tuple[list[Any], Callable[[Sequence[Any]], Any]]:
        from torch.utils import _pytree as trees

        leaves, layout = trees.tree_flatten(tree)
        if any(
            isinstance(x, torch.Tensor) and self.is_sparse(x) and self.is_tracked(x) for x in leaves
        ):
            raise InputError("args holds a tracked sparse matrix; pass its values, or pass it as A")
        return leaves, functools.partial(trees.tree_unflatten, treespec=layout)

    def stack(self, entries: Sequence[Any]) -> Any:
        tensors = [x for x in entries if isinstance(x, torch.Tensor)]
        dtype = functools.reduce(torch.promote_types, (x.dtype for x in tensors))
        if any(isinstance(x, complex) for x in entries):
            dtype = torch.promote_types(dtype, torch.complex64)
        elif not dtype.is_floating_point and not dtype.is_complex:
            dtype = torch.float64
        return torch.stack([torch.as_tensor(x, dtype=dtype, device=self.device) for x in entries])

    def attach(self, solve: Callable[[Sequence[Any]], Rule], inputs: Sequence[Any]) -> Any:
        return derivatives.attach(solve, inputs)

    def prepare(self, f: Pure) -> Pure:
        f = derivatives.with_any_time(f)

        def prepared(t: float, moving: tuple[Any, ...], fixed: tuple[Any, ...]) -> Any:
            value = f(t, tuple(map(self.outward, moving)), fixed)
            return self.inward(value) if isinstance(value, torch.Tensor) else value

        return prepared

    def derivative(self, f: Pure, adjoint: bool) -> Callable[..., Callable[..., Any]]:
        return functools.partial(
            derivatives.linearised, self, derivatives.with_any_time(f), adjoint
        )


@functools.cache
def _on(device: Any) -> TorchBackend:
    return TorchBackend(device)
