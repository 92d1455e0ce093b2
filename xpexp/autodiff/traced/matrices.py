"""A stored matrix of any kind, as the library's arrays."""

from typing import Any

import numpy as np

from ...backend.autodiff import Entries, Tensor
from ...backend.contract import is_scipy_sparse
from ...backend.registry import home_of
from ...errors import InputError
from ...linalg.convert import is_stored, read_array
from ...linalg.indices import check_indices
from ...linalg.operators import Diagonal
from ..bridge import Tape
from .backend import Traced, Untraceable


def read_matrix(backend: Traced, A: Any, size: int, name: str) -> Entries | Tensor:
    """The entries of a sparse or diagonal one. A dense one may be a stack."""
    tape = Tape(backend.library)
    tape.warn_if_narrowed(name, A)
    A = tape.gathered(A)
    if not is_stored(A):
        raise Untraceable(f"{name} is known by its product alone, and not by its entries")
    home = home_of(A)
    matrix: Any
    if isinstance(A, Diagonal):
        d = read_array(backend, tape.gathered(A.d), name)
        if tuple(d.shape) not in ((), (1,), (size,)):
            raise InputError(
                f"the diagonal of {name} must have {size} entries, not {tuple(d.shape)}"
            )
        places = backend.asarray(np.arange(size))
        return Entries(backend.xp.broadcast_to(d, (size,)), places, places, (size, size))
    if is_scipy_sparse(A):
        check_indices(A, name)
        A = A.tocoo()
        values, rows, columns = map(backend.asarray, (A.data, A.row, A.col))
        matrix = Entries(values, rows, columns, A.shape)
    elif home is not None and home.is_sparse(A):
        matrix = backend.tracing.entries(A)
    else:
        matrix = read_array(backend, A, name)
    if tuple(matrix.shape[-2:]) != (size, size):
        raise InputError(
            f"{name} must have the shape {(size, size)}, for vectors of {size} entries, not "
            f"{tuple(matrix.shape)}"
        )
    return matrix


def values_of(matrix: Entries | Tensor) -> Tensor:
    return matrix.values if isinstance(matrix, Entries) else matrix
