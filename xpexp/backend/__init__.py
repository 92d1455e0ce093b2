"""The contract between the algorithms and an array library. See docs/backends.md."""

from ..errors import BackendUnavailableError, OutOfMemoryError
from ..typing import Array, Block
from .contract import Backend, register_kernel
from .operator import Operator, Term, Terms
from .registry import available_backends, get_backend, register_backend
from .sparse import SparseOperator

__all__ = [
    "Array",
    "Backend",
    "BackendUnavailableError",
    "Block",
    "Operator",
    "OutOfMemoryError",
    "SparseOperator",
    "Term",
    "Terms",
    "available_backends",
    "get_backend",
    "register_backend",
    "register_kernel",
]
