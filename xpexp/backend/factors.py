"""A factorised matrix on the host, as a backend receives it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Factors:
    #: B⁻¹ b as a new array, for b of shape (n,) or (n, k).
    solve: Callable[[Any], Any]
    #: SciPy's own object, if SuperLU made the factors.
    superlu: Any = None
    #: The solve on each device that holds a copy, which thus lasts as long as the factors do.
    on_devices: dict[object, Callable[[Any], Any]] = field(
        default_factory=dict, init=False, compare=False
    )
