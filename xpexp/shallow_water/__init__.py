"""The shallow-water equations on an icosahedral grid."""

from .mesh.grid import Grid
from .model import Model
from .plots import plot_file
from .run import Run, resume, simulate

__all__ = ["Grid", "Model", "Run", "plot_file", "resume", "simulate"]
