"""The shallow-water equations on an icosahedral grid."""

from .analysis.export import export
from .analysis.plots import plot_file
from .analysis.verify import verify
from .balance import balance
from .linearise import linearise
from .mesh.grid import Grid
from .model import Model
from .simulate import Run, resume, simulate

__all__ = [
    "Grid",
    "Model",
    "Run",
    "balance",
    "export",
    "linearise",
    "plot_file",
    "resume",
    "simulate",
    "verify",
]
