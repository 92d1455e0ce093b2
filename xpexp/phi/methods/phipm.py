"""Algorithm 1 of Luan, Pudykiewicz and Reynolds: phipm with simultaneous outputs and IOM.

The sum Σ t^l φ_l(tA) v_l solves y' = A y + Σ t^(l−1)/(l−1)! v_l. Each substep of length τ reduces
it to one φ_p(τA) w_p, which is projected on a Krylov basis of size m. After every attempt, τ or m
changes, whichever is forecast to be cheaper.
"""

import dataclasses
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...backend import Array
from ...errors import ConvergenceError
from ...linalg.phi_dense import phi_columns
from ..arnoldi import Arnoldi, Projection
from ..method import Method
from ..problem import Answer, Problem, non_finite_product, overflow, taylor

MAX_BASIS = 100
_CAREFUL_SIZE = 12
SAFETY = 0.8  # γ: the error aimed at, as a share of the tolerance
SLACK = 1.4  # δ: the error accepted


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
        answer, self.sizes[problem.slot] = phipm.solve(), phipm.m
        return answer

    def solve_again(self, problem: Problem, attempt: int) -> Answer:
        """With full orthogonalisation, and a first basis large enough to see past the vector."""
        return Phipm(_absolute(problem), _CAREFUL_SIZE, MAX_BASIS).solve()


def _absolute(problem: Problem) -> Problem:
    """The routine has an absolute tolerance only."""
    if not problem.rtol:
        return problem
    size = max(problem.backend.norms([v for v in problem.vectors if v is not None]))
    return dataclasses.replace(problem, atol=problem.tolerance(size), rtol=0.0)


@dataclass(frozen=True)
class Attempt:
    tau: float
    m: int
    #: ω: the error per unit time over the tolerance.
    ratio: float


class Phipm:
    """One call of the routine. `m` ends as the basis size with which to start the next."""

    def __init__(self, problem: Problem, m: int = 1, iom: int = 2) -> None:
        self.problem = problem
        self.arnoldi = Arnoldi(problem, min(MAX_BASIS, problem.max_basis - 1), iom)
        self.limit = self.arnoldi.capacity
        self.m = min(m, self.limit)
        self.tau = problem.fractions[0]
        self.substeps = self.rejections = self.krylov_steps = self.exponentials = 0
        self._error = 0.0
        #: If set to zero, a bound on the errors so far as the later substeps may amplify them.
        self.amplified: float | None = None

    @property
    def stats(self) -> PhipmStats:
        return PhipmStats(self.substeps, self.rejections, self.krylov_steps, self.exponentials)

    def solve(self) -> Answer:
        problem = self.problem
        y, now = problem.vectors[0], 0.0
        values, errors = [], []
        for output in problem.fractions:
            while now < output:
                y, tau = self._substep(y, now, output - now)
                now = output if tau == output - now else now + tau
                self.substeps += 1
                problem.work.substeps += 1
                problem.work.report(now)
                if self.substeps % 64 == 0:
                    problem.work.forecast(self.m * (1 - now) / self.tau)
            values.append(problem.zeros() if y is None else y)
            errors.append(self._error)
        return Answer(values, errors, "phipm")

    def _substep(self, y: Array | None, now: float, remaining: float) -> tuple[Array | None, float]:
        problem, p = self.problem, self.problem.order
        w = problem.derivatives(problem.vectors_at(now, y))
        # One transfer serves the projection, the test for overflow and the rounding estimate.
        present = [j for j in range(p + 1) if w[j] is not None]
        norms = dict(zip(present, problem.backend.norms([w[j] for j in present]), strict=True))
        if not all(map(math.isfinite, norms.values())):
            raise (
                non_finite_product() if math.isfinite(norms.get(0, 0)) else overflow(problem.dtype)
            )
        beta = norms.get(p, 0.0)
        tau, projected = (remaining, None) if beta == 0 else self._project(w[p], beta, remaining)
        terms = [(taylor(tau, j), w[j]) for j in range(p)]
        self._error += problem.eps * sum(taylor(tau, j) * norms.get(j, 0) for j in range(p + 1))
        total = problem.sum([*terms, (1, projected)])
        return problem.zeros() if total is None else total, tau

    def _project(self, w: Array, beta: float, remaining: float) -> tuple[float, Array]:
        """An accepted τ, and τ^p φ_p(τZ) w."""
        problem, p = self.problem, self.problem.order
        self.arnoldi.restart(w, beta)
        rejected: Attempt | None = None
        for _ in range(1000):
            before = self.arnoldi.size
            self.arnoldi.extend(self.m)
            self.krylov_steps += self.arnoldi.size - before
            projection = self.arnoldi.projection()
            tau = remaining if projection.residual == 0 else min(self.tau, remaining)
            phis = phi_columns(tau * projection.matrix, p + 1)
            self.exponentials += 1
            correction = tau * projection.residual * phis[-1, p + 1]
            error = beta * tau**p * abs(correction)
            if projection.residual == 0 and not np.isfinite(phis).all():
                raise overflow(problem.dtype)
            ratio = error / (tau * problem.atol)
            ratio = min(max(ratio, 1e-100), 1e100) if np.isfinite(phis).all() else 1e100
            attempt = Attempt(tau, projection.size, ratio)
            if projection.residual != 0:
                self._adapt(attempt, rejected, projection, remaining)
            if ratio <= SLACK:
                self._error += error
                self._amplify(tau * projection.matrix, error, beta * tau**p)
                coordinates = np.append(phis[:, p], [correction] if projection.residual else [])
                return tau, self.arnoldi.vector(projection, tau**p * coordinates, beta)
            self.rejections += 1
            rejected = attempt
            if self.tau < 1e-15:
                break
        raise ConvergenceError(
            "phipm's substep has shrunk to nothing: the absolute tolerance is out of reach for a "
            "result of this size, or ‖tA‖ is too large; loosen it, or use xpexp.phiv"
        )

    def _amplify(self, matrix: np.ndarray, truncation: float, size: float) -> None:
        """exp(H) lengthens no vector by more than e to the top eigenvalue of H's Hermitian part."""
        if self.amplified is not None:
            top = np.linalg.eigvalsh(matrix + matrix.conj().T)[-1] / 2
            rounding = self.problem.eps * size * float(abs(matrix).max())
            growth = math.exp(min(max(top, 0), 100))
            self.amplified = min((self.amplified + truncation + rounding) * growth, 1e200)

    def _adapt(
        self, attempt: Attempt, rejected: Attempt | None, projection: Projection, remaining: float
    ) -> None:
        """Change τ or m, so that the next error is a safe share of the tolerance."""
        tau, m, ratio = attempt.tau, attempt.m, attempt.ratio
        order, rate = m / 4, 2.0
        if rejected is not None and rejected.m == m and rejected.tau != tau:
            order = max(1.0, math.log(ratio / rejected.ratio) / math.log(tau / rejected.tau))
        elif rejected is not None and rejected.tau == tau and rejected.m != m:
            rate = max(1.1, (ratio / rejected.ratio) ** (1 / (rejected.m - m)))
        excess = math.log(ratio / SAFETY)
        new_tau = tau * math.exp(min(max(-excess / order, -200), 200))
        new_m = max(1, math.ceil(m + excess / math.log(rate)))
        norm = float(np.abs(projection.matrix).sum(axis=0).max())
        by_tau = self._cost(new_tau, m, norm, remaining)
        if m >= self.limit or by_tau < self._cost(tau, new_m, norm, remaining):
            self.tau = min(max(new_tau, tau / 5), 2 * tau)
        else:
            bounded = min(max(new_m, 3 * m // 4), math.ceil(4 * m / 3))
            self.m = min(max(bounded, 1), self.limit)

    def _cost(self, tau: float, m: int, norm: float, remaining: float) -> float:
        n, p = self.problem.total_size, self.problem.order
        entries = self.problem.operator.entries_per_row * n
        multiplications = 44 / 3 + 2 * math.ceil(math.log2(max(tau * norm / 5.37, 1)))
        substep = (
            m * (n + entries)
            + 2 * max(p - 1, 0) * (entries + n)
            + multiplications * (m + p + 1) ** 3
            + (2 * p + 1) * n
        )
        return math.ceil(remaining / tau) * substep
