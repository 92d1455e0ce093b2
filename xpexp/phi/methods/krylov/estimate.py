"""The small problem in a Krylov basis: how far the basis reaches, and with what error.

Everything here is for a starting vector of unit length.
"""

import math
from typing import NamedTuple

import numpy as np

from ....errors import ConvergenceError
from ....linalg.arnoldi import Projection
from ....linalg.host import one_thread
from ....linalg.phi_dense import expm
from ....linalg.phi_scalar import phi_table
from ...march import TRUNCATION_FRACTION
from .modes import Modes, modes_of

#: The equal parts of a substep, over each of which the defect is integrated.
PARTS = 16
#: Growth by this factor beyond that of the eigenvalues casts doubt on the error estimate.
_TRANSIENT_GROWTH = 3.0
#: The modes are used where their rounding is below this fraction of the tolerance. A dense
#: exponential keeps the digits of a tiny defect, and of a result that has decayed.
_MODAL_ROUNDING = 0.01


class Limits(NamedTuple):
    """What a substep must keep to. The tolerances are for each unit of s."""

    atol: float
    #: Relative to the length of the coordinates.
    rtol: float
    eps: float
    #: The coordinates' length stays between these, so that the dtype holds the result.
    shortest: float
    longest: float
    #: Another number of them gives other rounding errors.
    parts: int = PARTS


class Reach(NamedTuple):
    """A substep that a basis can take. Its length `tau` is zero if there is none."""

    tau: float
    #: exp(τH) e₁.
    coordinates: np.ndarray
    #: The integral of the defect over each part, their sum, and that over what is allowed.
    defects: np.ndarray
    error: float
    ratio: float
    #: exp(H) over one part, or the modes of H.
    flow: np.ndarray | Modes


class _Path(NamedTuple):
    """Through the equal parts of a span."""

    #: The coordinates at the end of each, and the integral of the defect over it.
    coordinates: np.ndarray
    defects: np.ndarray
    flow: np.ndarray | Modes


class ErrorMade(NamedTuple):
    error: float
    #: Whether the flow grows by more than its eigenvalues explain. It may then grow more still
    #: outside the basis, where no estimate sees it.
    transient_growth: bool


def reach_within(projection: Projection, limits: Limits, span: float) -> Reach:
    """The longest run of equal parts of `span` that keeps within the limits."""
    path = _by_modes(projection, limits, span) or _by_exponential(projection, span, limits.parts)
    defects = np.maximum(path.defects, _by_samples(projection, path, span))
    errors = np.cumsum(defects)
    lengths = np.linalg.norm(path.coordinates, axis=1)
    taus = span * np.arange(1, limits.parts + 1) / limits.parts
    allowed = np.maximum(limits.atol + limits.rtol * lengths, 0.01 * limits.eps * lengths)
    ratios = errors / (TRUNCATION_FRACTION * taus * allowed + 1e-300)
    passing = np.flatnonzero(
        (ratios <= 1) & (lengths >= limits.shortest) & (lengths < limits.longest)
    )
    if not passing.size:
        start = np.eye(1, projection.size)[0]
        return Reach(0.0, start, defects[:0], 0.0, math.inf, path.flow)
    k = int(passing[-1])
    tau = span if k == limits.parts - 1 else float(taus[k])
    defects = defects[: k + 1]
    return Reach(tau, path.coordinates[k], defects, float(errors[k]), float(ratios[k]), path.flow)


def _by_samples(projection: Projection, path: _Path, span: float) -> np.ndarray:
    """The integral of the defect's modulus over each part, if that is exponential between its ends.

    Where the spectrum lies about a high frequency, the defect's own integral cancels. The error
    does not, since the flow that carries it turns at that frequency too.
    """
    ends = abs(projection.residual * path.coordinates[:, -1]) + 1e-300
    starts = np.append(1e-300, ends[:-1])
    exponents = np.maximum(abs(np.log(ends) - np.log(starts)), 1e-8)
    return span / len(ends) * np.maximum(starts, ends) * -np.expm1(-exponents) / exponents


def _by_exponential(projection: Projection, span: float, parts: int) -> _Path:
    """A row h e_mᵀ below H makes the exponential integrate the defect too."""
    size = projection.size
    bordered = np.zeros((size + 1, size + 1), projection.matrix.dtype)
    bordered[:size, :size] = projection.matrix
    bordered[size, size - 1] = projection.residual
    step = expm(span / parts * bordered)[:, :size]
    path = np.zeros((parts + 1, size + 1), step.dtype)
    path[0, 0] = 1
    for k in range(parts):
        path[k + 1] = step @ path[k, :size]
    return _Path(path[1:, :size], np.abs(path[1:, size]), step[:size])


def _by_modes(projection: Projection, limits: Limits, span: float) -> _Path | None:
    """Over a part of length d, the defect integrates to h e_mᵀ d φ₁(dH) times the coordinates."""
    modes = modes_of(projection)
    if modes is None:
        return None
    part = span / limits.parts
    amplitudes = (
        np.exp(part * np.arange(limits.parts + 1)[:, None] * modes.rates) * modes.vectors[0]
    )
    shortest = np.linalg.norm(amplitudes[1:], axis=1).min()
    allowed = span * (limits.atol + limits.rtol * shortest)
    if not modes.rounding(span) < _MODAL_ROUNDING * allowed:
        return None
    weights = projection.residual * part * phi_table(part * modes.rates, 1)[1] * modes.vectors[-1]
    with one_thread(projection.size):
        coordinates = amplitudes[1:] @ modes.vectors.T
    if projection.matrix.dtype.kind != "c":
        coordinates = coordinates.real
    return _Path(coordinates, np.abs(amplitudes[:-1] @ weights), modes)


def furthest_reach(projection: Projection, limits: Limits, span: float) -> Reach:
    """Shorten `span` until the basis reaches over half of it, so that the parts resolve it."""
    while span > 1e-300:
        reach = reach_within(projection, limits, span)
        if reach.tau >= span / 2:
            return reach
        span = reach.tau + span / limits.parts
    raise ConvergenceError(
        "the Krylov substep has shrunk to nothing; loosen the tolerance, or allow more memory"
    )


def error_made(projection: Projection, reach: Reach, eps: float, atol: float) -> ErrorMade:
    """The defects, as amplified by the rest of the substep, and rounding."""
    parts = len(reach.defects)
    if isinstance(reach.flow, Modes):
        modes = reach.flow
        amplification = modes.amplification(reach.tau)
        truncation = _amplified(reach.defects, amplification)
        of_vectors = eps * amplification * (2 + reach.tau * float(abs(modes.rates).max()))
        return ErrorMade(truncation + of_vectors + modes.rounding(reach.tau), False)
    with one_thread(projection.size):
        amplification = max(_norm(np.linalg.matrix_power(reach.flow, parts)), 1.0)
        hump = max(amplification, _norm(reach.flow))
        transient_growth = False
        if hump > _TRANSIENT_GROWTH:
            radius = float(abs(np.linalg.eigvals(reach.flow)).max())
            transient_growth = hump > _TRANSIENT_GROWTH * max(radius, 1) ** parts
    truncation = _amplified(reach.defects, amplification)
    matrix = reach.tau * projection.matrix
    # ‖exp(H + δ) − exp(H)‖ ≤ ‖δ‖ max ‖exp(sH)‖², to first order. It is cheap, but often far out.
    rounding = eps * amplification**2 * (2 + float(abs(matrix).sum(axis=0).max()))
    if not rounding < 0.01 * atol:
        rounding = _measured_rounding(matrix, reach.coordinates, eps)
    return ErrorMade(truncation + rounding, transient_growth)


def _amplified(defects: np.ndarray, amplification: float) -> float:
    """Their sum at the end of a substep, over the whole of which an error grows by that factor."""
    parts = len(defects)
    still_to_go = np.linspace(1 - 0.5 / parts, 0.5 / parts, parts)
    return float(defects @ amplification**still_to_go)


def growth_rate(projection: Projection, may_decay: bool) -> float:
    """The rate at which an earlier error is taken to grow."""
    modes = modes_of(projection)
    if modes is None:
        with one_thread(projection.size):
            values, vectors = np.linalg.eig(projection.matrix)
    else:
        values, vectors, _ = modes
    # A Ritz value shows growth only by as much as it exceeds its residual.
    certain = (values.real - np.abs(projection.residual * vectors[-1])).max()
    slowest = min(values.real.max(), 0.0) if may_decay else 0.0
    return float(max(certain, slowest))


def _measured_rounding(matrix: np.ndarray, coordinates: np.ndarray, eps: float) -> float:
    """What a perturbation of rounding's size, to the matrix and to e₁, does to the coordinates.

    Trying one captures a non-normal operator's sensitivity, which no norm or eigenvalue shows.
    """
    size = len(matrix)
    perturbation = np.cos(np.arange(size * (size + 1.0)) ** 2).reshape(size + 1, size)
    perturbation *= eps / math.sqrt(size)
    perturbed = expm(matrix + np.abs(matrix).sum(axis=0) * perturbation[1:])
    change = perturbed[:, 0] + 2 * perturbed @ perturbation[0] - coordinates
    return 2 * float(np.linalg.norm(change))


def _norm(matrix: np.ndarray) -> float:
    """The 2-norm from below, by one power step from the longest row. Only a large one matters."""
    squares = (abs(matrix) ** 2).sum(axis=1)
    longest = int(squares.argmax())
    if not 0 < squares[longest] < math.inf:
        return math.sqrt(squares[longest])
    return float(np.linalg.norm(matrix @ (matrix[longest].conj() / math.sqrt(squares[longest]))))
