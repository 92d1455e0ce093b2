"""φ sums of small matrices in fixed-point integers, far beyond double precision."""

import math
from fractions import Fraction

import numpy as np

BITS = 420


def _fixed(values, bits):
    return np.frompyfunc(lambda x: int(Fraction(x) * 2**bits), 1, 1)(values)


def exact_phi_sum(A, vectors, t):
    """Σ t^l φ_l(tA) v_l for a real A, by Taylor's series and squaring of the bordered matrix."""
    size, order = len(A), len(vectors) - 1
    bordered = np.eye(size + order, k=-1)
    bordered[: size + 1] = 0
    bordered[:size] = np.column_stack([A, *vectors[1:]])
    halvings = max(math.frexp(abs(t) * abs(bordered).sum(axis=0).max())[1], 0) + 12
    scaled = _fixed(bordered, BITS) * _fixed(t, BITS) >> BITS + halvings
    total = identity = _fixed(np.eye(len(bordered)), BITS)
    for k in range(22, 0, -1):
        total = identity + (scaled @ total >> BITS) // k
    for _ in range(halvings):
        total = total @ total >> BITS
    start = _fixed(np.concatenate([vectors[0], np.eye(1, order)[0]]), BITS)
    return np.array([x / 4**BITS for x in (total @ start)[:size]])
