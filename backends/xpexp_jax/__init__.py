"""The JAX backend: its arrays, its sparse matrices and its automatic differentiation."""

from .backend import JaxBackend

__all__ = ["JaxBackend"]
