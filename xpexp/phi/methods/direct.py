"""Methods whose work does not grow with ‖tA‖: for diagonal and for small operators."""

import math

import numpy as np

from ...backend import Array
from ...backend.contract import scalar
from ...errors import InputError
from ..dense import expm, phi
from ..problem import Answer, Problem, non_finite_product

#: The most unknowns for which a dense exponential is attempted.
MAX_SIZE = 4000


def solve_diagonal(problem: Problem, diagonal: Array) -> Answer:
    backend, xp = problem.backend, problem.backend.xp
    values, errors = [], []
    for s in problem.fractions:
        z = backend.combine([s * problem.scale], [diagonal], problem.dtype)
        terms = []
        for order, vector in enumerate(problem.vectors):
            if vector is not None:
                # Where the vector is zero the exponential may overflow to no effect.
                factor = phi(xp.where(vector == 0, xp.zeros_like(z), z), order, xp)
                terms.append(s**order * factor * vector)
        values.append(backend.combine([1] * len(terms), terms))
        errors.append(problem.eps * sum(backend.norms(terms)))
    return Answer(values, errors, "direct")


def dense_matrix(problem: Problem) -> np.ndarray:
    """The operator's entries on the host, from one product a column if it does not store them."""
    operator, backend = problem.operator, problem.backend
    if operator.size > MAX_SIZE or backend.team.size > 1:
        raise InputError(
            f"method='direct' takes a diagonal matrix or at most {MAX_SIZE} unknowns on one "
            f"process, and this operator has {problem.total_size}; use method='auto'"
        )
    matrix = operator.host_matrix()
    if matrix is None:
        units = np.eye(operator.size, dtype=problem.dtype)
        columns = [problem.apply(backend.asarray(unit)) for unit in units]
        matrix = backend.to_host(backend.xp.stack(columns, axis=1))
    matrix = matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
    if not np.isfinite(matrix).all():
        raise non_finite_product()
    return matrix.astype(np.promote_types(problem.dtype, np.float64), copy=False)


def solve_dense(problem: Problem, matrix: np.ndarray, pieces: int = 1) -> Answer:
    """Exponentiate [[Z, W], [0, shift]] on the host, in double precision, in equal `pieces`."""
    backend, size, order = problem.backend, len(matrix), problem.order
    vectors = np.zeros((order + 1, size), matrix.dtype)
    for row, vector in zip(vectors, problem.vectors, strict=True):
        if vector is not None:
            row[:] = backend.to_host(vector)
    forcing = float(np.abs(vectors[1:]).max(initial=0)) or 1.0
    augmented = np.eye(size + order, k=-1, dtype=matrix.dtype)
    augmented[: size + 1] = 0
    augmented[:size, :size] = scalar(problem.scale) * matrix
    augmented[:size, size:] = vectors[1:].T / forcing
    start = np.concatenate([vectors[0], forcing * np.eye(1, order)[0]])
    norm = float(np.abs(augmented[:size, :size]).sum(axis=0).max())
    values, errors = [], []
    for s in problem.fractions:
        step = expm(s / pieces * augmented)
        y, bound = start, np.abs(start)
        for _ in range(pieces):
            y, bound = step @ y, np.abs(step) @ bound
        values.append(backend.asarray(y[:size], problem.dtype))
        # Each squaring doubles the relative error of whatever has not decayed.
        rounding = np.finfo(float).eps * (4 + 0.5 * s * norm)
        errors.append(float(rounding * math.sqrt(size) * bound[:size].max()))
    return Answer(values, errors, "direct")
