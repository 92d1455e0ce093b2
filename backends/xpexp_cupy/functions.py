"""The φ functions of a diagonal's entries, in one launch."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from xpexp.backend import Array

from .launch import blocks_for

if TYPE_CHECKING:
    from .backend import CupyBackend


def phi_table(backend: CupyBackend, z: Array, order: int, radius: float, terms: int) -> Array:
    kernels = backend.module("kernels/functions", z.dtype)
    size = z.shape[0]
    inverse_factorials = backend.asarray(np.array([1 / math.factorial(k) for k in range(terms)]))
    table = backend.empty((order + 1, size), z.dtype)
    series = terms, float(radius), inverse_factorials
    entries = kernels.array(backend.asarray(z), size)
    kernels.launch("phi_table", blocks_for(size), entries, size, order, *series, table)
    return table
