"""Advance a model to given times.

The steps do not depend on the output times or on the end. A state between two steps comes from a
side branch that is then dropped, so a run has the same bits however it is observed or stopped.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..backend import Array
from ..errors import ConvergenceError, InputError, check_choice, check_number, warn
from ..ode.control import AdaptiveSteps, FixedSteps, Tolerance
from ..ode.control.fixed import SNAP
from ..ode.integrator import Integrator
from ..ode.schemes import find_scheme
from ..phi.solver import Solver
from .equations.fused import FusedEquations
from .equations.physics import DAY
from .model import Model
from .systems import ModelSystem, PackedSystem

PRECISIONS = ("auto", "double", "single")
PHI_METHODS = ("auto", "chebyshev", "krylov", "phipm")
#: The absolute tolerance of phipm in the paper.
PAPER_TOLERANCE = 1e-4
#: Without a known spectrum Chebyshev would carry a survey along, which a file does not keep.
_REFERENCE_PHI = {"auto": "krylov", "krylov": "krylov", "phipm": "phipm"}


@dataclass(frozen=True)
class Settings:
    """How a run steps. Exactly one of `dt` and `rtol` is set."""

    method: Any
    dt: float | None
    rtol: float | None
    phi: str
    precision: str

    def as_in_paper(self, model: Model) -> bool:
        return self.phi == "phipm" and not model.fused


def choose_settings(
    model: Model, method: Any, dt: float | None, rtol: float | None, phi: str, precision: str
) -> Settings:
    scheme = find_scheme(method)
    check_choice("φ method", phi, PHI_METHODS)
    check_choice("precision", precision, PRECISIONS)
    if precision == "single" and not model.fused:
        raise InputError("single precision needs the fused kernels; drop one of the two options")
    if phi == "chebyshev" and not model.fused:
        warn("phi='chebyshev' needs the fused kernels' spectrum; running Krylov", UserWarning)
        phi = "krylov"
    if rtol is not None:
        if dt is not None:
            raise InputError("give either a step dt or a tolerance rtol, not both")
        if not 1e-13 <= check_number("rtol", rtol) < 1:
            raise InputError(f"rtol must lie between 1e-13 and 1, not {rtol}")
        return Settings(method, None, float(rtol), phi, precision)
    if dt is None:
        # An hour at level 6 is a Courant number near 15. An explicit scheme needs one below 2.8.
        dt = model._order.step(model.grid) / (8 if scheme.explicit else 1)
    return Settings(method, check_number("dt", dt), None, phi, precision)


class Simulation:
    def __init__(self, model: Model, settings: Settings) -> None:
        self.model, self.settings = model, settings
        backend, equations = model.backend, model._equations
        wave_speed = math.sqrt(model.gravity * model._depth)
        unit: Array | float = wave_speed
        self.system: ModelSystem
        if isinstance(equations, FusedEquations):
            self.system = PackedSystem(model, equations, settings.precision)
        else:
            self.system = ModelSystem(model)
            if settings.rtol is not None:
                sizes = [wave_speed] * 3 + [model._depth]
                unit = backend.asarray(np.repeat(sizes, model.grid.size))
        count = self.system.total_size
        control: FixedSteps | AdaptiveSteps
        if settings.dt is None:
            control, unit = AdaptiveSteps(None), settings.rtol * unit  # type: ignore[operator]
        elif settings.as_in_paper(model):
            control, unit = FixedSteps(settings.dt, 1, 1), PAPER_TOLERANCE / math.sqrt(count)
        else:
            # The extrapolated error is about right while steps resolve the gravity waves, and ten
            # times too small once they do not. Looser shares than these show in the error of h.
            share = 4 * min(settings.dt * wave_speed / (6 * model.grid.spacing), 1) ** 2
            # The first step has no error to go by, and a short one can be very accurate.
            opening = 2.5e-7 * share * min(share, 1)
            control = FixedSteps(
                settings.dt, loosest=1e-6, tightest=1e-14, share=share, opening=opening
            )
        phi = settings.phi if model.fused else _REFERENCE_PHI[settings.phi]
        self.integrator = Integrator(
            self.system,
            0.0,
            self.system.encode(model.y0),
            find_scheme(settings.method),
            control,
            Tolerance(backend, 0.0, unit, count),
            Solver(phi),
        )
        self.side_steps = 0

    def advance(self, target: float, keep_going: Callable[[float], bool]) -> tuple[float, Array]:
        """The time and state at `target`, or at the step after which `keep_going(t)` is false."""
        main = self.integrator
        try:
            while target - main.t >= main.next_length(DAY) * (1 - SNAP):
                main.step()
                if not keep_going(main.t) and main.t < target:
                    return main.t, self._checked(main)
            side = main
            if target - main.t > SNAP * main.next_length(DAY):
                side = main.branch()
                while side.t < target:
                    side.step(target)
                    self.side_steps += 1
            return target, self._checked(side)
        except ConvergenceError as error:
            settings = self.settings
            remedy = f"a step below {settings.dt:g} s" if settings.dt else "a smaller rtol"
            raise ConvergenceError(
                f"the run blew up at day {main.t / DAY:.3f} (t = {main.t:g} s): {error}. "
                f"Try a smaller step: {remedy}"
            ) from error

    def _checked(self, integrator: Integrator) -> Array:
        backend, y = self.model.backend, self.system.decode(integrator.y)
        lowest = backend.to_host(backend.xp.min(y[3 * self.model.grid.size :]))
        if not np.min(backend.team.everyone(float(lowest))) > 0:
            raise ConvergenceError("the depth is no longer positive")
        return y
