"""The CuPy backend: cupyx.scipy.sparse, and fused CUDA kernels."""

from .backend import CupyBackend

__all__ = ["CupyBackend"]
