"""Seeded graded, penalised, second-order and singular problems, with known answers.

A family gives A, M, the vectors, and the answer as a function of how the data are wobbled.
"""

import numpy as np
import scipy.linalg
import scipy.sparse

import xpexp
from tests.equipment.truth import phi_sum

from . import actions, odes
from .exact import exact_phi_sum
from .forms import Inputs


def graded(rng, order, t):
    """Copies of a small network with rates over up to 30 decades, of which some are empty.

    Its fast links lead one way, but for a pair in equilibrium or one that oscillates.
    """
    n, decades = int(rng.integers(3, 8)), rng.uniform(6, 30)
    links = np.tril(rng.random((n, n)) < 0.5, -1) | np.eye(n, k=-1, dtype=bool)
    rates = np.where(rng.random(n) < 0.5, rng.uniform(0, decades, n), rng.uniform(-3, 1.5, n))
    jumps = links * rng.integers(1, 8, (n, n)) * 2.0 ** np.round(3.3 * rates)
    slowest = rates[1:].argmin() + 1
    jumps[0, slowest] = rng.choice([0, 1]) * jumps[:, slowest].max(initial=0.25)
    A = jumps - np.diag(jumps.sum(axis=0) * rng.choice([1, 1, 1.25], n))
    if rng.random() < 0.15:
        A[:2, :2] += 2.0 ** rng.integers(20, 50) * np.array([[-1, 1], [1, -1]])
    elif rng.random() < 0.15:
        A[1, 0], A[0, 1] = 2.0 ** rng.integers(0, 9) * np.array([1, -1])
    vectors = rng.random((order + 1, n)) if rng.random() < 0.7 else rng.normal(size=(order + 1, n))
    shares = rng.integers(0, 3, rng.choice([1, 9, 40]))
    shares[0] = 1

    def truth(wobble):
        return np.kron(shares, exact_phi_sum(A * wobble(A.shape), vectors, t))

    whole = scipy.sparse.kron(scipy.sparse.eye_array(len(shares)), A, "csr")
    return whole, None, np.kron(shares, vectors), truth


def _elements(rng, n):
    """Stiffness and mass of linear elements of uneven length and conductivity."""
    lengths = rng.uniform(0.5, 1.5, n - 1) / n
    slopes = np.diff(np.eye(n), axis=0)
    K = slopes.T @ ((10 ** rng.uniform(-1, 0, n - 1) / lengths)[:, None] * slopes)
    M = abs(slopes).T @ (lengths[:, None] * abs(slopes)) / 6
    M += np.diag(M.diagonal())
    return K, np.diag(M.sum(axis=1)) if rng.random() < 0.3 else M


def _held(rng, order, t):
    """Heat with both ends held at polynomials in time. The truth is from the inner nodes alone."""
    n = int(rng.integers(5, 70))
    K, M = _elements(rng, n)
    K = K * 10 ** rng.uniform(-2, 0)
    ends, inner = [0, n - 1], np.arange(1, n - 1)
    values = np.vstack([rng.normal(size=(order, 2)), np.zeros((2, 2))])
    vectors = rng.normal(size=(order + 1, n)) / n ** np.minimum(np.arange(order + 1), 1)[:, None]
    vectors[0, ends] = values[0]
    vectors[1:, ends] = 0
    own = M[inner][:, inner]
    loads = vectors[1:, inner] - values[:-2] @ K[ends][:, inner] - values[1:-1] @ M[ends][:, inner]

    def truth(wobble):
        A = -np.linalg.solve(own, (K * wobble(K.shape))[inner][:, inner])
        y = np.zeros(n)
        y[inner] = phi_sum(A, [vectors[0, inner], *np.linalg.solve(own, loads.T).T], t)
        y[ends] = t ** np.arange(order) / [1, 1, 2][:order] @ values[:order]
        return y

    return K, M, ends, values[:order], vectors, truth


def penalised(rng, order, t):
    K, M, ends, values, vectors, truth = _held(rng, order, t)
    penalty = 10 ** rng.uniform(17, 30)
    A = -K
    A[ends, ends] -= penalty
    vectors[1:, ends] = penalty * values
    return A, M, vectors, truth


def dirichlet(rng, order, t):
    K, M, ends, values, vectors, truth = _held(rng, order, t)
    sizes = rng.choice([-1, 1], 2) * 10 ** rng.uniform(-3, 3, 2)
    A, M = -K, M.copy()
    A[ends], M[ends] = 0, 0
    A[ends, ends] = -sizes
    vectors[1:, ends] = sizes * values
    return A, M, vectors, truth


def second_order(rng, order, t):
    """A rod, with or without damping, whose velocity has any unit."""
    n = int(rng.integers(3, 50))
    K, M = _elements(rng, n)
    K = K * 10 ** rng.uniform(-2, 1) + rng.choice([0, 3]) * M
    damping = rng.choice([0, 0, 1]) * (0.3 * M + 1e-4 * K)
    unit, zero = 2.0 ** rng.integers(-20, 21), 0 * K
    first = M if rng.random() < 0.3 else np.eye(n)
    A = np.block([[zero, first / unit], [-unit * K, -damping]])
    mass = scipy.linalg.block_diag(first, M)
    units = np.repeat([1, unit], n)
    vectors = rng.normal(size=(order + 1, 2 * n))
    vectors[:, n:] *= rng.integers(2)

    def truth(wobble):
        rates = -np.linalg.solve(M, np.hstack([K * wobble(K.shape), damping]))
        return units * phi_sum(np.vstack([np.eye(n, 2 * n, n), rates]), list(vectors), t)

    given = units * vectors
    if rng.random() < 0.4:
        return np.linalg.solve(mass, A), None, given, truth
    given[1:] = given[1:] @ mass
    return A, mass, given, truth


def singular(rng, order, t):
    """x' = B x + f and 0 = C x − z + g, in which rows and unknowns are mixed by whole numbers."""
    n, m = int(rng.integers(2, 7)), int(rng.integers(1, 4))
    B = rng.choice([actions.markov, actions.oscillatory, actions.non_normal])(rng, n, 2)
    C = rng.integers(-2, 3, (m, n))
    f, g = (rng.integers(-9, 10, (order + 1, size)) / 4 for size in (n, m))
    f[0, 0] = 1
    mixing = rng.integers(2)
    rows, unknowns = (
        np.eye(n + m) + mixing * np.triu(rng.integers(-1, 2, (n + m, n + m)), 1).T for _ in range(2)
    )
    if rng.random() < 0.5:
        unknowns = unknowns.T
    A = np.block([[B, np.zeros((n, m))], [C, -np.eye(m)]])
    M = np.diag(np.arange(n + m) < n) * 1.0
    inverse = np.round(np.linalg.inv(unknowns))
    start = inverse @ np.append(f[0], C @ f[0] + (g[1] if order else 0))
    vectors = np.vstack([start, np.hstack([f, g])[1:] @ rows.T])

    def truth(wobble):
        x = exact_phi_sum(B * wobble(B.shape), f, t)
        return inverse @ np.append(x, C @ x + t ** np.arange(order) / [1, 1, 2][:order] @ g[1:])

    return rows @ A @ unknowns, rows @ M @ unknowns, vectors, truth


class Structured:
    is_faulty = False

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng([5, seed])
        self.inputs = Inputs(seed)
        family = rng.choice([graded, graded, penalised, dirichlet, second_order, singular])
        order, t = int(rng.choice([0, 0, 1, 1, 2, 3])), float(2 ** rng.uniform(-5, 2))
        A, M, vectors, truth = family(rng, order, t)
        n = A.shape[0]
        places = rng.permutation(n) if rng.random() < 0.5 else np.arange(n)
        size, clock = (
            2.0 ** rng.integers(-60, 60),
            rng.choice([-1, 1]) * 2.0 ** rng.integers(-30, 30),
        )
        form = rng.choice(["sparse", "sparse", "dense"])

        def disguised(matrix):
            matrix = scipy.sparse.csr_array(matrix)[places][:, places]
            return self.inputs.matrix(matrix if form == "sparse" else matrix.toarray())

        self.A, self.M = disguised(A / clock), None if M is None else disguised(M)
        self.vectors = [size * v[places] / clock**k for k, v in enumerate(vectors)]
        self.t = t * clock * np.array([[1], [0.01, 0.4, 1]][rng.integers(2)])
        self._truth = lambda wobble: size * truth(wobble)[places]
        self.expected = self._truth(np.ones)
        is_named = family in (graded, penalised) and rng.random() < 0.3
        self.method = "resolvent" if is_named else "auto"
        # The dense exponentials that give some of the answers have ten digits.
        tolerance = 10 ** -rng.uniform(3, 11 if family in (graded, singular) else 9)
        norm = max(np.linalg.norm(self.expected), 1e-60 * size)
        rtol, atol = [(1, 0), (1, 0), (1, 1)][rng.integers(3)]
        self.rtol, self.atol = rtol * tolerance, atol * tolerance * norm
        self.tolerance = self.atol + self.rtol * norm
        self.label = f"{family.__name__} {self.method} {form} n={n} p={order} {tolerance:.0e}"

    def excess(self):
        """The error over the promise."""
        options = {"mass": self.M, "rtol": self.rtol, "atol": self.atol, "method": self.method}
        y = xpexp.phiv(self.A, [*map(self.inputs.vector, self.vectors)], self.t, **options).y[-1]
        return np.linalg.norm(y - self.expected) / (actions.PROMISE * self.tolerance)

    is_answerable = actions.Action.is_answerable


class ConstrainedOde:
    """An ODE of `odes`, in which `fun` sees the state only through z, where z³ + z = x + sin t."""

    is_faulty = False

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng([6, seed])
        self.inputs = Inputs(seed)
        self.family = rng.choice([odes.pulse, odes.logistic, odes.waves])
        self.rtol, self.has_jac = 10 ** -rng.uniform(3, 7), rng.random() < 0.5
        self.label = f"constrained {self.family.__name__} {self.rtol:.0e} jac={self.has_jac}"

    def is_answerable(self):
        return True

    def excess(self):
        rng, n = self.rng, 2
        d, rest, derivative, x0, end = self.family(rng, n)
        rows = np.eye(2 * n) + rng.integers(2) * np.triu(rng.integers(-1, 2, (2 * n, 2 * n)), 1).T
        M = rows @ np.diag(np.arange(2 * n) < n)

        def root(value):
            return 2 / 3**0.5 * np.sinh(np.arcsinh(1.5 * 3**0.5 * value) / 3)

        def fun(t, y):
            seen = y[n:] ** 3 + y[n:] - np.sin(t)
            return rows @ np.append(d * y[:n] + rest(t, seen), seen - y[:n])

        def jac(t, y):
            slope = 3 * y[n:] ** 2 + 1
            through = derivative(t, y[n:] ** 3 + y[n:] - np.sin(t)) * slope
            return rows @ np.block([[np.diag(d), np.diag(through)], [-np.eye(n), np.diag(slope)]])

        options = {"rtol": self.rtol, "atol": 1e-3 * self.rtol, "mass": self.inputs.matrix(M)}
        options["jac"] = self.inputs.refilling(jac) if self.has_jac else None
        start = self.inputs.vector(np.append(x0, root(x0)))
        sol = xpexp.solve_ivp(self.inputs.refilling(fun), (0, 1), start, **options)
        if not sol.success:
            raise xpexp.ConvergenceError(sol.message)
        expected = np.append(end, root(end + np.sin(1)))
        misses = abs(sol.y[:, -1] - expected) / (self.rtol * (1e-3 + abs(expected)))
        return misses.max() / odes.PROMISE


def structured(seed):
    return (ConstrainedOde if seed % 20 == 7 else Structured)(seed)
