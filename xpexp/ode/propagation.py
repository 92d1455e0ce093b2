"""A `Stepper` for y' = A(t) y."""

from typing import Any

from .call import IvpCall
from .stepper import Stepper


def driven_stepper(A: Any, t_span: Any, y0: Any, **options: Any) -> Stepper:
    options = {"rtol": None, "atol": 0.0} | options
    return Stepper.from_call(IvpCall(A=A, t_span=t_span, y0=y0, **options))
