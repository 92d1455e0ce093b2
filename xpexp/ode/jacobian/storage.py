"""A Jacobian from directional derivatives: as products, as a sparse matrix or as a dense one.

For n unknowns, a Jacobian costs

- as products, one derivative for each: few in a mild step, and without bound in a stiff one;
- as a dense matrix, n derivatives;
- as a sparse matrix, one for each colour and one for a check, once its pattern is known.

Products come first, and are counted. Each of the other forms is tried once the products have cost
as much as trying it does, so at any size the work is within a small factor of the best form's. A
pattern that is found here is a guess: an entry may have been zero by chance. So each matrix on it
is checked, and none is used that fails.
"""

import functools
import math
from typing import Protocol

import numpy as np

from ..._lazy import cached_property
from ...backend import Array, Backend, Operator
from ...linalg.operators import DenseOperator
from ...linalg.probes import probe_vector
from ..domain import DomainError
from .equation import Equation
from .sparsity import Colouring, Pattern, as_pattern, guess_diagonals, longest_row, scan_columns

#: A step takes about this many products at the least, so up to this size a matrix is cheaper.
SMALL_SIZE = 24
#: Up to this size, one call of a vectorized `fun` and the dense matrix's φ functions are cheaper.
_SMALL_IF_VECTORIZED = 128
#: The states of a matrix's differences are formed this many entries at a time. It is for speed, and
#: moves benchmarks/stiff.py.
_ENTRIES_AT_ONCE = 2**16
#: A dense matrix of more unknowns would take over 32 MB, and is never formed.
_LARGEST_DENSE = 2000
#: A guess at diagonals that fails its check is widened, until there have been this many.
_DIAGONAL_GUESSES = 3
#: All columns are scanned once the products number this many for each, and again whenever they
#: have grown by this factor. Scans that find nothing thus add a bounded fraction to the work.
_SCAN_RATIO = 4
#: A matrix may miss the change in a row by this many times √ε of the row's own entries, or this
#: many times the rounding in the row's value.
_CHECK_MARGIN = 10.0


class MatrixIsCheaper(Exception):
    """The products of one step have cost more than a matrix. The step starts again with one."""


class TooRough(Exception):
    """A matrix has failed its check, perhaps through its derivatives and not its pattern."""


class SmallMatrix(DenseOperator):
    """A NumPy matrix so small that the Python round a product would take longer than it does."""

    def apply(self, x: Array, out: Array | None = None) -> Array:
        return self.values.dot(x)


def dense_jacobian(backend: Backend, matrix: Array) -> DenseOperator:
    is_small = backend.xp is np and matrix.shape[0] <= SMALL_SIZE
    return (SmallMatrix if is_small else DenseOperator)(backend, matrix)


class Products(Operator):
    """A Jacobian that is only applied. A subclass calls `spend` for each product."""

    def __init__(self, equation: Equation, size: int) -> None:
        super().__init__(equation.backend, size, equation.dtype)
        self.equation = equation
        self.count = 0
        self.limit = math.inf

    def spend(self) -> None:
        if self.equation.in_trial:  # output neither changes the later steps nor starts one again
            self.count += 1
            if self.count > self.limit:
                raise MatrixIsCheaper


class Derivatives(Protocol):
    """Those of `fun` at one point."""

    #: Whether they have only half the digits.
    is_rough: bool

    @property
    def steps(self) -> Array:
        """How far to move each unknown."""

    def along(self, move: Array) -> Array:
        """J move, for a move whose entries are no longer than `steps`."""

    def along_rows(self, moves: Array) -> Array:
        """`along` each row."""

    def rounding(self) -> Array | float:
        """The rounding error in each entry of `along`."""

    def products(self) -> Products: ...


class Storage:
    """Chooses the form of each Jacobian of one run, from what the earlier ones cost."""

    def __init__(self, equation: Equation) -> None:
        self._equation = equation
        self._backend = equation.backend
        self._size = size = equation.total_size
        is_whole = self._backend.team.size == 1  # over MPI no rank could hold a matrix
        self.can_be_dense = is_whole and size <= _LARGEST_DENSE
        #: Whether products have been ruled out.
        small = _SMALL_IF_VECTORIZED if equation.is_vectorized else SMALL_SIZE
        self.needs_matrix = is_whole and size <= small

        #: The latest Jacobian, if it is not a matrix.
        self.products: Products | None = None
        self._most_products = 0
        self._total_products = 0
        self._next_scan = _SCAN_RATIO * size if is_whole else math.inf
        self._guesses_left = _DIAGONAL_GUESSES if is_whole and size > SMALL_SIZE else 0
        self._offsets: set[int] = set()

        self._colouring: Colouring | None = None
        #: Every entry that a dense matrix has had, or None once they are too many to colour.
        self._nonzero: np.ndarray | None = np.zeros((), bool)

    def jacobian(self, derivatives: Derivatives) -> Operator:
        if self.products is not None:
            self._count(self.products)
            self.products = None
        if self._colouring is None and self._total_products:
            self._colouring = self._search(derivatives)
        if self._colouring is not None:
            matrix = self._checked_matrix(derivatives, self._colouring)
            if matrix is not None:
                return matrix
            if derivatives.is_rough:
                raise TooRough
            self._colouring = None
        if self.needs_matrix:
            return self._dense_matrix(derivatives)
        self.products = derivatives.products()
        if self.can_be_dense:
            self.products.limit = self._size
        return self.products

    def _count(self, products: Products) -> None:
        self._total_products += products.count
        self._most_products = max(self._most_products, products.count)
        if products.count > products.limit:
            self.needs_matrix = True

    def _search(self, derivatives: Derivatives) -> Colouring | None:
        """Look for a pattern, if the products so far have paid for the search."""
        rows_of = functools.partial(self._rows_of, derivatives)
        is_scan_due = self._total_products > self._next_scan
        try:
            if self._guesses_left and (self._most_products > SMALL_SIZE or is_scan_due):
                guesses_left = self._guesses_left - 1
                self._guesses_left = 0
                colouring = self._coloured(guess_diagonals(rows_of, self._size, self._offsets))
                if colouring is not None:
                    self._guesses_left = guesses_left
                    return colouring
            if is_scan_due and not self.needs_matrix:
                self._next_scan = _SCAN_RATIO * self._total_products
                most_entries = self._size * self._most_colours
                return self._coloured(scan_columns(rows_of, self._size, most_entries))
        except DomainError:
            pass  # products can keep to a narrower domain than columns can
        return None

    def _rows_of(self, derivatives: Derivatives, column: int) -> np.ndarray:
        xp = self._backend.xp
        steps = derivatives.steps
        move = xp.where(self._indices == column, steps, xp.zeros_like(steps))
        return self._backend.to_host(xp.nonzero(derivatives.along(move) != 0)[0])

    @property
    def _most_colours(self) -> int:
        """A sparse matrix and its check must cost half a dense one, and no more than products."""
        most = self._size // 2 - 1
        return most if self.needs_matrix else min(most, self._most_products)

    def _coloured(self, pattern: Pattern | None) -> Colouring | None:
        if pattern is None or longest_row(pattern) > self._most_colours:
            return None
        colouring = Colouring(self._backend, pattern, self._equation.dtype)
        return colouring if colouring.count <= self._most_colours else None

    def _checked_matrix(self, derivatives: Derivatives, colouring: Colouring) -> Operator | None:
        """An entry off the pattern is lost or put in a wrong column. An uneven move shows it."""
        xp = self._backend.xp
        move = self._uneven * derivatives.steps
        try:
            changes = changes_by_colour(
                self._equation, derivatives, colouring.colours, colouring.count
            )
            expected = derivatives.along(move)
        except DomainError:
            return None
        matrix = colouring.matrix(changes, derivatives.steps)
        row_sizes = xp.sum(abs(changes), axis=0)
        error = math.sqrt(self._equation.eps) * row_sizes + _CHECK_MARGIN * derivatives.rounding()
        is_right = xp.all(abs(matrix.apply(move) - expected) <= _CHECK_MARGIN * error)
        if not self._backend.to_host(is_right):
            return None
        if self._size > SMALL_SIZE:
            return matrix
        # The φ functions of so small a matrix are dense, so they would only convert it.
        entries = xp.take(changes, colouring.colours, axis=0).T / derivatives.steps
        return dense_jacobian(
            self._backend, entries * self._backend.asarray(self._nonzero, self._equation.dtype)
        )

    def _dense_matrix(self, derivatives: Derivatives) -> Operator:
        changes = changes_by_colour(self._equation, derivatives, self._indices, self._size)
        matrix = changes.T / derivatives.steps
        if self._nonzero is not None:
            self._learn_pattern(self._nonzero | self._backend.to_host(matrix != 0))
        return dense_jacobian(self._backend, matrix)

    def _learn_pattern(self, nonzero: np.ndarray) -> None:
        """A pattern only grows, so one that has too many colours is not looked at again."""
        if max(nonzero.sum(axis=1).max(), 1) <= self._most_colours:
            self._colouring = self._coloured(as_pattern(nonzero))
        self._nonzero = None if self._colouring is None else nonzero

    @cached_property
    def _indices(self) -> Array:
        return self._backend.xp.arange(self._size, device=self._backend.device)

    @cached_property
    def _uneven(self) -> Array:
        if self._backend.costs.transfer:
            return 0.6 + 0.4 / 2048 * probe_vector(self._backend, self._size, self._equation.dtype)
        fractions = np.random.default_rng(0).uniform(0.2, 1, self._size)
        return self._backend.asarray(fractions, self._equation.dtype)


def changes_by_colour(
    equation: Equation, derivatives: Derivatives, colours: Array, count: int
) -> Array:
    """A row for each colour: the change in F when each unknown of that colour takes its step."""
    xp = equation.backend.xp
    steps = derivatives.steps
    zeros = xp.zeros_like(steps)
    height = max(_ENTRIES_AT_ONCE // steps.shape[0], 1)
    parts = []
    for first in range(0, count, height):
        own = xp.arange(first, min(first + height, count), device=equation.backend.device)
        parts.append(derivatives.along_rows(xp.where(colours == own[:, None], steps, zeros)))
    return parts[0] if len(parts) == 1 else xp.concat(parts)
