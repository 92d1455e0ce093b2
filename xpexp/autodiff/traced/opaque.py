"""`phiv` on a stored matrix as a program of the host, with the rule that serves outside a trace.

Each `vmap` gives the operands a leading axis. Where only the vectors vary along one, its members
become columns of one block. Where only t does, they join one list of times. Along any other, the
members are solved in turn.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...backend import get_backend
from ...backend.autodiff import Differentiable, Entries, Layout, Tensor
from ...errors import ConvergenceError
from ...linalg.convert import working_dtype
from ...phi import Ellipse
from ...phi.call import PhiCall
from ...phi.evaluation import evaluate
from ..bridge import Tape
from ..operator import Stored
from ..phi_rule import ActionRule, Solved, by_series
from .backend import Traced
from .matrices import values_of

_Shape = tuple[int, ...]
#: Arrays by the places of the operands to which they belong.
_Arrays = dict[int, np.ndarray]
#: The places of the operands. The vectors follow them, and then any pattern.
_VALUES = 0
_TIMES = 1


class Options(NamedTuple):
    """Those of `phiv` that can go to the host."""

    rtol: float | None = None
    atol: float = 0.0
    method: str = "auto"
    hermitian: bool = False
    max_matvecs: int | None = None
    spectrum: Ellipse | None = None
    max_basis_bytes: float | None = None


def opaque_sums(
    backend: Traced,
    A: Entries | Tensor,
    vectors: Sequence[Tensor | None],
    t: Tensor,
    options: Options,
) -> Tensor:
    """The vectors all have one shape, (n,) or (n, k)."""
    xp = backend.xp
    given = [v for v in vectors if v is not None]
    dtype = working_dtype(*map(backend.dtype_of, [values_of(A), *given]))
    own = working_dtype(backend.dtype_of(t))
    if own.kind == "c":
        dtype = np.promote_types(dtype, np.complex64)
    dtype = backend.library.held_dtype(dtype)
    PhiCall(A, (), **options._asdict()).rtol_in(dtype)  # which raises if it is out of reach

    shape = tuple(given[0].shape)
    # A real matrix stays real, which halves its products with complex vectors.
    is_complex = backend.dtype_of(values_of(A)).kind == "c"
    operands = [
        backend.asarray(values_of(A), dtype if is_complex else np.finfo(dtype).dtype),
        xp.reshape(backend.asarray(t, own), (math.prod(t.shape),)),
        *(xp.reshape(backend.asarray(v, dtype), (shape[0], math.prod(shape[1:]))) for v in given),
    ]
    is_sparse = isinstance(A, Entries)
    if is_sparse:
        operands += [A.rows, A.columns]
    orders = tuple(order for order, v in enumerate(vectors) if v is not None)
    y = backend.tracing.opaque(HostAction(is_sparse, orders, dtype, options), operands)
    return xp.reshape(y, (*t.shape, *shape))


class _Host(Differentiable):
    """NumPy, in the place of a library."""

    def __init__(self) -> None:
        super().__init__(np, "cpu", "numpy")
        self.engine = get_backend("numpy")

    def inward(self, x: Any) -> Any:
        return x


class _HostTape(Tape):
    def __init__(self, tracked: Sequence[np.ndarray]) -> None:
        super().__init__(_Host())
        self._ids = {id(x) for x in tracked}

    def is_tracked(self, x: object) -> bool:
        return id(x) in self._ids


class _Folding(NamedTuple):
    """How the members along some leading axes become one call."""

    leading: _Shape
    as_times: _Shape = ()
    as_columns: _Shape = ()

    def _sizes(self, axes: _Shape) -> _Shape:
        """The leading shape, with 1 for the other axes."""
        return tuple(size if axis in axes else 1 for axis, size in enumerate(self.leading))

    def groups(self) -> list[tuple[slice, ...]]:
        joined = (*self.as_times, *self.as_columns)
        apart = self._sizes(tuple(set(range(len(self.leading))) - set(joined)))
        return [
            tuple(
                slice(None) if axis in joined else slice(k, k + 1) for axis, k in enumerate(index)
            )
            for index in np.ndindex(apart)
        ]

    def times(self, t: np.ndarray) -> np.ndarray:
        return np.broadcast_to(t, (*self._sizes(self.as_times), t.shape[-1])).flatten().squeeze()

    def columns(self, v: np.ndarray) -> np.ndarray:
        whole = np.broadcast_to(v, (*self._sizes(self.as_columns), *v.shape[-2:]))
        block = np.moveaxis(whole, -2, 0).reshape(v.shape[-2], -1)
        return np.array(block[:, 0] if block.shape[1] == 1 else block, order="C")

    def of_times(self, t: np.ndarray) -> np.ndarray:
        return t.reshape(*self._sizes(self.as_times), -1)

    def of_columns(self, block: np.ndarray) -> np.ndarray:
        return np.moveaxis(block.reshape(len(block), *self._sizes(self.as_columns), -1), 0, -2)

    def _order(self) -> list[int]:
        """The axes of a result (..., m, n, k), in the order in which one call has them."""
        depth = len(self.leading)
        others = [axis for axis in range(depth) if axis not in self.as_columns]
        return [*others, depth, depth + 1, *self.as_columns, depth + 2]

    def result(self, y: np.ndarray, own: _Shape) -> np.ndarray:
        shape = (*self._sizes((*self.as_times, *self.as_columns)), *own)
        order = self._order()
        return y.reshape([shape[axis] for axis in order]).transpose(np.argsort(order))

    def cotangent(self, w: np.ndarray) -> np.ndarray:
        shape = (*self._sizes((*self.as_times, *self.as_columns)), *w.shape[-3:])
        return np.broadcast_to(w, shape).transpose(self._order()).flatten()


def _part(x: np.ndarray, group: tuple[slice, ...]) -> np.ndarray:
    """A view of what belongs to the group. An axis of length 1 serves every member."""
    return x[tuple(s if size > 1 else slice(None) for s, size in zip(group, x.shape, strict=False))]


@dataclasses.dataclass(frozen=True)
class HostAction:
    """A `Program`. Its operands have the shapes (entries,) or (n, n), (m,), and (n, k) each."""

    is_sparse: bool
    #: Those of the φ functions that have a vector.
    orders: tuple[int, ...]
    dtype: np.dtype
    options: Options

    @property
    def _vectors(self) -> range:
        return range(_TIMES + 1, _TIMES + 1 + len(self.orders))

    def result(self, shapes: Sequence[_Shape]) -> Layout:
        *leading, count = shapes[_TIMES]
        depth = len(leading)
        # A length may be a compiler's symbol, which NumPy could not broadcast.
        sizes = [next((s[axis] for s in shapes if s[axis] != 1), 1) for axis in range(depth)]
        return Layout((*sizes, count, *shapes[_TIMES + 1][depth:]), self.dtype)

    def value(self, operands: Sequence[np.ndarray]) -> np.ndarray:
        y = np.zeros(*self.result([x.shape for x in operands]))

        def solve(folding: _Folding, group: tuple[slice, ...]) -> list[np.ndarray]:
            found = self._solved(self._folded(folding, group, dict(enumerate(operands))))
            return [folding.result(found, y.shape[-3:])]

        self._gather(solve, [y], y.shape[:-3], list(enumerate(operands)))
        return y

    def jvp(
        self, operands: Sequence[np.ndarray], moving: Sequence[int], tangents: Sequence[np.ndarray]
    ) -> np.ndarray:
        change = np.zeros(*self.result([x.shape for x in (*operands, *tangents)]))
        changes = dict(zip(moving, tangents, strict=True))

        def solve(folding: _Folding, group: tuple[slice, ...]) -> list[np.ndarray]:
            rule = self._solved(self._folded(folding, group, dict(enumerate(operands))), moving)
            found = rule.jvp(list(self._folded(folding, group, changes).values()))
            return [folding.result(found, change.shape[-3:])]

        self._gather(solve, [change], change.shape[:-3], [*enumerate(operands), *changes.items()])
        return change

    def vjp(
        self,
        operands: Sequence[np.ndarray],
        moving: Sequence[int],
        cotangent: np.ndarray,
        shapes: Sequence[_Shape],
    ) -> list[np.ndarray]:
        gradients = {k: np.zeros(s, operands[k].dtype) for k, s in zip(moving, shapes, strict=True)}
        leading = self.result([*(x.shape for x in operands), cotangent.shape, *shapes]).shape[:-3]

        def solve(folding: _Folding, group: tuple[slice, ...]) -> list[np.ndarray]:
            rule = self._solved(self._folded(folding, group, dict(enumerate(operands))), moving)
            found = rule.vjp(_finite(folding.cotangent(_part(cotangent, group))))
            unfolded: dict[int, Any] = {_VALUES: np.asarray, _TIMES: folding.of_times}
            pairs = zip(moving, found, strict=True)
            return [unfolded.get(k, folding.of_columns)(x) for k, x in pairs]

        totals = list(gradients.values())
        self._gather(solve, totals, leading, [*enumerate(operands), *gradients.items()])
        return totals

    def _gather(
        self,
        solve: Callable[[_Folding, tuple[slice, ...]], list[np.ndarray]],
        totals: list[np.ndarray],
        leading: _Shape,
        arrays: list[tuple[int, np.ndarray]],
    ) -> None:
        """Add each group's results to the totals. `arrays` show what varies along each axis."""
        if 0 in leading or not all(arrays[k][1].size for k in (_TIMES, _TIMES + 1)):
            return
        as_times = []
        as_columns = []
        for axis in range(len(leading)):
            varying = {k for k, x in arrays if x.shape[axis] > 1}
            if varying <= set(self._vectors):
                as_columns.append(axis)
            elif varying == {_TIMES}:
                as_times.append(axis)
        together = _Folding(leading, tuple(as_times), tuple(as_columns))
        alone = _Folding(leading)
        for folding in together, alone:
            # One member that misses must not take the others with it.
            is_last = len(folding.groups()) == math.prod(leading)
            if self._has_added(solve, totals, folding, is_last):
                return
            for total in totals:
                total[...] = 0

    def _has_added(
        self, solve: Callable[..., Any], totals: list[np.ndarray], folding: _Folding, is_last: bool
    ) -> bool:
        for group in folding.groups():
            try:
                found = solve(folding, group)
            except ConvergenceError:
                if not is_last:
                    return False
                found = [np.array(math.nan)] * len(totals)
            for total, x in zip(totals, found, strict=True):
                part = _part(total, group)
                x = x.reshape((1,) * (part.ndim - x.ndim) + x.shape)
                shared = tuple(axis for axis, size in enumerate(part.shape) if size == 1)
                part += x.sum(shared, keepdims=True)
        return True

    def _folded(self, folding: _Folding, group: tuple[slice, ...], arrays: _Arrays) -> _Arrays:
        """Copies, as one call takes them."""
        folded = {}
        for k, x in arrays.items():
            part = _finite(_part(x, group))
            if k == _TIMES:
                folded[k] = folding.times(part)
            elif k in self._vectors:
                folded[k] = folding.columns(part)
            else:
                folded[k] = np.array(part.reshape(part.shape[len(group) :]), order="C")
        return folded

    def _solved(self, operands: _Arrays, moving: Sequence[int] = ()) -> Any:
        """The value, or with `moving` its rule."""
        tape = _HostTape([operands[k] for k in moving])
        matrix: Any = operands[_VALUES]
        if self.is_sparse:
            *_, rows, columns = operands.values()
            size = len(operands[_TIMES + 1])
            matrix = Entries(matrix, rows, columns.astype(rows.dtype), (size, size))
        A = Stored(tape, matrix, "A")
        t = tape.hold(operands[_TIMES])
        given = {order: operands[k] for order, k in zip(self.orders, self._vectors, strict=True)}
        vectors = [tape.hold(given.get(order)) for order in range(max(self.orders) + 1)]
        plain = tuple(v.native for v in vectors)
        call = PhiCall(A.given(), plain, t.native, backend=tape.engine, **self.options._asdict())
        if not moving:
            return evaluate(call).y
        solved = by_series(call, A) or Solved(evaluate(call))
        return ActionRule(tape, call, A, vectors, t, *solved)


def _finite(x: np.ndarray) -> np.ndarray:
    if not np.isfinite(x).all():
        raise ConvergenceError("an operand is NaN or Inf")
    return x
