"""The forms that a caller's inputs take, and the check that a call has left them as they were."""

import numpy as np
import scipy.sparse


def _arrays(x):
    if isinstance(x, np.ndarray):
        return [x]
    if scipy.sparse.issparse(x):
        names = "data", "indices", "indptr", "row", "col", "offsets"
        return [getattr(x, name) for name in names if hasattr(x, name)]
    if isinstance(x, list | tuple):
        return [array for entry in x for array in _arrays(entry)]
    return _arrays(x.d) if hasattr(x, "d") else []


class Inputs:
    """Gives each input a form at random, and remembers its bytes."""

    def __init__(self, seed):
        self.rng = np.random.default_rng([9, seed])
        self._kept = []

    def keep(self, x):
        read_only = self.rng.random() < 0.3
        for array in _arrays(x):
            array.flags.writeable = array.flags.writeable and not read_only
        self._kept.append((x, self._bytes(x)))
        return x

    @staticmethod
    def _bytes(x):
        return [array.tobytes() for array in _arrays(x)]

    def check(self):
        assert all(self._bytes(x) == before for x, before in self._kept), "an input has changed"

    def vector(self, v):
        strided = self.rng.random() < 0.3
        return self.keep(np.repeat(v, 2, axis=0)[::2] if strided else v.copy())

    def matrix(self, A):
        if isinstance(A, np.ndarray):
            return self.keep(np.array(A, order=self.rng.choice(["C", "F"])))
        form = self.rng.choice(["csr", "unsorted", "repeated", "csc", "coo"])
        if form in ("unsorted", "repeated"):
            return self.keep(self._scrambled(A, repeats=form == "repeated"))
        return self.keep(A.asformat(form, copy=True))

    def _scrambled(self, A, repeats):
        entries = A.tocoo()
        values, rows, columns = entries.data, entries.row, entries.col
        if repeats:
            values, rows, columns = (np.tile(x, 2) for x in (values / 2, rows, columns))
        order = np.lexsort((self.rng.random(len(rows)), rows))
        starts = np.searchsorted(rows[order], np.arange(A.shape[0] + 1))
        return scipy.sparse.csr_array((values[order], columns[order], starts), A.shape)

    def on_one_pattern(self, A, diagonal):
        """A and a diagonal matrix, which share their unsorted index arrays."""
        pattern = self._scrambled(abs(A) + scipy.sparse.eye_array(A.shape[0]), repeats=False)
        rows = np.repeat(np.arange(A.shape[0]), np.diff(pattern.indptr))
        values = A.tocsr()[rows, pattern.indices], diagonal[rows] * (rows == pattern.indices)
        shared = pattern.indices, pattern.indptr
        return [self.keep(scipy.sparse.csr_array((x, *shared), A.shape)) for x in values]

    def refilling(self, function, buffer=None):
        """`function`, which may return one array again and again, and spoil its last argument."""
        if self.rng.random() < 0.5:
            return function
        buffer = [] if buffer is None else buffer

        def refilled(*arguments):
            value = np.asarray(function(*arguments))
            if not buffer or (buffer[0].dtype, buffer[0].shape) != (value.dtype, value.shape):
                buffer[:] = [value.copy()]
            buffer[0][...] = value
            if isinstance(arguments[-1], np.ndarray):
                arguments[-1][...] = np.nan
            return buffer[0]

        return refilled
