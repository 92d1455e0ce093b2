"""A(t) as a function that returns an operator."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from ...backend import Array, Backend, Operator
from ...linalg.convert import OperatorSource
from ...linalg.operators import DenseOperator
from ...linalg.sums import Combination, Sum, sum_of
from ...linalg.watched import Watch, Watched
from ...typing import OperatorLike
from .driven import NOISE, DrivenSystem, Looks, Recurrence, source_of

#: It is looked at this often over the span, if its operator is small and if it is large.
_SMALL_SCAN = 2000
_LARGE_SCAN = 250
_SMALL_SIZE = 100
#: Up to this many rows, the entries of a function A(t) are taken for its coefficients.
_ENTRYWISE_SIZE = 32


class FunctionOfTime(DrivenSystem[Operator]):
    """A sample is the operator that the caller's function returns."""

    name = "A(t)"

    def __init__(
        self, backend: Backend, A: Callable[[float], OperatorLike], y0: Array, times: list[float]
    ) -> None:
        sources = [source_of(backend, A(t), y0, "A(t)") for t in times]
        super().__init__(backend, y0, [source.dtype for source in sources])
        self._function = A
        self._is_stored = all(source.is_stored for source in sources)
        self.scan = _SMALL_SCAN if self.total_size <= _SMALL_SIZE * self._columns else _LARGE_SCAN
        is_small = self.shape[0] <= _ENTRYWISE_SIZE and backend.team.size == 1
        self.has_series = self._is_stored and is_small
        self._watch = Watch(lambda: self.nfev)
        #: A step's exponentials all combine the same samples.
        self._sum: Sum | None = None
        self._summed: list[Operator] = []

    def operators(self, times: Sequence[float]) -> Iterable[tuple[str, Operator]]:
        return () if self._is_stored else (("A(t)", self._at(t)) for t in times)

    def _at(self, t: float) -> Operator:
        if self.piece is not None:
            return self._from_coefficients(self.piece.at(t))
        self.nfev += 1
        return self._built(self._function(t))

    def _built(self, A: OperatorLike) -> Operator:
        source = OperatorSource(A, self.backend, self.shape[0], "A(t)")
        return source.build(self.dtype, check_finite=False)

    def coefficients(self, times: np.ndarray) -> np.ndarray:
        self.nfev += len(times)
        size = self.shape[0]
        table = np.empty((len(times), size, size), np.promote_types(self.dtype, float))
        kinds = "fc" if self.dtype.kind == "c" else "f"
        for k, t in enumerate(times.tolist()):
            A: Any = self._function(t)
            if not (type(A) is np.ndarray and A.shape == (size, size) and A.dtype.kind in kinds):
                A = self._entries(self._built(A))
            table[k] = A
        return table.reshape(len(times), -1)

    def _entries(self, operator: Operator) -> np.ndarray:
        matrix = operator.host_matrix()
        if matrix is None:
            identity = self.backend.asarray(np.eye(operator.size), self.dtype)
            return self.backend.to_host(operator.apply_block(identity))
        return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()

    def sizes(self, coefficients: np.ndarray) -> np.ndarray:
        """The larger of ‖B‖₁ and ‖B‖∞."""
        entries = abs(coefficients).reshape(*coefficients.shape[:-1], self.shape[0], -1)
        return np.maximum(entries.sum(axis=-1), entries.sum(axis=-2)).max(axis=-1)

    def recurrence(self, powers: np.ndarray) -> Recurrence:
        return self._dense_recurrence(powers)

    def _from_coefficients(self, coefficients: np.ndarray) -> Operator:
        matrix = coefficients.reshape(self.shape[0], -1)
        return DenseOperator(self.backend, self.backend.asarray(matrix, self.dtype))

    def _kept(self, t: float) -> Operator:
        operator = self._at(t)
        if operator.values is None:
            return Watched(operator, functools.partial(self._at, t), self._watch)
        return operator

    def _times(self, sample: Operator, y: Array) -> Array:
        self.work.spend()
        return self._stacked(sample).apply(y)

    def _combined(self, weights: np.ndarray, samples: list[Operator]) -> Combination:
        if self._sum is None or self._summed is not samples:
            self._sum = sum_of(samples)
            self._summed = samples
        return self._sum.combined(weights)

    def _missed(self, looks: Looks[Operator], states: list[Array]) -> list[Array]:
        backend = self.backend
        y = states[0] + 0.7 * states[1]  # what acts on either acts on this
        products = [self._times(sample, y) for sample in looks.known]
        mean = 0.0
        largest = 0.0
        worst = y
        each = zip(looks.rows.tolist(), looks.others, looks.shares.tolist(), strict=True)
        for row, other, share in each:
            miss = backend.combine([*row, -1], [*products, self._times(other, y)])
            size = backend.norm(miss)
            mean += share * size
            if not size <= largest:
                largest = size
                worst = miss
        if mean <= NOISE * max(backend.norms(products)):
            return []
        return [mean / largest * worst]
