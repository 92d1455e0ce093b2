"""The shallow-water equations on an icosahedral grid."""

from .grid import Grid
from .model import Model
