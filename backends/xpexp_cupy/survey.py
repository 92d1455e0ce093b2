"""What one pass over a CSR matrix on the GPU finds out, and the layout that follows from it."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from xpexp.backend import Array
from xpexp.backend.operator import Box

from .launch import Module, Words, blocks_for, unrecorded

if TYPE_CHECKING:
    from .backend import CupyBackend

#: A matrix is kept by diagonals if they are this few, at least half full, and this long.
MOST_DIAGONALS = 32
LEAST_DIAGONAL = 256
#: A row is long, and is shared out in pieces, if it has more entries than this many average rows,
#: and than the second figure.
LONG_ROW = 3
_SHORT_ROW = 8
#: The entries that a warp sums, which is four for each thread.
_PIECE = 128
_SURVEY_BLOCKS = 256


class Survey(NamedTuple):
    """The discs, and the count of diagonals, leave out the long rows."""

    longest_row: float
    #: It is infinite if they are too many.
    diagonals: float
    #: That of the largest of Gershgorin's discs, and the box round them all, measured outwards.
    radius: float
    left: float
    right: float
    bottom: float
    top: float
    #: Of the magnitudes of the entries.
    largest: float
    total: float

    @property
    def box(self) -> Box:
        return Box(-self.left, self.right, -self.bottom, self.top)


class Layout(NamedTuple):
    #: If the matrix is kept by diagonals, their offsets.
    offsets: Array | None
    #: For each launch that sums the long rows, a (start, stop, target) for each piece.
    pieces: list[Array]

    def totals(self, rows: int) -> int:
        """The sums that are held: one for each row, and one for each piece."""
        return rows + sum(table.shape[0] for table in self.pieces)


class Pattern:
    """Where the entries are. Matrices that differ only in their values share one."""

    def __init__(self, backend: CupyBackend, matrix: Any) -> None:
        self._backend = backend
        self.rows = matrix.shape[0]
        self.starts: Any = backend.asarray(matrix.indptr, np.int32)
        self.columns: Any = backend.asarray(matrix.indices, np.int32)
        average = self.columns.size / max(self.rows, 1)
        #: A row has 2^shift threads, each with two to four entries of an average one.
        self.shift = min(max(int(average).bit_length() - 2, 0), 5)
        self.limit = max(int(LONG_ROW * average), _SHORT_ROW)
        may_be_banded = matrix.shape[1] == self.rows >= LEAST_DIAGONAL and average <= MOST_DIAGONALS
        self._most_diagonals = 2 * average if may_be_banded else 0
        #: None until the first survey.
        self.layout: Layout | None = None

    def kernels(self, values: Array) -> Module:
        constants = {"MOST_DIAGONALS": MOST_DIAGONALS}
        return self._backend.module("kernels/survey", values.dtype, constants)

    def with_values(self, values: Array) -> Words:
        """The kernels' struct `Csr`."""
        return Words(self.rows, self.columns.size, self.starts, self.columns, values)

    def survey(self, values: Array) -> Survey:
        """It waits for the device once, unless it is the first and finds long rows."""
        backend = self._backend
        kernels = self.kernels(values)
        matrix = self.with_values(values)
        blocks = min(max(blocks_for(self.rows), 1), _SURVEY_BLOCKS)
        offsets = None
        with backend.working(), unrecorded():
            if self.layout is None and self._most_diagonals:
                offsets = backend.empty(MOST_DIAGONALS + 1, np.int32)
                kernels.launch("sample_offsets", 1, matrix, offsets)
            partial = backend.empty((len(Survey._fields), blocks), float)
            kernels.launch("survey", blocks, matrix, self.limit, offsets, partial)
            *greatest, totals = backend.to_host(partial)
            found = Survey._make([*np.max(greatest, axis=1).tolist(), float(totals.sum())])
            if self.layout is None:
                self.layout = self._layout(found, offsets)
        return found

    def _layout(self, survey: Survey, offsets: Any) -> Layout:
        if survey.longest_row > self.limit:
            pieces = self._pieces()
            self._backend.synchronize()  # another stream may be the next to read them
            return Layout(None, pieces)
        is_banded = 0 < survey.diagonals <= self._most_diagonals
        return Layout(offsets[: int(survey.diagonals)] if is_banded else None, [])

    def _pieces(self) -> list[Array]:
        """Cut each long row into pieces, then the sums of its pieces, until one sum is left."""
        xp = self._backend.cupy
        rows = xp.flatnonzero(self.starts[1:] - self.starts[:-1] > self.limit)
        starts = self.starts[rows].astype(np.int64)
        stops = self.starts[rows + 1].astype(np.int64)
        free = self.rows
        tables = []
        while rows.size:
            counts = (stops - starts + (_PIECE - 1)) // _PIECE
            ends = xp.cumsum(counts)
            firsts = ends - counts
            numbers = xp.arange(int(ends[-1]))
            owners = xp.searchsorted(ends, numbers, side="right")
            begins = starts[owners] + (numbers - firsts[owners]) * _PIECE
            is_whole = counts == 1
            targets = xp.where(is_whole[owners], rows[owners], numbers + free)
            limits = xp.minimum(begins + _PIECE, stops[owners])
            tables.append(xp.stack([begins, limits, targets], axis=1))
            unfinished = xp.flatnonzero(~is_whole)
            rows = rows[unfinished]
            starts = firsts[unfinished] + free
            stops = ends[unfinished] + free
            free += numbers.size
        return tables
