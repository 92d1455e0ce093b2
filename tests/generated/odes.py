"""Seeded ODEs with pulses, kinks, switches and events, whose solutions have closed forms.

A family gives rates d, the rest N of y' = d y + N(t, y), its diagonal derivative, y(0) and y(1).
"""

import math

import numpy as np
import scipy.sparse
import scipy.special

import xpexp

from .forms import Inputs

#: Local errors add up, so the end state is right within this many tolerances.
PROMISE = 100


def pulse(rng, n):
    d, centre, width = (
        -(10 ** rng.uniform(-1, 0.7, n)),
        rng.uniform(0.2, 0.9),
        rng.uniform(1, 6) / 150,
    )
    y0, shift = rng.uniform(0, 1, n) * rng.integers(2), d * width / 2
    reach = scipy.special.erf((1 - centre) / width + shift) + scipy.special.erf(
        centre / width - shift
    )
    end = y0 * np.exp(d) + math.sqrt(math.pi) / 2 * np.exp(d * (1 - centre) + shift**2) * reach

    def rest(t, y):
        return np.full(n, math.exp(-(((t - centre) / width) ** 2)) / width)

    return d, rest, lambda t, y: np.zeros(n), y0, end


def kink(rng, n):
    """A ramp, or a jump, in the forcing."""
    d, start, jump = -(10 ** rng.uniform(-1, 5, n)), rng.uniform(0.1, 0.95), rng.integers(2)
    z, y0 = d * (1 - start), rng.uniform(0.5, 1, n)
    end = y0 * np.exp(d) - (np.expm1(z) if jump else (np.expm1(z) - z) / d)

    def rest(t, y):
        return -d * (float(t > start) if jump else max(t - start, 0))

    return d, rest, lambda t, y: np.zeros(n), y0, end


def switch(rng, n):
    """Growth is exponential until y passes 1, and is then held back."""
    d, brake, when = rng.uniform(1, 9, n), 10 ** rng.uniform(1, 4, n), rng.uniform(0.2, 0.95, n)
    end = 1 + d * np.expm1((d - brake) * (1 - when)) / (d - brake)

    def rest(t, y):
        return -brake * np.maximum(y - 1, 0)

    return d, rest, lambda t, y: -brake * (y > 1), np.exp(-d * when), end


def logistic(rng, n):
    d, y0 = 10 ** rng.uniform(0, 3, n), 10 ** rng.uniform(-1.5, 0.5, n)
    return (
        d,
        lambda t, y: -d * y * y,
        lambda t, y: -2 * d * y,
        y0,
        1 / (1 + (1 / y0 - 1) * np.exp(-d)),
    )


def waves(rng, n):
    """A stiff decay that follows a fast forcing."""
    d, w = -(10 ** rng.uniform(0, 5, n)), rng.uniform(1, 60)
    end = 2 + math.sin(w) + np.exp(d)

    def rest(t, y):
        return w * math.cos(w * t) - d * (2 + math.sin(w * t))

    return d, rest, lambda t, y: np.zeros(n), np.full(n, 3.0), end


class Ode:
    is_faulty = False

    def __init__(self, seed):
        self.inputs = Inputs(seed)
        self.rng = rng = np.random.default_rng([2, seed])
        self.family = rng.choice([pulse, kink, switch, logistic, waves, "events", "driven"])
        self.clock = rng.choice([-1, 1]) * 10 ** rng.uniform(-6, 6)
        self.start, self.rtol = self.clock * rng.choice([0, -0.5, 7]), 10 ** -rng.uniform(3, 7.5)
        self.span = self.start, self.start + self.clock
        self.label = f"{getattr(self.family, '__name__', self.family)} {self.rtol:.0e}"

    def is_answerable(self):
        return True

    def excess(self):
        """The error over the promise."""
        run = {"events": self._events, "driven": self._driven}.get(self.family, self._closed_form)
        sol, miss = run(self.rng)
        if not sol.success:
            raise xpexp.ConvergenceError(sol.message)
        return miss / PROMISE

    def _closed_form(self, rng):
        n, clock = rng.choice([1, 3, 6 if self.family is switch else 40]), self.clock
        d, rest, derivative, y0, end = self.family(rng, n)
        units = 10 ** rng.uniform(-8, 8) * 10 ** rng.uniform(-2, 2, n)
        atol = self.rtol * units * 1e-3
        style = rng.choice(["differences", "jac", "sparsity", "diagonal", "matrix"])
        semilinear = style in ("diagonal", "matrix")

        def fun(t, y):
            y = y / units
            return units * (rest((t - self.start) / clock, y) + (not semilinear) * d * y) / clock

        def jac(t, y):
            return np.diag(d + derivative((t - self.start) / clock, y / units)) / clock

        inputs = self.inputs
        options = {
            "jac": {"jac": inputs.refilling(jac)},
            "sparsity": {"jac_sparsity": inputs.matrix(scipy.sparse.eye_array(n))},
            "diagonal": {"linear": inputs.keep(xpexp.Diagonal(d / clock))},
            "matrix": {"linear": inputs.matrix(np.diag(d / clock))},
        }.get(style, {})
        others = ["etd43"] if semilinear else ["exprb43", "pexprb43", "exprb53"]
        method = rng.choice([None, None, rng.choice(others)])
        self.label += f" {style} {method} n={n}"
        options |= {"rtol": self.rtol, "atol": inputs.vector(atol)}
        start = inputs.vector(units * y0)
        sol = xpexp.solve_ivp(inputs.refilling(fun), self.span, start, method, **options)
        return sol, np.max(abs(sol.y[:, -1] - units * end) / (atol + self.rtol * units * abs(end)))

    def _events(self, rng):
        """Each time that a linear oscillator passes a level."""
        turn, level, unit = rng.uniform(5, 120), rng.uniform(-0.8, 0.8), 10 ** rng.uniform(-6, 6)
        A = turn / self.clock * np.array([[0, 1.0], [-1, 0]])
        general = (lambda t, y: A @ y), rng.choice([{}, {"jac": A}, {"autonomous": True}])
        fun, options = ((lambda t, y: 0 * y), {"linear": A}) if rng.random() < 0.25 else general
        options |= {"events": lambda t, y: y[0] - level * unit, "atol": self.rtol * unit}
        sol = xpexp.solve_ivp(fun, self.span, [unit, 0], rtol=self.rtol, **options)
        angles = np.sort(
            2 * np.pi * np.arange(25)[:, None] + np.arccos(level) * np.array([1, -1]), None
        )
        expected, found = angles[(angles > 0) & (angles < turn)], sol.t_events[0]
        if len(found) != len(expected):
            return sol, math.inf
        return sol, abs((found - self.start) / self.clock * turn - expected).max() / self.rtol

    def _driven(self, rng):
        """A short pulse turns each mode of a Hermitian matrix by an angle of its own."""
        n, clock = rng.choice([2, 7, 40]), self.clock
        modes = np.linalg.qr(rng.normal(size=(n, n)))[0]
        levels, turns, y0 = rng.uniform(-30, 30, n), rng.uniform(-3, 3, n), rng.normal(size=n)
        A0, A1 = (-1j / clock * (modes * values) @ modes.T for values in (levels, turns))
        centre, width = rng.uniform(0.3, 0.8), 10 ** rng.uniform(-2.7, -1.5)

        def shape(t):
            return math.exp(-((((t - self.start) / clock - centre) / width) ** 2)) / width

        A = [A0, (A1, shape)] if rng.random() < 0.7 else lambda t: A0 + shape(t) * A1
        A = self.inputs.refilling(A) if callable(A) else self.inputs.keep(A)
        y0 = self.inputs.vector(y0)
        sol = xpexp.propagate(A, self.span, y0, rng.choice([None, "cf4"]), rtol=self.rtol)
        end = modes @ (np.exp(-1j * (levels + math.sqrt(math.pi) * turns)) * (y0 @ modes))
        return sol, np.linalg.norm(sol.y[:, -1] - end) / (self.rtol * np.linalg.norm(y0))
