"""The members of a sweep as one system, for the pieces and the series of `xpexp.ode.piecewise`.

Its matrix is block diagonal, so every bound there holds for each member if the norm of a vector is
the largest of its members' norms. Each member is first scaled to its own tolerance.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..backend import Array, Backend, Block
from ..backend.blocks import stacked
from ..backend.contract import precision
from ..linalg.operators import Stacked
from ..linalg.sums import with_real_values
from ..ode.systems.driven import Lengths, Recurrence
from .generator import Generator
from .stacks import norms


class NoLongerShared(Exception):
    """A coefficient that was one number at the probes has given one for each member."""


class _Term(NamedTuple):
    apply: Callable[[Array], Array]
    #: What has been taken out of the matrices, so that their entries are real.
    phase: complex
    #: Its place in a row of coefficients: one column, or one for each member.
    columns: slice
    #: For each column, a bound on the 2-norm of the matrices that it multiplies.
    norms: np.ndarray


class JointSystem:
    """A `Drive` and a `Flow`. Its states are flat, and are in the units of `start_from`."""

    name = "a coefficient"
    #: The knots of a `Sampled` are among the call's breaks.
    knots = np.empty(0)

    def __init__(
        self,
        backend: Backend,
        generator: Generator,
        span: float,
        close_looks: np.ndarray,
        shape: tuple[int, ...],
        rtol: float,
        atol: float,
    ) -> None:
        self.backend = backend
        self.dtype = generator.dtype
        self.eps = precision(self.dtype)
        self.span = span
        self.rtol = rtol
        # A member's own atol is part of its unit, and of its length.
        self.atol = 0.0
        self.least_size = 0.0
        self._negligible = atol / rtol
        self._floors: Array | float = 0.0

        self._generator = generator
        self._shape = shape
        self._members = shape[0]
        self._terms: list[_Term] = []
        for j, term in enumerate(generator.terms):
            first = self._terms[-1].columns.stop if self._terms else 0
            width = 1
            if term.function is not None:
                width = generator.term_values(j, generator.probes).shape[1]
            assert term.matrices is not None
            self._terms.append(self._term(term.matrices, slice(first, first + width)))
        self._owners = backend.asarray(np.repeat(np.arange(self._members), math.prod(shape[1:])))

        self.calls_functions = any(term.function is not None for term in generator.terms)
        self.scan = generator.scan
        self.close_looks = close_looks

    def _term(self, matrices: Array, columns: slice) -> _Term:
        import scipy.sparse

        backend = self.backend
        blocks = backend.to_host(matrices)
        sizes = abs(blocks).astype(float)
        bounds = np.sqrt(sizes.sum(axis=1).max(axis=1)) * np.sqrt(sizes.sum(axis=2).max(axis=1))
        if columns.stop - columns.start == 1:
            bounds = bounds.max(keepdims=True)
        if len(blocks) == 1:
            return _Term(self._shared_product(matrices[0, ...]), 1.0, columns, bounds)
        places = np.arange(self._members + 1)
        matrix = scipy.sparse.bsr_array((blocks, places[:-1], places)).tocsr()
        matrix.eliminate_zeros()
        operator, phase = with_real_values(backend.sparse(matrix, self.dtype))
        if self._shape[2] > 1:
            operator = Stacked(operator, self._shape[2])
        return _Term(operator.apply, phase, columns, bounds)

    def _shared_product(self, matrix: Array) -> Callable[[Array], Array]:
        """One matrix product, in which each column of each member is a row."""
        xp = self.backend.xp
        members, size, columns = self._shape
        transposed = self.backend.asarray(matrix.T)

        def apply(x: Array) -> Array:
            if columns == 1:
                return xp.reshape(xp.reshape(x, (members, size)) @ transposed, (-1,))
            rows = xp.reshape(xp.permute_dims(xp.reshape(x, self._shape), (0, 2, 1)), (-1, size))
            products = xp.reshape(rows @ transposed, (members, columns, size))
            return xp.reshape(xp.permute_dims(products, (0, 2, 1)), (-1,))

        return apply

    def start_from(self, y: Array) -> Array:
        """Take each member's tolerance over `rtol` as its unit for a step, and return those."""
        xp = self.backend.xp
        units = norms(self.backend, xp.reshape(y, (self._members, -1))) + self._negligible
        self._floors = self._negligible / units
        return units

    def coefficients(self, times: np.ndarray) -> np.ndarray:
        kind = complex if self.dtype.kind == "c" else float
        table = np.ones((len(times), self._terms[-1].columns.stop), kind)
        for term, values in zip(self._terms, self._generator.values(times.tolist()), strict=True):
            if values is None:
                continue
            if values.shape[1] > table[:, term.columns].shape[1]:
                raise NoLongerShared
            table[:, term.columns] = self.backend.to_host(values)[:, :, 0, 0]
        return table

    def sampled_powers(self, starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """It is asked only where no term has a function, so every coefficient is 1."""
        return np.ones((len(starts), 1, len(self._terms)))

    def sizes(self, coefficients: np.ndarray) -> np.ndarray:
        sizes = abs(coefficients)
        bounds = [(sizes[..., term.columns] * term.norms).max(axis=-1) for term in self._terms]
        return np.sum(bounds, axis=0)

    def recurrence(self, powers: np.ndarray) -> Recurrence:
        """Σ_m B_m y_{k−m} = Σ_j A_j Σ_m powers[m, j] y_{k−m}, so each A_j is applied once."""
        backend = self.backend
        sums = [self._weighted_sum(powers[:, term.columns]) for term in self._terms]

        def following(terms: Block, k: int) -> Array:
            factors = [term.phase / k for term in self._terms]
            pairs = zip(self._terms, sums, strict=True)
            return backend.combine(factors, [term.apply(of(terms, k)) for term, of in pairs])

        return following

    def _weighted_sum(self, powers: np.ndarray) -> Recurrence:
        """Σ_m powers[m] y_{k−1−m}, where a row of powers is one number or one for each member."""
        backend = self.backend
        count = int(np.flatnonzero(powers.any(axis=1)).max(initial=0)) + 1
        oldest_first = backend.asarray(powers[count - 1 :: -1], self.dtype)
        if powers.shape[1] == 1:
            weights = oldest_first[:, 0]
            return lambda terms, k: backend.accumulate(
                terms, max(k - count, 0), weights[max(count - k, 0) :]
            )
        rows = [oldest_first[m, :] for m in range(count)]
        return lambda terms, k: backend.product_sum(
            rows[-k:], [terms[i] for i in range(max(k - count, 0), k)], self._owners
        )

    def lengths(self, terms: Block, total: Array) -> Lengths:
        """Those of the longest member of each term, and of the shortest of the sum."""
        backend = self.backend
        xp = backend.xp
        found = xp.min(self._each(total[None, :])[0, :] + self._floors)[None]
        if len(terms):
            found = xp.concat([xp.max(self._each(stacked(backend, terms)), axis=1), found])
        *of_terms, of_total = backend.to_host(found).tolist()
        return Lengths(of_terms, of_total)

    def _each(self, rows: Array) -> Array:
        """The norm of each member in each row. In these units no square is out of range."""
        xp = self.backend.xp
        sizes = xp.reshape(xp.abs(rows), (rows.shape[0], self._members, -1))
        ones = xp.ones_like(sizes[0, 0, :])
        squares = xp.reshape(sizes * sizes, (-1, sizes.shape[2])) @ ones
        return xp.reshape(xp.sqrt(squares), sizes.shape[:2])
