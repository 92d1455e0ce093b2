"""The PyTorch backend: its tensors, its sparse matrices and its automatic differentiation."""

from .backend import TorchBackend

__all__ = ["TorchBackend"]
