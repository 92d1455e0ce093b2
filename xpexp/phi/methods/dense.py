"""φ functions of a small operator, as a dense matrix on the host.

The φ sum is the top of exp(s [[Z, W], [0, shift]]) applied to one vector, where W holds v_1 to v_p
(Al-Mohy and Higham, SIAM J. Sci. Comput. 33, 2011, theorem 2.1).
"""

import math
from typing import NamedTuple

import numpy as np

from ...backend import Array
from ...backend.blocks import rows_of
from ...backend.contract import scalar
from ...linalg.arnoldi import non_finite_product
from ...linalg.host import one_thread
from ...linalg.hump import may_hide
from ...linalg.phi_dense import UNDERFLOW, graded_expm
from ...linalg.trajectory import equal_spacing, trajectory
from ..problem import MANY_OUTPUTS, Answer, Problem
from .dense_copy import DenseCopy, dense_copy


class _Augmented(NamedTuple):
    matrix: np.ndarray
    #: With a column for each column of the problem.
    start: np.ndarray


def _augmented(z: np.ndarray, vectors: np.ndarray) -> _Augmented:
    """`vectors` has the shape (p + 1, n, columns). W is scaled so as not to add to the norm."""
    _, size, columns = vectors.shape
    extra = (len(vectors) - 1) * columns
    forcing = float(np.abs(vectors[1:]).max(initial=0)) or 1.0
    matrix = np.eye(size + extra, k=-columns, dtype=z.dtype)
    matrix[: size + columns] = 0
    matrix[:size, :size] = z
    matrix[:size, size:] = vectors[1:].transpose(1, 0, 2).reshape(size, -1) / forcing
    return _Augmented(matrix, np.vstack([vectors[0], forcing * np.eye(extra, columns)]))


def rounding_of(norm: float | np.ndarray, entries: int) -> float | np.ndarray:
    """The 2-norm error over the largest entry of |exp(Z)| |y|, for the 1-norm of Z.

    Each squaring doubles the relative error of whatever has not decayed.
    """
    return math.ulp(1.0) * (4 + 0.5 * norm) * math.sqrt(entries)


def solve_dense(problem: Problem, pieces: int = 1) -> Answer:
    """Each time is reached in so many equal `pieces`, whose number changes the rounding errors."""
    backend = problem.backend
    dense = dense_copy(problem)
    if dense.is_rounded and pieces > 1:
        dense = DenseCopy(problem, 1 + 1 / pieces)
    scale = scalar(problem.scale)
    norm = abs(scale) * dense.norm
    size = len(dense.matrix)
    if problem.order:
        augmented = _augmented(scale * dense.matrix, _on_host(problem, size))
        start = augmented.start
    else:
        assert problem.vectors[0] is not None
        start = backend.to_host(problem.vectors[0]).reshape(size, -1)
    if len(problem.fractions) >= MANY_OUTPUTS:
        matrix = augmented.matrix if problem.order else scale * dense.matrix
        return _at_many_times(problem, _Augmented(matrix, start), size, pieces)

    answer = Answer([], [], "direct")
    least = math.inf
    for s in problem.fractions:
        with one_thread(size):
            if problem.order:
                flow = graded_expm(s / pieces * augmented.matrix)
            else:
                flow = dense.exponential(s / pieces * scale)
        y = start
        bound = abs(y)
        for _ in range(pieces):
            y = flow.dot(y)
            bound = (abs(flow) + UNDERFLOW).dot(bound)
        answer.values.append(backend.asarray(y[:size].ravel(), problem.dtype))
        answer.errors.append(
            float(rounding_of(s * norm, problem.operator.size) * bound[:size].max())
        )
        least = min(least, float(abs(y[:size]).max()))
    answer.doubtful = _is_doubtful(problem, start, least)
    return answer


def _is_doubtful(problem: Problem, start: np.ndarray, least: float) -> bool:
    """Whether a hump may take rounding past the tolerance of a value whose norm is `least`."""
    dense = dense_copy(problem)
    norm = abs(problem.scale) * dense.norm
    largest = float(abs(start).max())
    if dense.is_rounded and problem.eps * norm * largest > problem.tolerance(least):
        return True
    error = rounding_of(norm, start.size) * largest + UNDERFLOW
    return may_hide(dense.matrix, scalar(problem.scale), norm, problem.tolerance(least) / error)


def _on_host(problem: Problem, size: int) -> np.ndarray:
    """The vectors, shaped (p + 1, n, columns)."""
    shape = problem.order + 1, size, problem.operator.size // size
    vectors = np.zeros(shape, np.result_type(problem.dtype, float))
    for block, vector in zip(vectors, problem.vectors, strict=True):
        if vector is not None:
            block[:] = problem.backend.to_host(vector).reshape(size, -1)
    return vectors


def _at_many_times(problem: Problem, system: _Augmented, size: int, pieces: int) -> Answer:
    times = np.array(problem.fractions)
    norm = abs(problem.scale) * dense_copy(problem).norm
    if not math.isfinite(norm):
        raise non_finite_product()
    step = equal_spacing(times, 1.0)
    path = trajectory(system.matrix, system.start.T, times, step, pieces, top=size)
    values = path.states[:, :, :size].transpose(0, 2, 1).reshape(len(times), -1)
    sizes = abs(values)
    largest = sizes.max(axis=1)
    # Taking the times to be equally spaced moves each by about as much as rounding does.
    errors = rounding_of(2 * times * norm, values.shape[1]) * np.maximum(path.bounds, largest)
    sizes /= np.where(largest > 0, largest, 1)[:, None]
    norms = largest * np.sqrt(np.einsum("ij,ij->i", sizes, sizes))
    answer = Answer([], [], "direct", _is_doubtful(problem, system.start, float(norms.min())))
    rows = rows_of(problem.backend.asarray(values, problem.dtype))
    is_in_range = norms.max() < np.finfo(problem.dtype).max
    problem.deliver(answer, rows, errors.tolist(), norms.tolist() if is_in_range else ())
    return answer


class FixedExponential:
    """One product with exp(Z), on the device."""

    def __init__(self, problem: Problem) -> None:
        dense = dense_copy(problem)
        flow = dense.exponential(scalar(problem.scale))
        self._backend = problem.backend
        self._atol = problem.atol
        self._rtol = problem.rtol
        self._flow = problem.backend.asarray(flow, problem.dtype)
        # No entry of |exp(Z)| |v| exceeds ‖v‖ times the length of the longest row.
        longest = float(np.linalg.norm(flow, axis=1).max())
        rounding = rounding_of(abs(problem.scale) * dense.norm, len(flow))
        self._error_for_unit = longest * float(rounding + problem.eps * math.sqrt(len(flow)))
        self._error_for_unit += len(flow) * float(np.finfo(problem.dtype).tiny)
        if dense.is_rounded:
            self._error_for_unit += problem.eps * abs(problem.scale) * dense.norm * longest
        if may_hide(dense.matrix, scalar(problem.scale), abs(problem.scale) * dense.norm, 1.0):
            third = dense.exponential(scalar(problem.scale) / 3)
            self._error_for_unit += float(np.linalg.norm(third @ third @ third - flow))

    def __call__(self, v: Array) -> Array | None:
        y = self._flow @ v
        before, after = self._backend.norms([v, y])
        allowed = self._atol + self._rtol * after
        return y if self._error_for_unit * before <= allowed < math.inf else None
