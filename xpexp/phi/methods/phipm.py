"""Algorithm 1 of Luan, Pudykiewicz and Reynolds: phipm with simultaneous outputs and IOM.

The sum Σ t^l φ_l(tA) v_l solves y' = A y + Σ t^(l−1)/(l−1)! v_l. With the derivatives w_j of y at
the start of a substep of length τ,

    y(τ) = Σ_{j<p} τ^j/j! w_j + τ^p φ_p(τA) w_p.

The last term is projected on a Krylov basis of size m, with A V = V H + h v e_mᵀ and β = ‖w_p‖. The
first term that this neglects, β h τ^(p+1) [φ_{p+1}(τH)]_{m,1} v, is both added and taken as the
error. After every attempt τ or m changes, whichever is forecast to be cheaper. The numbers in that
control are the paper's and those of Niesen and Wright, ACM Trans. Math. Software 38 (2012).
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...backend import Array
from ...errors import ConvergenceError
from ...linalg.arnoldi import Projection, non_finite_product
from ...linalg.phi_dense import phi_columns
from ..march import State, Substep, Value, march, singly
from ..method import Method
from ..problem import Answer, Problem, overflow, taylor

MAX_BASIS = 100
#: γ: the error aimed at, as a fraction of the tolerance.
SAFETY = 0.8
#: δ: the error accepted.
SLACK = 1.4
#: A second solution starts with a basis this large, to see past a vector that is nearly one mode.
_CAREFUL_SIZE = 12


class PhipmStats(NamedTuple):
    substeps: int
    rejections: int
    krylov_steps: int
    exponentials: int


class PhipmMethod(Method):
    name = "phipm"
    automatic = False
    trusted = False  # the paper's estimate leaves out what becomes of earlier errors
    tightest = 1e-8
    shares_outputs = False
    stacks_columns = False

    def forecast(self, problem: Problem) -> None:
        return None

    def solve(self, problem: Problem) -> Answer:
        phipm = Phipm(_absolute(problem), self.sizes.get(problem.slot, 1))
        answer = phipm.solve()
        self.sizes[problem.slot] = phipm.m
        return answer

    def solve_again(self, problem: Problem, attempt: int) -> Answer:
        return Phipm(_absolute(problem), _CAREFUL_SIZE, iom=MAX_BASIS).solve()


def _absolute(problem: Problem) -> Problem:
    """The routine has an absolute tolerance only."""
    if not problem.rtol:
        return problem
    size = max(problem.backend.norms([v for v in problem.vectors if v is not None]))
    return dataclasses.replace(problem, atol=problem.tolerance(size), rtol=0.0)


class _Attempt(NamedTuple):
    tau: float
    m: int
    #: ω: the error per unit time over the tolerance.
    ratio: float


class _Projected(NamedTuple):
    tau: float
    #: τ^p φ_p(τZ) w_p, or None for zero.
    vector: Array | None
    error: float


class Phipm:
    """One call of the routine. `m` ends as the basis size with which to start the next.

    Each vector is orthogonalised against the last `iom`.
    """

    def __init__(self, problem: Problem, m: int = 1, iom: int = 2) -> None:
        self._problem = problem
        self._arnoldi = problem.arnoldi(min(MAX_BASIS, problem.max_basis - 1))
        self._arnoldi.window = iom
        self.m = min(m, self._arnoldi.capacity)
        self._tau = problem.fractions[0]
        self._substeps = 0
        self._rejections = 0
        self._krylov_steps = 0
        self._exponentials = 0
        #: If set to zero, a bound on the errors so far as the later substeps may amplify them.
        self.amplified: float | None = None

    @property
    def stats(self) -> PhipmStats:
        return PhipmStats(self._substeps, self._rejections, self._krylov_steps, self._exponentials)

    def solve(self) -> Answer:
        return march(self._problem, self._advance, "phipm")

    def _advance(self, start: State, waiting: Sequence[float]) -> Substep:
        problem = self._problem
        p = problem.order
        remaining = waiting[0] - start.s
        w = problem.derivatives(problem.vectors_at(start.s, start.y))
        norms = self._norms(w)
        if norms[p] == 0:
            projected = _Projected(remaining, None, 0.0)
        else:
            projected = self._project(w[p], norms[p], remaining)
        tau = projected.tau
        y = problem.sum([*[(taylor(tau, j), w[j]) for j in range(p)], (1, projected.vector)])
        rounding = problem.eps * sum(taylor(tau, j) * norm for j, norm in enumerate(norms))
        s = waiting[0] if tau == remaining else start.s + tau
        end = Value(s, problem.zeros() if y is None else y, projected.error + rounding)
        self._substeps += 1
        return Substep(singly([end] if s >= waiting[0] else []), end, self.m / self._tau)

    def _norms(self, derivatives: Sequence[Array | None]) -> list[float]:
        """One transfer gives β, the test for overflow and the estimate of rounding."""
        measured = iter(self._problem.backend.norms([w for w in derivatives if w is not None]))
        norms = [0.0 if w is None else next(measured) for w in derivatives]
        if not math.isfinite(norms[0]):
            raise overflow(self._problem.dtype)
        if not all(map(math.isfinite, norms)):
            raise non_finite_product()
        return norms

    def _project(self, w: Array, beta: float, remaining: float) -> _Projected:
        """Change τ or m until the error is accepted. A rejection keeps the basis."""
        problem = self._problem
        arnoldi = self._arnoldi
        p = problem.order
        arnoldi.restart(w, beta)
        rejected: _Attempt | None = None
        for _ in range(1000):
            before = arnoldi.size
            arnoldi.extend(self.m)
            self._krylov_steps += arnoldi.size - before
            projection = arnoldi.projection(problem.scale)
            is_exact = projection.residual == 0
            tau = remaining if is_exact else min(self._tau, remaining)
            phis = phi_columns(tau * projection.matrix, p + 1)
            self._exponentials += 1
            correction = tau * projection.residual * phis[-1, p + 1]
            error = beta * tau**p * abs(correction)
            if np.isfinite(phis).all():
                ratio = min(max(error / (tau * problem.atol), 1e-100), 1e100)
            elif is_exact:
                raise overflow(problem.dtype)
            else:
                ratio = 1e100
            attempt = _Attempt(tau, projection.size, ratio)
            if not is_exact:
                self._adapt(attempt, rejected, projection, remaining)
            if ratio <= SLACK:
                self._amplify(tau * projection.matrix, error, beta * tau**p)
                coordinates = phis[:, p] if is_exact else np.append(phis[:, p], correction)
                return _Projected(tau, arnoldi.vector(tau**p * coordinates, beta), error)
            self._rejections += 1
            rejected = attempt
            if self._tau < 1e-15:
                break
        raise ConvergenceError(
            "phipm's substep has shrunk to nothing: the absolute tolerance is out of reach for a "
            "result of this size, or ‖tA‖ is too large; loosen it, or use xpexp.phiv"
        )

    def _amplify(self, matrix: np.ndarray, truncation: float, size: float) -> None:
        """exp(H) lengthens no vector by more than e to the top eigenvalue of H's Hermitian part."""
        if self.amplified is not None:
            top = np.linalg.eigvalsh(matrix + matrix.conj().T)[-1] / 2
            rounding = self._problem.eps * size * float(abs(matrix).max())
            growth = math.exp(min(max(top, 0), 100))
            self.amplified = min((self.amplified + truncation + rounding) * growth, 1e200)

    def _adapt(
        self, attempt: _Attempt, rejected: _Attempt | None, projection: Projection, remaining: float
    ) -> None:
        """Change τ or m, so that the next ω is γ, taking ω ∝ τ^order / rate^m."""
        tau, m, ratio = attempt
        order = m / 4
        rate = 2.0
        if rejected is not None and rejected.m == m and rejected.tau != tau:
            order = max(1.0, math.log(ratio / rejected.ratio) / math.log(tau / rejected.tau))
        elif rejected is not None and rejected.tau == tau and rejected.m != m:
            rate = max(1.1, (ratio / rejected.ratio) ** (1 / (rejected.m - m)))
        excess = math.log(ratio / SAFETY)
        new_tau = tau * math.exp(min(max(-excess / order, -200), 200))
        new_m = max(1, math.ceil(m + excess / math.log(rate)))
        norm = float(np.abs(projection.matrix).sum(axis=0).max())
        capacity = self._arnoldi.capacity
        by_tau = self._cost(new_tau, m, norm, remaining)
        if m >= capacity or by_tau < self._cost(tau, new_m, norm, remaining):
            self._tau = min(max(new_tau, tau / 5), 2 * tau)
        else:
            bounded = min(max(new_m, 3 * m // 4), math.ceil(4 * m / 3))
            self.m = min(max(bounded, 1), capacity)

    def _cost(self, tau: float, m: int, norm: float, remaining: float) -> float:
        """The paper's count of operations, to go the `remaining` way in substeps of τ."""
        n = self._problem.total_size
        p = self._problem.order
        entries = self._problem.operator.entries_per_row * n
        # The matrix products in a Padé approximant of degree 13, and in its squarings.
        products = 44 / 3 + 2 * math.ceil(math.log2(max(tau * norm / 5.37, 1)))
        basis = m * (n + entries)
        derivatives = 2 * max(p - 1, 0) * (entries + n)
        exponential = products * (m + p + 1) ** 3
        return math.ceil(remaining / tau) * (basis + derivatives + exponential + (2 * p + 1) * n)
