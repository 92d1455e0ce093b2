"""The NumPy backend: SciPy's sparse matrices, and threaded kernels in C++."""

from .backend import NumpyBackend

__all__ = ["NumpyBackend"]
