"""Learn about an operator from a few products with a rough vector."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from ..backend import Array
from ..errors import InputError
from .arnoldi import Arnoldi
from .problem import Problem, non_finite_product

#: A spectrum that ends within this share of its width left of zero is taken to be dissipative.
_NEAR_ZERO = 0.2
#: A spectrum fills its ellipse if a rough vector sees at least this share of its radius.
_FILLED = 0.15
#: A field of values this far right of the eigenvalues costs the series too many digits.
_NON_NORMAL = 5.0


@dataclass(frozen=True, eq=False)
class Survey:
    """An estimate of the spectrum of the operator itself, without the problem's scale."""

    #: Points on the edge of the projected operator's field of values.
    outline: np.ndarray
    ritz: np.ndarray
    #: ‖A x‖ / ‖x‖ for the rough vector. It is far below the radius if that is set by outliers.
    typical: float

    def points(self, scale: complex, margin: float) -> np.ndarray:
        """Points around the spectrum of scale · A, pushed out by `margin`."""
        z = scale * self.outline
        middle = complex(z.real.max() + z.real.min(), z.imag.max() + z.imag.min()) / 2
        wider = middle + (1 + margin) * (z - middle)
        rightmost, width = z.real.max(), np.ptp(z.real)
        if -_NEAR_ZERO * width < rightmost < 0:
            # A dissipative operator's slow modes crowd towards zero, and do not pass it.
            return np.append(np.minimum(wider.real, 0) + 1j * wider.imag, 1j * middle.imag)
        return wider

    def suits_chebyshev(self, scale: complex) -> bool:
        z, ritz = scale * self.outline, scale * self.ritz
        filled = self.typical > _FILLED * np.abs(self.outline).max()
        return bool(filled and z.real.max() < max(ritz.real.max(), 0) + _NON_NORMAL)


def rough_vector(problem: Problem, salt: int = 0) -> Array:
    """A fixed vector with weight on every mode, made on the device."""
    backend, xp = problem.backend, problem.backend.xp
    k = xp.arange(problem.operator.size, dtype=xp.int64, device=backend.device)
    k = (k + 1_000_003 * (1 + salt + 2 * backend.team.rank)) * 48_271 % 2_147_483_647
    return xp.astype((k * k >> 20) & 4095, backend.native(problem.dtype)) - 2047.5


def survey(problem: Problem, steps: int = 10) -> Survey:
    """It does not depend on the problem's scale or vectors, so later problems can share it."""
    steps = min(steps, problem.max_basis - 1)
    operator = problem.operator.single or problem.operator
    problem = dataclasses.replace(problem, operator=operator, scale=1.0)
    arnoldi = Arnoldi(problem, steps, steps)
    x = rough_vector(problem)
    arnoldi.restart(x, problem.backend.norms([x])[0])
    arnoldi.extend(steps)
    matrix = arnoldi.projection().matrix
    turns = np.exp(1j * np.linspace(0, np.pi, 8, endpoint=False))[:, None, None]
    _, vectors = np.linalg.eigh(turns * matrix + (turns * matrix).conj().transpose(0, 2, 1))
    extremes = np.concatenate([vectors[:, :, 0], vectors[:, :, -1]])
    outline = np.einsum("ai,ij,aj->a", extremes.conj(), matrix, extremes)
    return Survey(outline, np.linalg.eigvals(matrix), math.hypot(*np.abs(matrix[:, 0])))


def check_hermitian(problem: Problem) -> None:
    """Raise unless <x, A y> = ±<A x, y> for two rough vectors."""
    backend = problem.backend
    x, y = rough_vector(problem), rough_vector(problem, salt=1)
    ax, ay = (backend.combine([abs(problem.scale)], [problem.apply(v)]) for v in (x, y))
    forward, backward, *squares = backend.dots([(x, ay), (ax, y), (x, x), (ay, ay), (ax, ax)])
    typical = np.prod(np.sqrt(np.abs([squares[0], squares[1] + squares[2]]), dtype=float))
    if not math.isfinite(typical):
        raise non_finite_product()
    mismatch = min(abs(forward - backward), abs(forward + backward))
    if mismatch > 100 * problem.eps * typical:
        raise InputError(
            "the operator is neither Hermitian nor skew-Hermitian, which hermitian=True and "
            "method='lanczos' need; leave them out"
        )
