"""Each safeguard is switched off in turn, and a problem that needs it has to show that."""

import functools
import importlib
import warnings
from collections.abc import Callable
from math import inf
from typing import NamedTuple

import pytest

import xpexp
from tests.thresholds import problems
from xpexp.ode.integrator import Integrator
from xpexp.phi.problem import Work

NEVER = 10**9


class Row(NamedTuple):
    constant: str
    #: A value that switches it off.
    off: object
    problem: Callable[[], float]
    #: The least factor on the work without it. By default the problem has to fail.
    costs: float = inf


def on(name, *arguments, **options):
    return functools.partial(getattr(problems, name), *arguments, **options)


def action(seed):
    return on("generated", "action", seed)


def gradient(seed):
    return on("generated", "gradient", seed)


CHEBYSHEV = "phi.methods.chebyshev."
KRYLOV = "phi.methods.krylov."
RATIONAL = "phi.methods.rational."
CONTROL = "ode.control."
ROWS = [
    Row("phi.choice.RETRY_FACTOR", 0, on("another_method_after_a_miss", 1e6, 5e6)),
    Row("phi.choice.RETRY_TIME", 0, on("another_method_after_a_miss", 1e2, 1e5)),
    Row("phi.march._FORECAST_EVERY", NEVER, on("hopeless_action")),
    Row("phi.operands._LEAST_BASIS", 0, on("too_little_memory")),
    Row("phi.problem.UNREASONABLE", inf, on("hopeless_action")),
    Row("phi.split._SHORTEST_FRACTION", 0, on("times_far_apart")),
    Row("phi.split._SAFE_RANGE", 9, on("vectors_near_overflow")),
    Row("phi.step_series._ORDINARY_TOLERANCE", inf, on("huge_state_on_a_device"), 1.5),
    Row("phi.verification.SLACK", 1.0, on("wrong_spectrum", 1.9), 1.3),
    Row("phi.verification._NEEDS_THREE_SOLUTIONS", inf, on("two_that_agree_by_chance")),
    Row("phi.verification._MOST_FURTHER_SOLUTIONS", 1, on("two_that_agree_by_chance")),
    Row("phi.verification._LEAST_TIGHTENING", 1.0, on("second_solution_is_much_tighter")),
    Row("phi.methods.dense_copy.MAX_SIZE", NEVER, on("too_large_for_dense")),
    Row("phi.methods.direct.TINY_SIZE", 0, action(46), 1.2),
    Row("phi.methods.phipm._CAREFUL_SIZE", 1, action(15), 1.05),
    Row(CHEBYSHEV + "ellipse._OUTER_CONTOUR", 0.0, on("late_coefficients")),
    Row(CHEBYSHEV + "method._ENLARGEMENTS", (1.0,), on("wrong_spectrum", 1.6, product=True), 1.05),
    Row(CHEBYSHEV + "method.MARGIN", 0.0, on("diffusion", "chebyshev", 100j, product=True), 1.3),
    Row(CHEBYSHEV + "series._UNSCALED", inf, on("scaled_vector", "chebyshev", 1.5e306), 2),
    Row(KRYLOV + "estimate._TRANSIENT_GROWTH", inf, action(1732)),
    Row(KRYLOV + "method.TRIAL_SIZE", 2, on("diffusion", "krylov", 3000.0), 1.1),
    Row(KRYLOV + "method._DROPPED", inf, action(8), 1.5),
    Row(KRYLOV + "method._MOST_EXTENSION", 1e9, on("scaled_vector", "krylov", 1.0), 1.5),
    Row(KRYLOV + "method._SPARE", 0, action(2), 1.05),
    Row(KRYLOV + "method._OTHER_SIZES", 0, action(7265)),
    Row(RATIONAL + "basis._RELAXATION", 1.0, on("counted_solves", 0.01), 1.1),
    Row(RATIONAL + "basis._CONDITION", inf, action(1424), 2),
    Row(RATIONAL + "basis._AMPLIFYING", inf, action(1318)),
    Row(RATIONAL + "frequencies._ESTIMATE_STRETCH", 1.0, on("frequencies_from_products")),
    Row(RATIONAL + "resolvent._MOST_REFINEMENTS", 1, on("inexact_solver", 0.01), 3),
    Row(RATIONAL + "resolvent._WRONG", inf, on("inexact_solver", 9)),
    Row(RATIONAL + "resolvent._KEPT_SHIFTS", 1, on("diffusion", "rational", 30j), 1.02),
    Row(RATIONAL + "step.LOOSENESS", 1.0, on("line", 300, with_jac=True, dt=0.05), 1.05),
    Row(RATIONAL + "substeps.SHARPEN_SIZE", NEVER, on("queue"), 4),
    Row(RATIONAL + "substeps._OUTPUT_RANGE", inf, on("decades_of_time", "rational"), 2),
    Row(RATIONAL + "substeps._LEAST_FRACTION", 0, on("decades_of_time", "rational"), 1.04),
    Row(RATIONAL + "substeps._HALVINGS", 1, action(1), 1.1),
    Row(RATIONAL + "substeps._ROOMY", 0, on("diffusion", "rational", 30j), 1.03),
    Row("ode.assemble._TIGHTEST_PHI", 0, on("fixed_steps", phi="krylov"), 1.2),
    Row("ode.assemble._LEAST_NORM_RTOL", 0, on("unreachable_rtol", "propagate")),
    Row(CONTROL + "adaptive.SAFETY", 1.0, on("stopped", "blows up"), 1.1),
    Row(CONTROL + "adaptive.RETRY_SAFETY", 1.0, on("generated", "ode", 51), 1.5),
    Row(CONTROL + "adaptive.LEAST_REMEMBERED", 1e-10, on("step_after_an_exact_one")),
    Row(CONTROL + "adaptive.MIN_FACTOR", 0.9, on("stopped", "NaN or Inf"), 1.3),
    Row(CONTROL + "adaptive.MAX_FACTOR", 1e6, on("growth_of_an_exact_step")),
    Row(CONTROL + "adaptive.MIN_RETRY_FACTOR", 0, on("generated", "ode", 115), 1.1),
    Row(CONTROL + "defect._CUBIC_LIMIT", inf, on("spring", "buffer", 0.16)),
    Row(CONTROL + "defect._MOST_SAMPLES", NEVER, on("long_oscillation"), 1.5),
    Row(CONTROL + "defect._NEGLIGIBLE", 0.3, on("steps_on_a_slow_manifold"), 1.05),
    Row(CONTROL + "defect._WEIGHT", 0, on("spring", "push")),
    Row(CONTROL + "fixed.SNAP", 0, on("end_a_rounding_past_a_step")),
    Row(CONTROL + "stalls._WINDOW", NEVER, on("stopped", "chatters")),
    Row(CONTROL + "stalls._HOPELESS", inf, on("stopped", "chatters")),
    Row(CONTROL + "stalls._JUMP_FRACTION", 1e3, on("stopped", "chatters")),
    Row(CONTROL + "stalls._GROWTH_AS_STEPS_SHRINK", inf, on("stopped", "blows up")),
    Row(CONTROL + "stalls._LINEAR_WITHIN", inf, on("dense_output_at_rounding")),
    Row(CONTROL + "stalls._HARMFUL", inf, on("wrong_jacobian")),
    Row("ode.jacobian.differences._MOVE_FACTORS", (1.0,), on("edge_of_the_domain")),
    Row("ode.jacobian.differences._MOST_NONLINEAR", inf, on("robertson_by_products")),
    Row("ode.jacobian.storage.SMALL_SIZE", 0, on("break_by_rounding"), 1.5),
    Row("ode.jacobian.storage._DIAGONAL_GUESSES", 0, on("line", 300), 2),
    Row("ode.jacobian.storage._SCAN_RATIO", inf, on("line", 150, True), 1.15),
    Row("ode.jacobian.storage._CHECK_MARGIN", 0, on("line", 300), 2),
    Row("ode.output.dense._ROUNDING", 0, on("far_extrapolation")),
    Row("ode.output.events._NEAR", 0, on("grazing_event")),
    Row("ode.polynomials._NOISE", 0, on("noisy_path"), 3),
    Row("ode.run._MOST_FIXED_STEPS", inf, on("too_many_fixed_steps")),
    Row("ode.schedule.BREAK_MARGIN", 0, on("break_by_rounding")),
    Row("ode.schemes.magnus.DOUBLING", 0, on("generated", "ode", 19)),
    Row("ode.systems.driven._PHI_FRACTION", 100, on("driven_line", 5j), 1.3),
    Row("ode.systems.function_of_time._SMALL_SCAN", 1, on("driven_pulse", "function", 2, 5e-4)),
    Row("ode.systems.function_of_time._LARGE_SCAN", 1, on("driven_pulse", "function", 150, 3e-3)),
    Row("ode.tolerance._LEAST_RTOL", 0, on("unreachable_rtol", "solve_ivp")),
    Row("autodiff.flow._SMALL", 1e4, gradient(25)),
    Row("autodiff.flow._MARKOV", inf, on("slope_in_a_stiff_problem")),
    Row("autodiff.flow.TIME_SAMPLES", 1, gradient(20)),
    Row("autodiff.probes._ASIDE", 0, gradient(100)),
    Row("autodiff.probes._ROUNDING", 0, on("smooth_function_of_many_unknowns")),
    Row("autodiff.probes._MARGIN", inf, on("detach_within_a_window")),
    Row("autodiff.quadrature._TAIL_FRACTION", 0, on("gradient_of_an_action", "krylov", 33)),
    Row("autodiff.replay._REPLAY_TOLERANCES", inf, on("closure_that_changes_in_mid_course")),
    Row("autodiff.series._TERM_BOUND", 1e-9, on("gradient_of_an_action", "chebyshev", 30)),
    Row("autodiff.switches._KEPT_FRACTION", 1, on("event_far_from_a_switch", 0.6, 2e-5)),
    Row("autodiff.switches._CONTRAST", 1e300, on("event_far_from_a_switch", 0.6, 2e-5)),
    Row("autodiff.switches._MATCH_TOLERANCES", inf, on("event_far_from_a_switch", 0.505, 1.0)),
    Row("autodiff.switches._MATCH_FRACTION", inf, on("event_far_from_a_switch", 0.6, 2e-5)),
]


class TooLong(BaseException):
    """A run that would hang is cut off by its count of products and steps, not by a clock."""


class Meter:
    def __init__(self, monkeypatch):
        self.count = 0
        self.limit = inf
        for owner, name in (Work, "spend"), (Integrator, "step"):
            monkeypatch.setattr(owner, name, self._counting(getattr(owner, name)))

    def _counting(self, method):
        def counted(owner, *arguments):
            self.count += arguments[0] if arguments and isinstance(owner, Work) else 1
            if self.count > self.limit:
                raise TooLong
            return method(owner, *arguments)

        return counted

    def work(self, problem):
        """The problem's own measure, if it has one."""
        self.count = 0
        forget_coefficients()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            warnings.simplefilter("error", xpexp.AccuracyWarning)
            return problem() or self.count


def forget_coefficients():
    xpexp.phi.methods.chebyshev.ellipse._kept_coefficients.cache_clear()
    xpexp.phi.methods.chebyshev.region.fitted.cache_clear()


@pytest.mark.parametrize("row", ROWS, ids=lambda row: row.constant)
def test_a_problem_needs_it(row, monkeypatch, request):
    request.addfinalizer(forget_coefficients)
    meter = Meter(monkeypatch)
    with_it = meter.work(row.problem)

    module, name = row.constant.rsplit(".", 1)
    monkeypatch.setattr(importlib.import_module(f"xpexp.{module}"), name, row.off)
    meter.limit = 6 * meter.count + 100
    try:
        without_it = meter.work(row.problem)
    except (Exception, TooLong, pytest.fail.Exception):
        without_it = inf
    assert without_it >= row.costs * max(with_it, 1)
