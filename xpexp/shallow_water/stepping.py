"""Advance a model to given times.

The steps do not depend on the output times or on the end. A state between two steps comes from a
side branch that is then dropped, so a run has the same bits however it is observed or stopped.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..backend import Array
from ..errors import ConvergenceError, InputError, check_choice, check_number, warn
from ..ode.control import AdaptiveSteps, FixedSteps, Tolerance
from ..ode.control.defect import Inspector
from ..ode.control.fixed import SNAP
from ..ode.integrator import Integrator
from ..ode.schemes import Scheme, find_scheme
from ..ode.schemes.base import Result, Step
from ..ode.tolerance import Norm
from ..phi.solver import Solver
from .equations.orders import SECOND
from .equations.physics import DAY
from .forced_systems import ForcedPackedSystem, ForcedSystem
from .model import Model
from .systems import ModelSystem, PackedSystem

PRECISIONS = ("auto", "double", "single")
PHI_METHODS = ("auto", "chebyshev", "krylov", "phipm")
#: The absolute tolerance of phipm in the paper.
PAPER_TOLERANCE = 1e-4
#: The order of epi3's relative error in a day at the steps of order 2, where it takes one series a
#: step and about the fewest products of any scheme.
_LONG_STEP_ERROR = 1e-5
#: Without a known spectrum Chebyshev would keep an estimate of it, which a file does not.
_REFERENCE_PHI = {"auto": "krylov", "krylov": "krylov", "phipm": "phipm"}


@dataclass(frozen=True)
class Settings:
    """How a run steps. Exactly one of `dt` and `rtol` is set."""

    method: str | Scheme
    dt: float | None
    rtol: float | None
    phi: str
    precision: str

    def as_in_paper(self, model: Model) -> bool:
        return self.phi == "phipm" and not model.fused


def _space_limits_the_accuracy(model: Model) -> bool:
    """Whether order 6 would waste its short steps. A forcing may need them for itself."""
    if model.order != 6 or model.forcing is not None:
        return False
    with model.backend.working():
        return model._discrete.spatial_error > _LONG_STEP_ERROR


def choose_settings(
    model: Model,
    method: str | Scheme | None,
    dt: float | None,
    rtol: float | None,
    phi: str,
    precision: str,
) -> Settings:
    discrete = model._discrete
    if method is None:
        method = "exprb42"
        if dt is None and rtol is None and _space_limits_the_accuracy(model):
            method = "epi3"
            dt = SECOND.step(model.grid.level, discrete.scales.time, model.rotation)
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
        dt = discrete.order.step(model.grid.level, discrete.scales.time, model.rotation)
        if scheme.explicit:
            dt /= 8
    return Settings(method, check_number("dt", dt), None, phi, precision)


class _ForcingInspector(Inspector):
    """Looks between the stages for a pulse or a switch. It keeps nothing, as a file could not."""

    def error(
        self, step: Step, result: Result, tolerance: Tolerance, norm: Norm, estimate: float
    ) -> float:
        return Inspector(self.span).error(step, result, tolerance, norm, estimate)


def _controller(model: Model, settings: Settings) -> FixedSteps | AdaptiveSteps:
    if settings.dt is None:
        if model.forcing is None:
            return AdaptiveSteps(None)
        return AdaptiveSteps(None, inspector=_ForcingInspector(DAY * model._discrete.scales.time))
    if settings.as_in_paper(model):
        return FixedSteps(settings.dt, 1, 1)
    # The φ tolerance is a multiple of the step's extrapolated error. That is about right while
    # steps resolve the gravity waves, and ten times too small once they do not. A greater multiple
    # than this shows in the error of h.
    wave_speed = model._discrete.wave_speed
    multiple = 4 * min(settings.dt * wave_speed / (6 * model.grid.spacing), 1) ** 2
    # The first step has no error to go by, and a short one can be very accurate.
    opening = 2.5e-7 * multiple * min(multiple, 1)
    return FixedSteps(settings.dt, 1e-6, 1e-14, multiple, opening)


def _absolute_tolerance(model: Model, settings: Settings) -> Array | float:
    """What the controller measures each entry against."""
    wave_speed = model._discrete.wave_speed
    if settings.rtol is None:
        if settings.as_in_paper(model):
            return PAPER_TOLERANCE / math.sqrt(4 * model.grid.lattice.size)
        return wave_speed
    if model.fused:  # the kernels hold the depth in units of a speed
        return settings.rtol * wave_speed
    sizes = [wave_speed] * 3 + [model._discrete.scales.depth]
    return settings.rtol * model.backend.asarray(np.repeat(sizes, model.grid.size))


def _system(model: Model, precision: str) -> ModelSystem:
    if model.forcing is None:
        return (PackedSystem if model.fused else ModelSystem)(model, precision)
    return (ForcedPackedSystem if model.fused else ForcedSystem)(model, precision)


class Simulation:
    """A model with the integrator that advances it."""

    def __init__(self, model: Model, settings: Settings) -> None:
        self.model = model
        self.settings = settings
        self.system = _system(model, settings.precision)
        start = self.system.encode(model.y0)
        self.system.start_from(start)
        atol = _absolute_tolerance(model, settings)
        phi = settings.phi if model.fused else _REFERENCE_PHI[settings.phi]
        self.integrator = Integrator(
            self.system,
            0.0,
            start,
            find_scheme(settings.method),
            _controller(model, settings),
            Tolerance(model.backend, 0.0, atol, self.system.total_size),
            Solver(phi),
        )
        self.side_steps = 0
        #: The time over which an adaptive run's first step is judged.
        self._span = DAY * model._discrete.scales.time

    def advance(self, target: float, keep_going: Callable[[float], bool]) -> tuple[float, Array]:
        """The time and state at `target`, or at the step after which `keep_going(t)` is false."""
        main = self.integrator
        try:
            while target - main.t >= main.next_length(self._span) * (1 - SNAP):
                self.step(main, None)
                if not keep_going(main.t) and main.t < target:
                    return main.t, self._checked(main)
            side = main
            if target - main.t > SNAP * main.next_length(self._span):
                side = main.branch()
                while side.t < target:
                    self.step(side, target)
                    self.side_steps += 1
            return target, self._checked(side)
        except ConvergenceError as error:
            settings = self.settings
            remedy = f"a step below {settings.dt:g} s" if settings.dt else "a smaller rtol"
            if self.model.forcing is not None:
                remedy += ", or check the forcing's size and sign"
            raise ConvergenceError(
                f"the run blew up at day {main.t / DAY:.3f} (t = {main.t:g} s): {error}. "
                f"Try a smaller step: {remedy}"
            ) from error

    def step(self, integrator: Integrator, limit: float | None) -> None:
        """One step of the run or, towards `limit`, of a side branch."""
        integrator.step(limit)

    def forcing_norm(self) -> float:
        """At the present time and state. It tells one forcing from another."""
        system = self.system
        assert isinstance(system, ForcedSystem)
        y = system.backend.copy(system.decode(self.integrator.y))
        return system.backend.norm(system.forcing(self.integrator.t, y))

    def _checked(self, integrator: Integrator) -> Array:
        backend = self.model.backend
        y = self.system.decode(integrator.y)
        lowest = backend.to_host(backend.xp.min(y[3 * self.model.grid.size :]))
        if not np.min(backend.team.everyone(float(lowest))) > 0:
            raise ConvergenceError("the depth is no longer positive")
        return y
