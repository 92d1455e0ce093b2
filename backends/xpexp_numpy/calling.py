"""How the kernels are reached without importing Numba before it is needed."""

import functools
import importlib
from types import ModuleType
from typing import Any

import numpy as np

from xpexp.backend import Term


@functools.cache
def vector_kernels() -> ModuleType:
    return importlib.import_module(".vector_kernels", __package__)


def arguments(term: Term, dtype: np.dtype) -> tuple[Any, ...]:
    """A term as the kernels take it, with its scalars in the precision of the vectors."""
    factors = np.array(term[:3], dtype)
    return factors, term.sums[term.first :], term.weights[term.first :]
