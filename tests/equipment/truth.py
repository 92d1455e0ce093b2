"""Independent answers."""

from pathlib import Path

import numpy as np
import scipy.linalg
import scipy.sparse

ROOT = Path(__file__).parents[2]


def phi_sum(A, vectors, t):
    """Σ t^l φ_l(tA) v_l, from the exponential of a block matrix that holds each φ_l whole."""
    if np.ndim(t):
        return np.array([phi_sum(A, vectors, s) for s in t])
    A = A.toarray() if scipy.sparse.issparse(A) else A
    n = len(A)
    blocks = np.eye(n * len(vectors), k=n, dtype=complex if np.iscomplexobj(t * A) else float)
    blocks[:n, :n] = t * A.astype(np.promote_types(A.dtype, float))
    phis = np.split(scipy.linalg.expm(blocks)[:n], len(vectors), axis=1)
    return sum(t**k * (phis[k] @ v) for k, v in enumerate(vectors) if v is not None)


def relative_error(found, expected):
    """The worst over the rows, in the 2-norm."""
    scale = np.abs(expected).max(axis=-1, keepdims=True)
    miss = np.linalg.norm((found - expected) / scale, axis=-1)
    return np.max(miss / np.linalg.norm(expected / scale, axis=-1))


def second_difference(n):
    return scipy.sparse.diags_array(
        [1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr"
    )


def heat(t, v):
    """exp(t second_difference) v, by the sine transform."""
    import scipy.fft

    n = np.shape(v)[-1]
    rates = -4 * np.sin(np.pi * np.arange(1, n + 1) / (2 * n + 2)) ** 2
    return scipy.fft.idst(np.exp(np.multiply.outer(t, rates)) * scipy.fft.dst(v, 1), 1)


def noise(*shape, seed=0, dtype=float):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=shape)
    return (values + 1j * rng.normal(size=shape) if np.dtype(dtype).kind == "c" else values).astype(
        dtype
    )
