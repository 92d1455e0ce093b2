"""What a backend provides, with a portable default for every operation."""

from __future__ import annotations

import contextlib
import functools
import math
import operator
import pkgutil
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ..errors import InputError, InputTypeError
from ..typing import Array, Block, DTypeLike, Solve, SparseMatrix
from .costs import HOST
from .factors import Factors
from .gram import gram_schmidt
from .operator import Operator, Term, Terms
from .sparse import DeviceCsr, GatherMatrix, SparseOperator
from .summation import Summation
from .team import Team
from .window import Window

_portable_kernels: dict[str, Callable[..., Any]] = {}
_DTYPES = (
    *("float64", "float32", "complex128", "complex64", "float16", "bool"),
    *(f"{sign}int{bits}" for sign in ("", "u") for bits in (64, 32, 16, 8)),
)


def scalar(value: complex) -> complex:
    """A plain Python number, real if possible, which takes on the dtype of any array."""
    return complex(value) if value.imag else float(value.real)


@functools.cache
def precision(dtype: np.dtype) -> float:
    """ε, the distance from 1 to the next number."""
    return float(np.finfo(dtype).eps)


def is_scipy_sparse(matrix: object) -> bool:
    sparse = sys.modules.get("scipy.sparse")
    return sparse is not None and sparse.issparse(matrix)


def register_kernel(name: str, portable: Callable[..., Any]) -> None:
    """Declare a kernel that backends may offer, with the default that serves on any of them.

    Parameters
    ----------
    name : str
        The key under which a backend's `kernels` may list its own.
    portable : callable

    Examples
    --------
    >>> xpexp.backend.register_kernel("mine.square", lambda x: x * x)
    >>> xpexp.get_backend().kernel("mine.square")(3)
    9
    """
    _portable_kernels[name] = portable


def portable_kernel(name: str) -> Callable[..., Any]:
    if name not in _portable_kernels:
        raise InputError(f"no kernel is named {name!r}; import the module that registers it")
    return _portable_kernels[name]


@functools.cache
def least_safe_square(dtype: np.dtype) -> float:
    """A sum of squares below this may have lost terms to underflow, which a GPU flushes to zero."""
    return float(np.finfo(dtype).tiny) ** 0.6


class Magnitudes(NamedTuple):
    """The greatest of an array's absolute values, which is NaN if any is, and their sum."""

    largest: float
    total: float


class Backend:
    """An array library and a device.

    ``Backend(xp, device)`` is complete for any array-API namespace. A subclass overrides what its
    library does better:

    - **Required** operations move data: `asarray`, `to_host`, `sparse` and `solver`.
    - **Fused** operations save passes over memory: `block`, `local_dots`, `local_gram`,
      `local_projections`, `gram_schmidt`, `combine`, `multiples`, `accumulate`, `mix`, `augment`,
      `product_sum`, `sampled_products`, `recurrence`, `magnitudes` and `dense_product`. Their
      defaults are their test oracles.
    - **Compound** operations are made of those, and save launches or waits on a device that
      queues its work: `orthogonalise`, `project_out`, `recur_through`, `add_deflated` and
      `norms_and_largest`, and the objects that `window` and `summation` make.
    - **Named kernels** serve one model each. `kernels` lists those that the backend offers.

    Dtypes are always named as NumPy dtypes. An operation returns its result, and may reuse the
    memory of an argument only where its docstring says so. `to_host` alone waits for the device,
    and `team` alone talks to other processes.

    Parameters
    ----------
    xp : module
        An array-API namespace.
    device : optional
        One of its devices.
    name : str, optional

    Examples
    --------
    >>> xpexp.backend.Backend(np).norm(np.array([3.0, 4.0]))
    5.0
    """

    team = Team()
    #: Whether `to_host` has to wait for a queue. The solvers then guess where they would ask.
    queues_work = False
    #: What work costs here, from which `method="auto"` forecasts each method's time.
    costs = HOST
    #: For each name, the kernel, or "module:attribute" to import it on first use.
    kernels: ClassVar[Mapping[str, str | Callable[..., Any]]] = {}

    def __init__(self, xp: Any, device: Any = None, name: str | None = None) -> None:
        self.xp = xp
        self.device = device
        self.name = name or xp.__name__.rpartition(".")[2]

    def __repr__(self) -> str:
        return f"<xpexp backend {self.name}: {self.describe()}>"

    def describe(self) -> str:
        """The hardware, in a few words."""
        return str(self.device)

    # Required operations

    def asarray(self, x: Any, dtype: DTypeLike | None = None) -> Array:
        """`x` on this device. It may share memory with `x`."""
        if isinstance(x, np.ndarray):
            x = np.asarray(x, dtype=dtype, order="C")
        array = self.xp.asarray(x, device=self.device)
        return array if dtype is None else self.xp.astype(array, self.native(dtype), copy=False)

    def to_host(self, x: Array) -> np.ndarray:
        """`x` as a NumPy array. It may share memory with `x`."""
        if isinstance(x, np.generic):  # what NumPy's reductions return
            return np.asarray(x)
        try:
            return np.from_dlpack(x)
        except (BufferError, RuntimeError, TypeError):
            return np.from_dlpack(x, device="cpu")

    def sparse(self, matrix: SparseMatrix, dtype: DTypeLike) -> SparseOperator:
        """A SciPy sparse matrix, or one for which `is_sparse` holds, on this device."""
        is_on_device = isinstance(matrix, DeviceCsr)
        return GatherMatrix(
            self, self.host_sparse(matrix) if is_on_device else matrix.tocsr(), dtype
        )

    def solver(self, factors: Factors) -> Solve:
        """The solve with factors made on the host, for arrays of this device."""
        return lambda b: self.asarray(factors.solve(self.to_host(b)))

    def is_sparse(self, matrix: Any) -> bool:
        return is_scipy_sparse(matrix) or (isinstance(matrix, DeviceCsr) and matrix.backend is self)

    def device_of(self, x: Any) -> Any:
        """Where an array or sparse matrix of this library lies. None for its other objects."""
        return getattr(x, "device", None)

    def on_device(self, device: Any) -> Backend:
        """The same library on another of its devices."""
        return self if device == self.device else type(self)(self.xp, device, self.name)

    def current(self) -> Backend:
        """The same library on the device that the caller has made current, if it has the notion."""
        return self

    def free_bytes(self) -> int | None:
        """The memory left on the device. None for the host, where unused pages cost nothing."""
        return None

    def host_sparse(self, matrix: Any) -> SparseMatrix:
        """A matrix for which `is_sparse` holds, as SciPy's."""
        if isinstance(matrix, DeviceCsr):
            return matrix.on_host()
        return self.sparse(matrix, matrix.dtype).host_matrix()

    def readable_sparse(self, matrix: Any) -> SparseMatrix:
        """A matrix for which `is_sparse` holds, with SciPy's interface. It may stay where it is."""
        return self.host_sparse(matrix)

    def synchronize(self) -> None:
        """Wait for the work that has been queued on the device."""

    def for_rank(self, local_rank: int, local_size: int) -> Backend:
        """This backend as one of `local_size` processes on a machine should use it."""
        return self

    def working(self) -> contextlib.AbstractContextManager[Any]:
        """The context of every public computation. Overflow is checked for, not warned of."""
        return np.errstate(all="ignore")

    def double_precision(self) -> contextlib.AbstractContextManager[Any]:
        """A context in which the library holds float64, even if by default it does not."""
        return contextlib.nullcontext()

    # Fused operations

    def block(self, count: int, size: int, dtype: DTypeLike) -> Block:
        """Room for `count` vectors. An entry that has not been set is None or arbitrary."""
        return [None] * count

    def local_dots(self, pairs: Sequence[tuple[Array, Array]]) -> Array:
        """conj(x)·y for each pair, over this process's entries, as a device array."""
        xp = self.xp
        wide = xp.result_type(*(x for pair in pairs for x in pair))
        return xp.stack([xp.astype(xp.vecdot(x, y), wide) for x, y in pairs])

    def local_gram(self, block: Block, start: int, stop: int) -> Array:
        """Inner products of rows `start:stop` with the last two, shaped (stop - start, 2)."""
        pairs = [(block[i], block[j]) for i in range(start, stop) for j in (stop - 2, stop - 1)]
        return self.xp.reshape(self.local_dots(pairs), (stop - start, 2))

    def gram_schmidt(self, dots: Array, inverse: Array, out: Array) -> tuple[Array, Array]:
        """How to take from a vector w its part in a window of k rows.

        `dots` is the `local_gram` of the window and w. `inverse` is that of the Gram matrix of the
        window before its last row came, and may be overwritten. The results are the present
        window's inverse, and 2k + 2 numbers, which may be in `out`: the weights of the rows and of
        w in the new vector, the last row's squared length, and the rows' inner products with w.
        """
        return gram_schmidt(self.xp, self.dtype_of(dots), dots, inverse)

    def combine(
        self, weights: Sequence[complex], vectors: Sequence[Array], dtype: DTypeLike | None = None
    ) -> Array:
        """Σ weights[i] vectors[i] as a new array, of the first vector's dtype by default."""
        total = scalar(weights[0]) * vectors[0]
        for weight, vector in zip(weights[1:], vectors[1:], strict=True):
            total = total + scalar(weight) * vector
        wanted = vectors[0].dtype if dtype is None else self.native(dtype)
        return self.xp.astype(total, wanted, copy=False)

    def accumulate(
        self, block: Block, start: int, weights: Array, target: Array | None = None
    ) -> Array:
        """Σ weights[i] block[start + i], with the weights on the device.

        A `target` joins the sum with the last weight, and its memory may be reused.
        """
        targets = [] if target is None else [target]
        rows = range(start, start + weights.shape[0] - len(targets))
        vectors = [block[i] for i in rows] + targets
        total = weights[0] * vectors[0]
        for i in range(1, len(vectors)):
            total = total + weights[i] * vectors[i]
        return total

    def mix(self, weights: Array, block: Block, sums: Block | None = None) -> Block:
        """The rows Σ_k weights[k, i] block[k], by a matrix product. The weights are on the device.

        They are added to `sums` if that is given, and its memory may be reused.
        """
        xp = self.xp
        vectors = block[: weights.shape[0]]
        if not isinstance(vectors, list):
            mixed = weights.T @ vectors
            return mixed if sums is None else sums + mixed
        mixed = weights.T @ xp.stack(vectors)
        rows = [mixed[i, :] for i in range(mixed.shape[0])]
        return rows if sums is None else [*map(operator.add, sums, rows)]

    def magnitudes(self, x: Array) -> Magnitudes:
        """Over this process's entries, of which there are some."""
        xp = self.xp
        sizes = abs(x)
        return Magnitudes(*self.to_host(xp.stack([xp.max(sizes), xp.sum(sizes)])).tolist())

    def dense_product(self, matrix: Array) -> Callable[[Array], Array]:
        """The function x -> matrix x, for many vectors of the matrix's dtype."""
        return functools.partial(operator.matmul, matrix)

    def multiples(self, weights: Array, x: Array) -> Block:
        """A new block whose rows are weights[i] x, with the weights on the device."""
        rows = self.block(weights.shape[0], x.shape[0], self.dtype_of(x))
        for i in range(weights.shape[0]):
            rows[i] = weights[i] * x
        return rows

    def augment(
        self, product: Array, x: Array, forcing: Block, rate: complex, out: Array | None = None
    ) -> Array:
        """[[A, rate W], [0, rate S]] x, given the `product` of A with the top of x.

        S shifts down by one, and the rows of `forcing` are the last columns of W. `out` is memory
        that may be used for the result, and `product` may be its top.
        """
        xp = self.xp
        tail = scalar(rate) * x[product.shape[0] :]
        weights = xp.concat([tail[tail.shape[0] - len(forcing) :], xp.ones_like(tail[:1])])
        top = self.accumulate(forcing, 0, weights, product)
        return xp.concat([top, xp.zeros_like(tail[:1]), tail[:-1]])

    def recurrence(self, product: Array, current: Array, previous: Array, term: Term) -> Array:
        """The step `term`, given product = A current. The memory of `previous` may be reused."""
        following = self.combine(term[:3], [product, current, previous])
        for i in range(term.first, term.weights.shape[0]):
            term.sums[i] = term.sums[i] + term.weights[i] * following
        return following

    def local_projections(self, block: Block, count: int, x: Array) -> Array:
        """Inner products of the first `count` rows with `x`."""
        return self.local_dots([(block[i], x) for i in range(count)])

    def product_sum(
        self, factors: Sequence[Array], vectors: Sequence[Array], places: Array | None = None
    ) -> Array:
        """Σ factors[i][places] vectors[i], entry by entry, as a new array. All have one dtype."""
        if places is not None:
            factors = [self.xp.take(factor, places) for factor in factors]
        total = factors[0] * vectors[0]
        for factor, vector in zip(factors[1:], vectors[1:], strict=True):
            total = total + factor * vector
        return total

    def sampled_products(
        self, rows: Array, columns: Array, left: Sequence[Array], right: Sequence[Array]
    ) -> Array:
        """The entries (rows, columns) of Σ left[k] right[k]ᴴ."""
        xp = self.xp
        pairs = zip(left, right, strict=True)
        terms = (xp.take(x, rows) * xp.take(xp.conj(y), columns) for x, y in pairs)
        return functools.reduce(operator.add, terms)

    # Compound operations

    def orthogonalise(
        self, block: Block, start: int, stop: int, inverse: Array, out: Array
    ) -> tuple[Array, Array]:
        """Take from the last of rows `start:stop` its part in the others: see `gram_schmidt`."""
        dots = self.team.sum(self.local_gram(block, start, stop))
        inverse, record = self.gram_schmidt(dots, inverse, out)
        row = block[stop - 1]
        new = self.accumulate(block, start, record[: stop - start], row)
        if new is not row:
            block[stop - 1] = new
        return inverse, record

    def project_out(self, block: Block, count: int, x: Array) -> tuple[np.ndarray, float]:
        """Set row `count` to the unit vector along what the rows before it leave of `x`.

        Those are orthonormal, and `x` is none of the rows. The results are on the host: their inner
        products with `x`, and the length of what was left.
        """
        overlaps = self.team.sum(self.local_projections(block, count, x))
        x = x - self.accumulate(block, 0, overlaps)
        length = self.norm(x)
        block[count] = self.divide(x, length) if 0 < length < math.inf else x
        found = self.to_host(overlaps)
        return found.astype(np.promote_types(found.dtype, float)), length

    def recur_through(
        self, operator: Operator, current: Array, previous: Array, terms: Terms
    ) -> tuple[Array, Array]:
        """The last two vectors of the recurrence, latest first. Both given may be reused."""
        for k in range(len(terms.gammas)):
            current, previous = operator.recur(current, previous, terms.at(k)), current
        return current, previous

    def window(self, capacity: int, dtype: np.dtype) -> Window:
        """What orthogonalises the rows of a Krylov basis, one after another."""
        return Window(self, capacity, dtype)

    def summation(self, operator: Operator, first: Array, terms: Terms) -> Summation:
        """A recurrence with these terms, set up for many vectors."""
        return Summation(operator, first, terms)

    def add_deflated(
        self, base: Array, increments: Sequence[Array], dual: Array, direction: Array
    ) -> Array:
        """base + z − (dual · z) direction, where z is the sum of the increments. All are real."""
        along = float(self.dots([(dual, x) for x in increments]).sum())
        return self.combine([1.0, *[1.0] * len(increments), -along], [base, *increments, direction])

    def norms_and_largest(self, vectors: Sequence[Array], x: Array) -> tuple[list[float], float]:
        return self.norms(vectors), self.largest(x)

    # Named kernels

    def kernel(self, name: str) -> Callable[..., Any]:
        """This backend's kernel of that name, or else the portable one."""
        if name in self.kernels:
            found = self.kernels[name]
            return pkgutil.resolve_name(found) if isinstance(found, str) else found
        return portable_kernel(name)

    def stencil(self, tiles: Any, dtype: DTypeLike) -> Any:
        """How release 0.1 named one kernel. An override still takes the place of `kernels`."""
        return self.kernel("shallow_water.stencil")(self, tiles, dtype)

    # Written once, in terms of the above

    def native(self, dtype: DTypeLike) -> Any:
        return getattr(self.xp, np.dtype(dtype).name)

    def dtype_of(self, x: Array) -> np.dtype:
        if isinstance(x.dtype, np.dtype):
            return x.dtype
        for name in _DTYPES:
            if hasattr(self.xp, name) and x.dtype == getattr(self.xp, name):
                return np.dtype(name)
        raise InputTypeError(f"arrays of dtype {x.dtype} are not supported; use float64")

    def zeros(self, size: int, dtype: DTypeLike) -> Array:
        return self.xp.zeros(size, dtype=self.native(dtype), device=self.device)

    def copy(self, x: Array) -> Array:
        return self.xp.asarray(x, copy=True)

    def dots(self, pairs: Sequence[tuple[Array, Array]]) -> np.ndarray:
        """Whole inner products on the host, for one reduction and one synchronisation."""
        return self.to_host(self.team.sum(self.local_dots(pairs)))

    def largest(self, x: Array) -> float:
        """The greatest magnitude in `x` over all processes; NaN if there is one."""
        local = float(self.to_host(self.xp.max(self.xp.abs(x)))) if 0 not in x.shape else 0.0
        return float(np.max(self.team.everyone(local)))

    def norms(self, vectors: Sequence[Array]) -> list[float]:
        """2-norms, safe from overflow and underflow of the squares."""
        squares = self.dots([(x, x) for x in vectors]).real
        return [self._root(x, s) for x, s in zip(vectors, squares.tolist(), strict=True)]

    def norm(self, x: Array) -> float:
        return self.norms([x])[0]

    def _root(self, x: Array, square: float) -> float:
        safe = least_safe_square(self.dtype_of(x)) < square < math.inf
        return math.sqrt(square) if safe else self._rescaled_norm(x)

    def _rescaled_norm(self, x: Array) -> float:
        largest = self.largest(x)
        if largest == 0 or not math.isfinite(largest):
            return largest
        unit = self.divide(x, largest)
        return largest * math.sqrt(self.dots([(unit, unit)]).real[0])

    def divide(self, x: Array, divisor: float) -> Array:
        """x / divisor as a new array, even where the dtype cannot hold 1 / divisor."""
        if 1e-30 < divisor < 1e30:
            return self.combine([1 / divisor], [x])
        half = 1 / math.sqrt(divisor)
        return self.combine([half], [self.combine([half], [x])])
