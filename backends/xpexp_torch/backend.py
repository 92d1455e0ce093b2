"""The contract on tensors."""

from __future__ import annotations

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from xpexp.backend import Array, Backend, SparseOperator
from xpexp.backend.autodiff import Entries, Pure, Rule, hidden_parameter
from xpexp.backend.library import Library
from xpexp.backend.sparse import DeviceCsr, GatherMatrix
from xpexp.errors import InputError, InputTypeError, require_extra

torch: Any = require_extra("torch", "torch")

from . import derivatives, transforms  # noqa: E402 (they need torch)
from .csr import CsrMatrix, has_csr  # noqa: E402
from .precision import FULL_PRECISION  # noqa: E402
from .vectors import FusedTensors  # noqa: E402

_SINGLE = {np.dtype(np.float64): np.dtype(np.float32), np.dtype(complex): np.dtype(np.complex64)}


class TorchBackend(FusedTensors, Library):
    """PyTorch on one device, by default its default one.

    With `native`, torch's own operations do the work, and neither NumPy's kernels nor CuPy's.
    """

    kernels = {"batch.products": "xpexp_torch.precision:products"}  # noqa: RUF012
    _has_doubles = True

    def __init__(self, device: Any = None, native: bool = False) -> None:
        import array_api_compat.torch as xp

        super().__init__(xp, torch.empty(0, device=device).device, "torch")
        is_nvidia = self.device.type == "cuda" and torch.version.hip is None
        self.choose_engine(
            native, self.device.type == "cpu", self.device.index if is_nvidia else None
        )
        try:
            self.asarray(np.zeros(1))
        except TypeError:  # as on Apple's GPUs
            self._has_doubles = False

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

    def free_bytes(self) -> int | None:
        if self.device.type != "cuda":
            return None
        cached = torch.cuda.memory_reserved(self.device) - torch.cuda.memory_allocated(self.device)
        return torch.cuda.mem_get_info(self.device)[0] + cached

    def synchronize(self) -> None:
        if self.device.type != "cpu":
            torch.accelerator.synchronize(self.device)

    @contextlib.contextmanager
    def working(self) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            stack.enter_context(super().working() if self.engine is self else self._on_engine())
            if not self.on_numpy:
                stack.enter_context(FULL_PRECISION)
            if self.engine is self and _is_autocasting(self.device.type):
                stack.enter_context(torch.autocast(self.device.type, enabled=False))
            stack.enter_context(transforms.set_aside(transforms.active()))
            yield

    def _on_engine(self) -> contextlib.AbstractContextManager[Any]:
        return self._on_own_stream() if self.on_cupy else self.engine.working()

    @contextlib.contextmanager
    def _on_own_stream(self) -> Iterator[None]:
        """Both libraries reuse freed memory in the order of its stream, so they share one."""
        engine: Any = self.engine
        with (
            torch.cuda.device(self.device),
            engine.on_stream(torch.cuda.current_stream().cuda_stream),
        ):
            yield

    def to_cupy(self, x: Any) -> Array:
        engine: Any = self.engine
        with self._on_own_stream():
            return engine.cupy.from_dlpack(x)

    def from_cupy(self, x: Array) -> Any:
        with self._on_own_stream():
            return torch.from_dlpack(self.engine.asarray(x))  # which has no negative stride

    def held_dtype(self, dtype: np.dtype) -> np.dtype:
        return dtype if self._has_doubles else _SINGLE.get(dtype, dtype)

    def native(self, dtype: Any) -> Any:
        return super().native(self.held_dtype(np.dtype(dtype)))

    def double_precision(self) -> contextlib.AbstractContextManager[Any]:
        if not self._has_doubles:
            raise InputTypeError(f"{self.device} has no float64; use float32, or the CPU")
        return super().double_precision()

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
            host = host.astype(self.held_dtype(host.dtype), copy=False)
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
        if has_csr(self.device):
            return CsrMatrix(self, self.own_csr(matrix), dtype)
        return GatherMatrix(self, self.host_sparse(matrix), dtype)

    def readable_sparse(self, matrix: Any) -> Any:
        if has_csr(self.device):
            return super().readable_sparse(matrix)
        return self.host_sparse(matrix)

    def csr_arrays(self, matrix: Any) -> tuple[Any, Any, Any]:
        _check_axes(matrix)
        if matrix.layout is not torch.sparse_csr:
            with warnings.catch_warnings(action="ignore", category=UserWarning):  # it is in beta
                matrix = matrix.to_sparse_coo().coalesce().to_sparse_csr()
        return matrix.values(), matrix.col_indices(), matrix.crow_indices()

    def host_sparse(self, matrix: Any) -> Any:
        if isinstance(matrix, DeviceCsr):
            return matrix.on_host()
        if super().is_sparse(matrix):
            return matrix.tocsr()
        if matrix.layout is torch.sparse_csr and matrix.ndim == 2:
            parts = matrix.values(), matrix.col_indices(), matrix.crow_indices()
            return scipy.sparse.csr_array(tuple(map(self.to_host, parts)), tuple(matrix.shape))
        values, rows, columns, shape = self.entries(matrix)
        return scipy.sparse.csr_array((self.to_host(values), (rows, columns)), shape)

    def entries(self, matrix: Any) -> Entries:
        _check_axes(matrix)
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


def _is_autocasting(kind: str) -> bool:
    return torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)


def _check_axes(matrix: Any) -> None:
    if matrix.ndim != 2 or matrix.dense_dim():
        raise InputError(
            f"a sparse matrix must have two sparse axes, not the shape {tuple(matrix.shape)}"
        )


@functools.cache
def _on(device: Any) -> TorchBackend:
    return TorchBackend(device)
