"""Seeded φ actions with known answers, each in a disguise that must not change the answer."""

import functools

import numpy as np
import scipy.fft
import scipy.sparse

import xpexp
from xpexp import compat

from .exact import exact_phi_sum
from .forms import Inputs

#: The promise, in tolerances.
PROMISE = 10


def _rates(rng, shape, decades):
    """They have few bits, so that sums of them are exact."""
    return rng.integers(32, 64, shape) * 2.0 ** (rng.integers(0, 1 + 3 * decades, shape) - 6)


def markov(rng, n, decades):
    jumps = _rates(rng, (n, n), decades) * (rng.random((n, n)) < 0.4)
    return jumps - np.diag(jumps.sum(axis=0))


def decay_chain(rng, n, decades):
    rates = _rates(rng, n, decades)
    rates[1] = rates[0] * (1 + rng.choice([0, 2.0**-8, 1]))
    rates[-1] *= rng.integers(2)
    return np.diag(rates[:-1], -1) - np.diag(rates)


def non_normal(rng, n, decades):
    above = np.triu(rng.integers(-20, 21, (n, n)), 1)
    return above - np.diag(_rates(rng, n, decades / 2))


def defective(rng, n, decades):
    return rng.integers(1, 12) * np.eye(n, k=1) + rng.integers(-12, 3) / 4 * np.eye(n)


def graded(rng, n, decades):
    scales = 2.0 ** rng.integers(0, 1 + 1.5 * decades, n)
    return scales[:, None] * (rng.integers(-4, 5, (n, n)) / 128 - np.eye(n) / 2) * scales


def oscillatory(rng, n, decades):
    half = _rates(rng, (n, n), min(decades, 2)) * (rng.random((n, n)) < 0.4)
    return half - half.T - rng.choice([0, 1 / 64, 1]) * np.diag(rng.integers(0, 3, n))


FAMILIES = markov, decay_chain, non_normal, defective, graded, oscillatory


def _small(rng, decades, order, t):
    family = rng.choice(FAMILIES)
    A = family(rng, n := int(rng.integers(2, 11)), decades)
    if rng.random() < 0.5 and family in (decay_chain, non_normal, defective):
        A[1, 1] = A[0, 0] * (1 + 2e-16 * rng.integers(1, 99))
    vectors = rng.normal(size=(order + 1, n)) if rng.random() < 0.7 else np.eye(order + 1, n)

    def truth(wobble):
        return exact_phi_sum(A * wobble(A.shape), vectors * wobble(vectors.shape), t)

    return scipy.sparse.csr_array(A), vectors, truth


def _product(rng, decades, order, t):
    """Independent parts: the exponential of a Kronecker sum is a Kronecker product."""
    family = rng.choice(FAMILIES)
    parts = [family(rng, int(rng.integers(3, 9)), decades) for _ in range(rng.integers(2, 4))]
    starts = [rng.integers(1, 99, len(part)) / 64 for part in parts]

    def truth(wobble):
        pairs = zip(parts, starts, strict=True)
        ends = [exact_phi_sum(A * wobble(A.shape), [v], t) for A, v in pairs]
        return functools.reduce(np.kron, ends)

    A = functools.reduce(scipy.sparse.kronsum, parts[::-1])
    return scipy.sparse.csr_array(A), functools.reduce(np.kron, starts)[None], truth


def _ring(rng, decades, order, t):
    """Diffusion, advection or waves on a ring, which the Fourier transform solves."""
    n, shift = int(rng.integers(50, 1500)), rng.integers(-8, 9) / 4
    spread, speed = _rates(rng, 1, min(decades, 6))[0], _rates(rng, 1, min(decades, 2.7))[0]
    spread, speed = [(spread, 0), (spread, speed), (0, speed), (1j * speed, 0)][rng.integers(4)]
    ahead = scipy.sparse.eye_array(n, k=1) + scipy.sparse.eye_array(n, k=1 - n)
    A = (spread + speed) * ahead + (spread - speed) * ahead.T
    A = A + (shift - 2 * spread) * scipy.sparse.eye_array(n)
    vectors = rng.normal(size=(min(order, 1) + 1, n))
    if rng.random() < 0.4:
        vectors = np.exp(-(np.linspace(-6, 6, n) ** 2)) * vectors[:, :1]

    def truth(wobble):
        angles = 8 * np.arctan(np.longdouble(1)) * np.arange(n) / n
        z = shift - 4 * spread * np.sin(angles / 2) ** 2 + 2j * speed * np.sin(angles)
        z = t * (z + (wobble(n) - 1) * 4 * abs(spread + speed)) + 1e-200
        modes = scipy.fft.fft(vectors.astype(np.longdouble))
        total = np.exp(z) * modes[0] + t * np.expm1(z) / z * modes[1:].sum(axis=0)
        return scipy.fft.ifft(total).astype(complex)

    return scipy.sparse.csr_array(A), vectors, truth


class Action:
    def __init__(self, seed):
        self.rng = rng = np.random.default_rng([1, seed])
        entry = rng.choice(["phiv"] * 5 + ["expmv", "block", "mass", "expm_multiply", "paper"])
        method = rng.choice(["auto"] * 3 + ["krylov", "chebyshev", "rational", "direct", "phipm"])
        method = {"paper": "phipm", "expm_multiply": "auto"}.get(entry, method)
        form = rng.choice(["sparse", "sparse", "dense", "product"])
        form = "sparse" if method == "rational" or entry == "mass" else form
        make = rng.choice([_small, _product] + [_ring] * int(method != "direct"))
        # The work of a polynomial method grows with stiffness, so it is given less.
        polynomial = method in ("krylov", "chebyshev", "phipm") or form == "product"
        decades = rng.uniform(0, 3.5 if polynomial else 12 if make is _small else 7)
        order = int(rng.integers(4)) if entry in ("phiv", "mass", "paper") else 0
        t = float(2 ** rng.uniform(-3, 2.5))
        A, vectors, truth = make(rng, decades, order, t)

        n = A.shape[0]
        places, reach = rng.permutation(n) if rng.random() < 0.6 else np.arange(n), rng.integers(3)
        units = 2.0 ** rng.integers(-3 * reach, 3 * reach + 1, n)
        size, clock = (
            2.0 ** rng.integers(-60, 60),
            rng.choice([-1, 1]) * 2.0 ** rng.integers(-30, 30),
        )
        A = (A * units[:, None] / units).tocsr()[places][:, places] / clock
        self.inputs = inputs = Inputs(seed)
        #: Whether the product comes back in single precision, which has to be reported or harmless.
        self.is_faulty = form == "product" and entry != "paper" and inputs.rng.random() < 0.1
        if form == "product":
            self.A = _Product(A, inputs, self.is_faulty)
        else:
            self.A = A if form == "sparse" else A.toarray()
        self.vectors = [(size * units * v)[places] / clock**k for k, v in enumerate(vectors)]
        self.t, self.entry, self.method = t * clock, entry, method
        self._truth = lambda wobble: (size * units * truth(wobble))[places]
        self.expected = self._truth(np.ones)

        norm, tolerance = np.linalg.norm(self.expected), 10 ** -rng.uniform(3, 11)
        norm = max(norm, 1e-70 * size)  # below this the fixed-point answer is no answer
        rtol, atol = [(1, 0), (0, 1), (1, 1)][1 if entry == "paper" else rng.integers(3)]
        if entry == "expm_multiply":
            tolerance, rtol, atol = 1e-8, 1, 0
        self.rtol, self.atol = rtol * tolerance, atol * tolerance * norm
        self.tolerance = self.atol + self.rtol * norm
        self.label = f"{make.__name__} {entry} {method} {form} n={n} p={order} {tolerance:.0e}"

    def excess(self):
        """The error over the promise."""
        A, vectors, t = self.A, [*map(self.inputs.vector, self.vectors)], self.t
        if not isinstance(A, _Product) and self.entry != "mass":
            A = self.inputs.matrix(A)
        options = {"rtol": self.rtol, "atol": self.atol, "method": self.method}
        if self.entry == "phiv":
            y = xpexp.phiv(A, vectors, [t / 3, t] if len(vectors) == 2 else [t], **options).y[-1]
        elif self.entry == "expmv":
            y = xpexp.expmv(A, vectors[0], t, **options)
        elif self.entry == "block":
            y = xpexp.expmv(A, np.outer(vectors[0], [1, 0, 0.5, 1, -1]), t, **options)[:, 3]
        elif self.entry == "mass":
            M = scipy.sparse.diags_array(2.0 ** self.rng.integers(-3, 4, A.shape[0]))
            forcing = [M @ v for v in vectors[1:]]
            pair = M @ A, M
            if self.inputs.rng.random() < 0.5:
                pair = self.inputs.on_one_pattern(M @ A, M.diagonal())
            y = xpexp.phiv(pair[0], [vectors[0], *forcing], t, mass=pair[1], **options).y
        elif self.entry == "expm_multiply":
            y = compat.expm_multiply(A, vectors[0], start=0, stop=t, num=2)[-1]
        else:
            y = xpexp.phipm_simul_iom2(t, A, np.transpose(vectors), self.atol)[0][:, 0]
        return np.linalg.norm(y - self.expected) / (PROMISE * self.tolerance)

    def is_answerable(self):
        """Whether the answer stays within the tolerance if the data move by a few roundings."""
        moved = self._truth(lambda shape: 1 + 4.5e-16 * self.rng.integers(-2, 3, shape))
        return np.linalg.norm(moved - self.expected) < self.tolerance


class _Product:
    def __init__(self, matrix, inputs, is_single):
        self.shape, self.dtype = matrix.shape, matrix.dtype
        narrow = np.complex64 if matrix.dtype.kind == "c" else np.float32
        self.matvec = inputs.refilling(matrix.dot)
        if is_single:
            self.matvec = lambda x: (matrix @ x).astype(narrow)
