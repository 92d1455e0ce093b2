"""The shallow-water equations on an icosahedral grid."""

from .initialisation import balance
from .latlon import export
from .mesh.grid import Grid
from .model import Model
from .plots import plot_file
from .run import Run, resume, simulate
from .scores import verify

__all__ = ["Grid", "Model", "Run", "balance", "export", "plot_file", "resume", "simulate", "verify"]
