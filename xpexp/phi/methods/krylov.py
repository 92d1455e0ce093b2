"""Krylov projection of the augmented operator, in substeps.

The φ sum is the top of exp(s [[Z, W], [0, shift]]) applied to one vector, where W holds v_1 to v_p.
A basis with Z V = V H + h v e_mᵀ gives the approximation V exp(sH) e₁. Its error is what the flow
makes of the defect h v e_mᵀ exp(sH) e₁, so the integral of the defect's size estimates it for any
basis, orthogonal or not. That integral is known for every s at once, so the substep is chosen after
the basis is built and no product is thrown away.

The augmentation is that of Gaudreault, Rainwater and Tokman, J. Comput. Phys. 372 (2018), and the
estimate that of Jawecki, Auzinger and Koch, BIT 60 (2020).
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from ...backend import Array
from ...backend.contract import scalar
from ...errors import ConvergenceError
from ...linalg.phi_dense import expm, one_thread
from ..arnoldi import Arnoldi, Projection
from ..ellipse import forecast_degree
from ..method import Method
from ..problem import MAX_BASIS, Answer, Problem, overflow, taylor

#: Vectors that are fully orthogonalised before the operator is judged.
TRIAL_SIZE = 10
#: Points at which the defect is sampled in a substep.
SAMPLES = 16
#: The share of the tolerance that truncation may use.
SAFETY = 0.5
#: From this many unknowns on, orthogonalising a full basis of more than this many vectors costs
#: more than the longer substeps save.
_LARGE, _FULL_BASIS = 2000, 64
#: A short recurrence serves if the entries that it drops are below this share of their column.
_DROPPED_SHARE = 0.03
#: A short recurrence whose result is this much shorter than its coordinates has lost its rank.
_DEPENDENT = 1e-3
#: The reach grows with about the 5/3 power of the size. One extension is at most this factor.
_SIZE_POWER, _MOST_EXTENSION = 0.6, 1.8
#: A basis that reached the end within this share of its tolerance starts a fifth smaller next time.
_SPARE = 0.01
#: Coordinates this long may cancel, so the norm of the result has to be measured.
_CANCELLING = 100
#: Substeps between forecasts of the work that is left.
_FORECAST_EVERY = 32
#: Products assumed where nothing is known of the norm.
_UNKNOWN_PRODUCTS = 60
#: Transient growth by more than this factor casts doubt on the error estimate.
_HUMP = 3.0
#: Each further solution starts with this many vectors more, and its full basis has this many fewer.
_OTHER_SIZES = 3


def products_forecast(problem: Problem) -> float:
    """The degree for the spectrum, taken as diffusive if unknown, and a little for restarts."""
    if (known := problem.operator.spectrum) is not None:
        return _degree(known.astype(complex).tobytes(), problem.scale, problem.digits)
    if (norm := problem.norm) is None:
        return _UNKNOWN_PRODUCTS
    return forecast_degree(norm / 2, 0.0, problem.digits) + norm / 100


@functools.lru_cache(maxsize=16)
def _degree(spectrum: bytes, scale: complex, digits: float) -> float:
    z = scale * np.frombuffer(spectrum, complex)
    return float(forecast_degree(np.ptp(z.real) / 2, np.ptp(z.imag) / 2, digits))


class KrylovMethod(Method):
    name = "krylov"

    def forecast(self, problem: Problem) -> float:
        size = problem.total_size / problem.backend.team.size
        vector = 80 + size * (problem.operator.entries_per_row + 4) / 1000
        return 800 + products_forecast(problem) * vector

    def solve(self, problem: Problem) -> Answer:
        window = 2 if problem.hermitian else None
        krylov = Krylov(problem, window, self.sizes.get(problem.slot, TRIAL_SIZE))
        answer, self.sizes[problem.slot] = krylov.solve(), krylov.size
        return answer

    def solve_again(self, problem: Problem, attempt: int) -> Answer:
        return second_opinion(problem, attempt)


def second_opinion(problem: Problem, attempt: int) -> Answer:
    """With bases of other sizes. The same ones would repeat an error that had room to spare."""
    offset = _OTHER_SIZES * (attempt + 1)
    return Krylov(problem, 0, TRIAL_SIZE + offset, offset).solve()


class LanczosMethod(KrylovMethod):
    name = "lanczos"
    automatic = False
    needs_hermitian = True

    def solve(self, problem: Problem) -> Answer:
        problem.hermitian = True
        return super().solve(problem)


class Augmented:
    """The augmented operator. Its p extra entries hold the polynomial s^j/j! of the forcing."""

    def __init__(self, problem: Problem, forcing_norm: float) -> None:
        self.problem, backend = problem, problem.backend
        self.size, self.order = problem.operator.size, problem.order
        # Each process holds the extra entries, scaled so that together they count once.
        self._tail_scale = forcing_norm / math.sqrt(backend.team.size)
        self._rate = scalar(1 / problem.scale)
        self._first = next(j for j, v in enumerate(problem.vectors[1:]) if v is not None)
        self._forcing = backend.block(self.order - self._first, self.size, problem.dtype)
        for row, vector in enumerate(problem.vectors[1 + self._first :]):
            self._forcing[row] = (
                problem.zeros() if vector is None else backend.divide(vector, self._tail_scale)
            )

    def tail(self, now: float) -> np.ndarray:
        return self._tail_scale * np.array([taylor(now, j) for j in range(self.order)])

    def product(self, x: Array, out: Array | None) -> Array:
        top = self.problem.apply(x[: self.size], None if out is None else out[: self.size])
        return self.problem.backend.augment(top, x, self._forcing, self._rate, out)


@dataclass
class Substep:
    """How far a basis reaches, and with what error."""

    tau: float
    error: float
    coordinates: np.ndarray
    #: The error over what is allowed.
    ratio: float
    #: The error made in each of the substep's equal parts, and exp(H) over one part.
    defects: np.ndarray
    flow: np.ndarray


class Krylov:
    """One march from s = 0 to 1.

    `window` is 2 for a short recurrence, 0 for full orthogonalisation, and None to decide from the
    first vectors. `size` ends as the basis size at which a similar problem should first be checked.
    A basis that is full holds `fewer` vectors than it could.
    """

    def __init__(
        self, problem: Problem, window: int | None = None, size: int = TRIAL_SIZE, fewer: int = 0
    ) -> None:
        self.problem, self.backend = problem, problem.backend
        self.size = size
        unknowns = problem.total_size + problem.order
        most = problem.max_basis - 1
        self._capacity = min(most - min(fewer, most // 4), unknowns + 1)
        full = _FULL_BASIS - fewer if unknowns > _LARGE else MAX_BASIS
        self._full_capacity = min(self._capacity, full)
        if window is None and unknowns < self._full_capacity:
            window = 0
        self._window = window
        self.method = "lanczos" if window == 2 else "krylov"
        self._augmented: Augmented | None = None
        #: The norm of the solution over that of its coordinates, as last measured.
        self._norm_ratio = 1.0
        self._tau = 1.0
        self._doubtful = False

    def solve(self) -> Answer:
        problem, backend = self.problem, self.backend
        y = problem.zeros() if problem.vectors[0] is None else problem.vectors[0]
        norm, *forcing = backend.norms([y, *(v for v in problem.vectors[1:] if v is not None)])
        product, extra = None, 0
        if any(forcing):
            self._augmented = Augmented(problem, max(forcing))
            product, extra = self._augmented.product, problem.order
        arnoldi = Arnoldi(problem, self._capacity, self._capacity, product, extra)
        self._capacity = arnoldi.capacity
        self._full_capacity = min(self._full_capacity, self._capacity)
        answer = Answer([], [], self.method)
        now = error = 0.0
        substeps = 0
        while len(answer.values) < len(problem.fractions):
            if not math.isfinite(norm):
                raise overflow(problem.dtype)
            beta = self._restart(arnoldi, y, norm, now)
            if beta == 0:
                answer.values.append(problem.zeros())
                answer.errors.append(0.0)
                continue
            projection, substep, y, new_norm = self._substep(arnoldi, beta, now)
            last = substep.tau == self._remaining(now)
            end = problem.fractions[-1] if last else now + substep.tau
            growth = self._growth(projection, substep.tau, norm, new_norm) if error else 1.0
            added = self._error_made(projection, substep, beta)
            for s in problem.fractions[len(answer.values) :]:
                if s > end:
                    break
                share = (s - now) / substep.tau
                # An error made early in a growing substep is smaller, in proportion.
                size = max(float(np.linalg.norm(substep.coordinates)), 1) ** (share - 1)
                answer.errors.append(error * growth**share + added * share * size)
                inner = s != end
                answer.values.append(
                    self._output(arnoldi, projection, beta, s - now) if inner else y
                )
            now, norm, error = end, new_norm, error * growth + added
            substeps += 1
            problem.work.substeps += 1
            problem.work.report(now)
            if substeps % _FORECAST_EVERY == 0:
                problem.work.forecast(projection.size * self._remaining(now) / substep.tau)
        answer.method, answer.doubtful = self.method, self._doubtful
        return answer

    def _output(self, arnoldi: Arnoldi, projection: Projection, beta: float, tau: float) -> Array:
        return self._top(arnoldi.vector(projection, expm(tau * projection.matrix)[:, 0], beta))

    def _remaining(self, now: float) -> float:
        return self.problem.fractions[-1] - now

    def _top(self, x: Array) -> Array:
        return x if self._augmented is None else x[: self.problem.operator.size]

    def _restart(self, arnoldi: Arnoldi, y: Array, norm: float, now: float) -> float:
        if self._augmented is not None:
            tail = self._augmented.tail(now)
            y = self.backend.xp.concat([y, self.backend.asarray(tail, self.problem.dtype)])
            norm = math.hypot(norm, *(tail * math.sqrt(self.backend.team.size)))
        if norm > 0:
            arnoldi.restart(y, norm)
        return norm

    def _substep(
        self, arnoldi: Arnoldi, beta: float, now: float
    ) -> tuple[Projection, Substep, Array, float]:
        """Grow the basis until it reaches the end or is full, and go as far as it reaches."""
        remaining = self._remaining(now)
        arnoldi.window = self._window or self._capacity
        size = TRIAL_SIZE if self._window is None else self.size
        while True:
            limit = self._capacity if self._window else self._full_capacity
            arnoldi.extend(min(size, limit))
            projection = arnoldi.projection()
            final = projection.residual == 0 or arnoldi.size >= limit
            if final:
                substep = self._furthest(projection, beta, remaining)
            else:
                substep = self._reach(projection, beta, remaining)
            if final or substep.tau == remaining:
                y = self._top(arnoldi.vector(projection, substep.coordinates, beta))
                length = float(np.linalg.norm(substep.coordinates))
                # With an absolute tolerance and no cancellation, the last norm is not needed.
                if self.problem.rtol == 0 and substep.tau == remaining and length < _CANCELLING:
                    norm = beta * length
                    break
                norm = self.backend.norms([y])[0]
                if self._confirm(substep, beta * length, norm):
                    break
            if self._window is None:
                self._judge(projection)
                arnoldi.window = self._window or self._capacity
            factor = min(
                (remaining / max(substep.tau, 0.01 * remaining)) ** _SIZE_POWER, _MOST_EXTENSION
            )
            size = max(self.size, arnoldi.size + 3, math.ceil(factor * arnoldi.size))
        self._tau = substep.tau
        spare = substep.tau == remaining and substep.ratio < _SPARE
        self.size = max(4, projection.size * 4 // 5 if spare else projection.size)
        return projection, substep, y, norm

    def _confirm(self, substep: Substep, length: float, norm: float) -> bool:
        """Whether the solution is as large as its tolerance assumed."""
        if not math.isfinite(norm):
            raise overflow(self.problem.dtype)
        assumed = self._norm_ratio
        self._norm_ratio = min(max(norm / length, 1e-12), 1.0) if length > 0 else 1.0
        if self._window == 2 and self._augmented is None and self._norm_ratio < _DEPENDENT:
            self._window, self.method = 0, "krylov"  # the basis has become nearly dependent
        allowed = self.problem.tolerance(norm) * substep.tau
        return substep.error <= allowed or self._norm_ratio > assumed / 2

    def _judge(self, projection: Projection) -> None:
        """Use a short recurrence if the entries that it would drop have been small so far."""
        columns = np.abs(projection.matrix)[:, self.problem.order :]
        dropped = np.triu(columns, 2 - self.problem.order).sum(axis=0)
        share = float(np.max(dropped / (columns.sum(axis=0) + 1e-300), initial=0))
        self._window = 2 if share < _DROPPED_SHARE and columns.shape[1] > 3 else 0
        if self._window and share < 1000 * self.problem.eps:
            self.method = "lanczos"

    def _furthest(self, projection: Projection, beta: float, remaining: float) -> Substep:
        span = remaining if projection.residual == 0 else min(remaining, 2 * self._tau)
        while span > 1e-300:
            substep = self._reach(projection, beta, span)
            if substep.tau >= span / 2:
                return substep
            span = substep.tau + span / SAMPLES
        raise ConvergenceError(
            "the Krylov substep has shrunk to nothing; loosen the tolerance, or allow more memory"
        )

    def _reach(self, projection: Projection, beta: float, span: float) -> Substep:
        """The longest of SAMPLES equal parts of `span` that keeps within the tolerance."""
        size, eps = projection.size, self.problem.eps
        bordered = np.zeros((size + 1, size + 1), projection.matrix.dtype)
        bordered[:size, :size], bordered[size, size - 1] = projection.matrix, projection.residual
        step = expm(span / SAMPLES * bordered)[:, :size]
        path = np.zeros((SAMPLES + 1, size + 1), step.dtype)
        path[0, 0] = 1
        for k in range(SAMPLES):
            path[k + 1] = step @ path[k, :size]
        errors = np.cumsum(np.abs(path[1:, size]))
        lengths = np.linalg.norm(path[1:, :size], axis=1)
        taus = span * np.arange(1, SAMPLES + 1) / SAMPLES
        allowed = self.problem.atol / beta + self.problem.rtol * self._norm_ratio * lengths
        ratios = errors / (SAFETY * taus * np.maximum(allowed, 0.01 * eps * lengths) + 1e-300)
        # A substep changes the norm by no more than the dtype holds with room to spare.
        extreme = float(np.finfo(self.problem.dtype).max) ** 0.3
        passing = (ratios <= 1) & (lengths < extreme)
        if self._augmented is None and self.problem.atol < beta / extreme:
            passing &= lengths > 1 / extreme
        if not passing.any():
            return Substep(0.0, 0.0, path[0, :size], math.inf, errors[:0], step[:size])
        k = int(np.flatnonzero(passing)[-1])
        tau = span if k == SAMPLES - 1 else float(taus[k])
        defects = beta * np.abs(path[1 : k + 2, size])
        coordinates, error = path[k + 1, :size], beta * float(errors[k])
        return Substep(tau, error, coordinates, float(ratios[k]), defects, step[:size])

    def _growth(self, projection: Projection, tau: float, before: float, after: float) -> float:
        """The factor by which the substep is taken to multiply an earlier error."""
        with one_thread(projection.size):
            values, vectors = np.linalg.eig(projection.matrix)
        # A Ritz value shows growth only by as much as it exceeds its residual.
        certain = (values.real - np.abs(projection.residual * vectors[-1])).max()
        slowest = 0.0 if self._augmented is not None else min(values.real.max(), 0.0)
        seen = after / before if self._augmented is None else 0.0
        return max(seen, math.exp(min(tau * max(certain, slowest), 600)))

    def _error_made(self, projection: Projection, substep: Substep, beta: float) -> float:
        """The defects, as amplified by the rest of the substep, and rounding."""
        parts = len(substep.defects)
        with one_thread(projection.size):
            hump = max(_norm(np.linalg.matrix_power(substep.flow, parts)), 1.0)
            # Growth beyond the eigenvalues' may be larger still outside the basis.
            if not self._doubtful and (transient := max(hump, _norm(substep.flow))) > _HUMP:
                radius = float(abs(np.linalg.eigvals(substep.flow)).max())
                self._doubtful = transient > _HUMP * max(radius, 1) ** parts
        truncation = float(
            substep.defects @ hump ** np.linspace(1 - 0.5 / parts, 0.5 / parts, parts)
        )
        matrix = substep.tau * projection.matrix
        bound = beta * self.problem.eps * hump**2 * (2 + float(abs(matrix).sum(axis=0).max()))
        if bound < 0.01 * self.problem.atol:
            return truncation + bound
        return truncation + beta * self._rounding(matrix, substep.coordinates)

    def _rounding(self, matrix: np.ndarray, coordinates: np.ndarray) -> float:
        """What a perturbation of rounding's size does to the coordinates.

        Trying one captures a non-normal operator's sensitivity, which no norm or eigenvalue shows.
        """
        size = len(matrix)
        perturbation = np.cos(np.arange(size * (size + 1.0)) ** 2).reshape(size + 1, size)
        perturbation *= self.problem.eps / math.sqrt(size)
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
