"""Operators as engineers have them, and answers for those that use none of xpexp."""

import functools

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg


def burnup(n, seed=0):
    """Decay down the chart, capture up it, and fission from its top. Rates span 30 decades."""
    rng = np.random.default_rng(seed)
    decay = np.where(rng.random(n) < 0.15, 0, 10 ** rng.uniform(-11, 2, n))
    decay[3::50] = 10 ** rng.uniform(6, 20, len(decay[3::50]))
    decay[0], decay[-6:] = 0, 1e-15
    capture = 10 ** rng.uniform(-12, -7.5, n - 5)
    gains = scipy.sparse.diags_array([decay[1:], capture], offsets=[1, -5]).tolil()
    gains[: n // 3, -6:] = rng.random((n // 3, 6)) * 1e-7 / n
    losses = decay + np.pad(capture, (0, 5)) + np.pad(np.full(6, 1e-8), (n - 6, 0))
    return (gains - scipy.sparse.diags_array(losses)).tocsr(), np.pad([3e22, 1e21], (n - 2, 0))


def by_contour(A, v, t, mass=None, load=0.0, points=32):
    """The inverse Laplace transform, by the midpoint rule on a parabola round the negative axis."""
    mass = scipy.sparse.eye_array(len(v)) if mass is None else mass
    total = 0
    for angle in np.pi * np.arange(1, points, 2) / points:
        z = points * (0.1309 - 0.1194 * angle**2 + 0.25j * angle)
        x = scipy.sparse.linalg.spsolve((z * mass - t * A).tocsc(), mass @ v + t * load / z)
        total = total + 2 * (np.exp(z) * (0.25j - 0.2388 * angle) * x).imag
    return total


def line(n):
    """The stiffness and the mass of linear elements on the unit interval, with its ends at zero."""
    beside = scipy.sparse.diags_array([1.0, 1], offsets=[-1, 1], shape=(n, n), format="csr")
    identity = scipy.sparse.eye_array(n, format="csr")
    return (2 * identity - beside) * (n + 1), (4 * identity + beside) / (6 * (n + 1))


class Cube:
    """Trilinear elements, whose modes are products of those of a line."""

    def __init__(self, n):
        K, M = line(n)
        kron = functools.partial(functools.reduce, lambda a, b: scipy.sparse.kron(a, b, "csr"))
        self.K = kron([K, M, M]) + kron([M, K, M]) + kron([M, M, K])
        self.M = kron([M, M, M])
        self.slope = kron(
            [scipy.sparse.diags_array([-0.5, 0.5], offsets=[-1, 1], shape=K.shape), M, M]
        )
        rates, self._modes = scipy.linalg.eigh(K.toarray(), M.toarray())
        self.rates = np.add.outer(np.add.outer(rates, rates), rates).ravel()

    def _each_axis(self, matrix, x):
        x = x.reshape((len(matrix),) * 3)
        return np.einsum("ai,bj,ck,ijk->abc", matrix, matrix, matrix, x, optimize=True).ravel()

    def of(self, function, load):
        """function(M⁻¹K) M⁻¹ load."""
        amounts = self._each_axis(self._modes.T, load)
        return self._each_axis(self._modes, function(self.rates) * amounts)

    def heat(self, u, load, t):
        return self.of(lambda k: np.exp(-k * t), self.M @ u) - self.of(
            lambda k: np.expm1(-k * t) / k, load
        )


def first_order(K, damping=None):
    """u'' = −K u − damping u', in u and u'."""
    blocks = [
        [None, scipy.sparse.eye_array(K.shape[0])],
        [-K, None if damping is None else -damping],
    ]
    return scipy.sparse.block_array(blocks, format="csr")


def vibration(K, M, u, w, t, alpha=0.0, beta=0.0):
    """M u'' + (α M + β K) u' + K u = 0, mode by mode."""
    squares, modes = scipy.linalg.eigh(K.toarray(), M.toarray())
    a, b = modes.T @ (M @ u), modes.T @ (M @ w)
    decay = (alpha + beta * squares) / 2
    omega = np.sqrt(squares - decay**2 + 0j)
    even = (np.exp((1j * omega - decay) * t) + np.exp((-1j * omega - decay) * t)) / 2
    odd = (np.exp((1j * omega - decay) * t) - np.exp((-1j * omega - decay) * t)) / (2j * omega)
    position = even * a + odd * (b + decay * a)
    velocity = even * b - odd * (squares * a + decay * b)
    return np.append(modes @ position.real, modes @ velocity.real)
