"""The NumPy backend: SciPy's sparse matrices, and threaded Numba kernels for large vectors."""

from .backend import NumpyBackend

__all__ = ["NumpyBackend"]
