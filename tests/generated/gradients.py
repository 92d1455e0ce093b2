"""Seeded derivatives, in either mode and either library, of solutions that have closed forms.

A family gives its parameters, the solve as a function of them, and that function's closed form.
"""

import math

import numpy as np
import scipy.linalg
import scipy.sparse

import xpexp
from tests.equipment.libraries import Jax, Torch

from .forms import Inputs

#: Local errors add up, so a derivative is right within this many tolerances.
PROMISE = 100


class Gradient:
    def __init__(self, seed):
        self.rng = rng = np.random.default_rng([3, seed])
        self.inputs = Inputs(seed)
        # JAX compiles each function, which takes most of its time here.
        self.library = Jax if rng.random() < 0.12 else Torch
        self.is_forward = rng.random() < 0.4
        self.family = rng.choice([name for name in vars(Gradient) if name.startswith("of_")])
        self.clock = rng.choice([-1, 1]) * 10 ** rng.uniform(-4, 4)
        self.start = self.clock * rng.choice([0, -0.5, 3])
        self.unit = 10 ** rng.uniform(-5, 5)
        self.rtol = 10 ** -rng.uniform(4, 7)
        #: Whether it is posed so that the only right answer may be a `DerivativeError`.
        self.is_faulty = False
        mode = "forward" if self.is_forward else "reverse"
        self.label = f"gradient {self.family} {self.library.name} {mode} {self.rtol:.0e}"

    def is_answerable(self):
        return True

    def excess(self):
        """The error over the promise."""
        lib = self.library()
        parameters, solve, exact = getattr(self, self.family)(lib, self.rng)
        parameters = np.array(parameters, float)
        moves = 1e-4 * np.eye(len(parameters))
        differences = [
            8 * (exact(parameters + d) - exact(parameters - d))
            - (exact(parameters + 2 * d) - exact(parameters - 2 * d))
            for d in moves
        ]
        expected = np.array(differences) / 12e-4
        if self.is_forward:
            direction = self.rng.normal(size=len(parameters))
            direction /= np.linalg.norm(direction)
            miss = abs(lib.push(solve, [parameters], [direction]) - expected @ direction)
        else:
            miss = np.linalg.norm(lib.pull(solve, [parameters], 1.0)[0] - expected)
        return miss / (PROMISE * self.rtol * np.linalg.norm(expected))

    def _time(self, s):
        return self.start + self.clock * s

    def _solve(self, rate, y0, p, start=0.0, end=1.0, **options):
        """For y′ = rate(s, y, p) on [0, 1], in other units. `start` is a time in those."""

        def fun(t, y, p):
            return self.unit / self.clock * rate((t - self.start) / self.clock, y / self.unit, p)

        span = options.pop("span", (self._time(start), self._time(end)))
        tolerances = {"rtol": self.rtol, "atol": 1e-3 * self.rtol * self.unit}
        return xpexp.solve_ivp(fun, span, self.unit * y0, args=(p,), **tolerances, **options)

    def of_a_window(self, lib, rng):
        """An input, which may be zero, acts for a while."""
        first, width = rng.uniform(0.05, 0.85), 10 ** rng.uniform(-2.2, -1)
        dose = rng.choice([0.0, 0.0, 1.0]) if width > 1 / 40 else 0.0

        def solve(p):
            def rate(s, y, p):
                return -p[1] * y + p[0] * (1.0 * ((s > first) & (s < first + width))) / width

            return self._solve(rate, p[2:], p).y[0, -1] / self.unit

        def exact(p):
            added = math.exp(p[1] * (first - 1)) * math.expm1(p[1] * width) / (p[1] * width)
            return p[2] * math.exp(-p[1]) + p[0] * added

        return [dose, rng.uniform(0.1, 2), rng.choice([0.0, 1.0])], solve, exact

    def of_a_loop(self, lib, rng):
        """Each leg has its own control, which its function may or may not keep."""
        controls = rng.uniform(-2, 2, 3)
        style = rng.choice(["bound", "refilled argument", "closure", "refilled closure"])
        self.is_faulty = "closure" in style
        self.label += f" {style}"

        def solve(p):
            y, held = p[1:], np.zeros(1)
            for k, u in enumerate(controls):
                held[0] = u
                span = self._time(k / 3), self._time((k + 1) / 3)
                fun = {
                    "bound": lambda t, y, p, _, u=u: p[0] * u * y / self.clock,
                    "refilled argument": lambda t, y, p, held: p[0] * held[0] * y / self.clock,
                    "closure": lambda t, y, p, _: p[0] * u * y / self.clock,  # noqa: B023
                    "refilled closure": lambda t, y, p, _: p[0] * held[0] * y / self.clock,
                }[style]
                y = xpexp.solve_ivp(fun, span, y, args=(p, held), rtol=self.rtol).y[:, -1]
            return y[0]

        return [rng.choice([0.0, 0.7]), 1.0], solve, lambda p: p[1] * np.exp(p[0] * controls.mean())

    def of_a_switch_in_time(self, lib, rng):
        style = rng.choice(["tracked", "tracked", "constant", "undeclared"])
        self.is_faulty = style != "tracked"
        self.label += f" {style}"
        when = rng.uniform(0.1, 0.9)

        def solve(p):
            def rate(s, y, p):
                return -y * lib.xp.where(s < p[0], p[1], p[2])

            breaks = {"tracked": [self._time(p[0])], "constant": [self._time(when)]}.get(style, ())
            return self._solve(rate, p[3:], p, breaks=breaks).y[0, -1] / self.unit

        def exact(p):
            return p[3] * math.exp(-p[1] * p[0] - p[2] * (1 - p[0]))

        return [when, rng.uniform(0, 1), rng.uniform(1.2, 3), 1.0], solve, exact

    def of_a_threshold(self, lib, rng):
        """Growth changes its rate at a level."""
        style = rng.choice(["event", "restart", "undeclared"])
        self.is_faulty = style == "undeclared"
        self.label += f" {style}"

        def level(t, y, p):
            return y[0] / self.unit - p[0]

        level.terminal = style == "restart"

        def solve(p):
            def rate(s, y, p):
                return y * lib.xp.where(y < p[0], p[1], p[2])

            sol = self._solve(rate, p[3:], p, events=None if self.is_faulty else level)
            if level.terminal:
                span = sol.t[-1], self._time(1)
                sol = self._solve(rate, sol.y[:, -1] / self.unit, p, span=span)
            return sol.y[0, -1] / self.unit

        def exact(p):
            return p[0] * math.exp(p[2] * (1 - math.log(p[0] / p[3]) / p[1]))

        return [rng.uniform(1.2, 2), rng.uniform(1, 3), rng.uniform(0.1, 0.8), 1.0], solve, exact

    def of_a_stiff_follower(self, lib, rng):
        """A fast unknown follows a slow one, whose term may be hidden from the library."""
        fast = 10 ** rng.uniform(1, 8)
        self.is_faulty = rng.random() < 0.3
        hide = lib.detach if self.is_faulty else (lambda x: x)

        def solve(p):
            def rate(s, y, p):
                return lib.xp.stack([fast * (y[1] - y[0]), -p[0] * hide(y[1])])

            y0 = lib.xp.stack([p[1], p[1]])
            return self._solve(rate, y0, p, autonomous=True).y[0, -1] / self.unit

        def exact(p):
            return p[1] * (fast * math.exp(-p[0]) - p[0] * math.exp(-fast)) / (fast - p[0])

        return [rng.uniform(0.2, 2), 1.0], solve, exact

    def of_a_pulse(self, lib, rng):
        """A pulse, which may be zero, turns a vector."""
        centre, width = rng.uniform(0.2, 0.8), 10 ** rng.uniform(-2.3, -1.6)
        turn = self.inputs.keep(np.array([[0.0, -1], [1, 0]]) / self.clock)

        def shape(t, p):
            offset = lib.xp.asarray((t - self._time(centre)) / self.clock / width, dtype=p.dtype)
            return p[0] * lib.xp.exp(-(offset**2)) / width

        def solve(p):
            y0 = lib.xp.stack([p[1], 0 * p[1]])
            span = self._time(0), self._time(1)
            sol = xpexp.propagate([turn, (turn, shape)], span, y0, args=(p,), rtol=self.rtol)
            return sol.y[1, -1]

        return [0.0, 1.0], solve, lambda p: p[1] * math.sin(1 + p[0] * math.sqrt(math.pi))

    def of_actions(self, lib, rng):
        """Two in a row, through one matrix that is refilled between them, and a tracked one."""
        n = rng.choice([2, 5, 30])
        matrices = rng.normal(size=(3, n, n)) / n**0.5 - np.diag(10 ** rng.uniform(-2, 2, n))
        matrices[:, 0, 0] = 0
        v, w = rng.normal(size=(2, n))
        is_sparse = rng.random() < 0.5
        v = self.inputs.keep(v)

        def solve(p):
            y, A = p[0] * lib.array(v), np.ones((n, n))
            A = scipy.sparse.csr_array(A) if is_sparse else A
            for matrix in matrices[:2]:
                (A.data if is_sparse else A.reshape(-1))[:] = matrix.ravel() / self.clock
                y = xpexp.expmv(A, y, p[1] * self.clock, rtol=self.rtol)
            y = xpexp.expmv(p[2] * lib.array(matrices[2]), y, rtol=self.rtol)
            return y @ lib.array(w)

        def exact(p):
            first, second = (scipy.linalg.expm(p[1] * matrix) for matrix in matrices[:2])
            return p[0] * w @ scipy.linalg.expm(p[2] * matrices[2]) @ second @ first @ v

        return [1.0, rng.uniform(0.2, 1), rng.choice([0.0, 0.6])], solve, exact
