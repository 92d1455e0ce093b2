"""Seeded batches, whose members are those of the other generators' families."""

import numpy as np

import xpexp
from xpexp.phi.call import PROMISE as PHI_PROMISE

from .exact import exact_phi_sum
from .forms import Inputs
from .odes import PROMISE, kink, logistic, pulse, switch, waves


class Batch:
    def __init__(self, seed):
        self.rng = rng = np.random.default_rng([3, seed])
        self.inputs = Inputs(seed)
        self.kind = rng.choice(["stack", "ensemble", "ensemble", "sweep"])
        self.members = rng.choice([1, 3, 6])
        self.clock = rng.choice([-1, 1]) * 10 ** rng.uniform(-6, 6)
        self.start = self.clock * rng.choice([0, -0.5, 7])
        self.span = self.start, self.start + self.clock
        self.rtol = 10 ** -rng.uniform(3, 7.5)
        self.label = f"{self.kind} of {self.members} {self.rtol:.0e}"
        self.is_faulty = False
        self._is_benign = True

    def is_answerable(self):
        return self._is_benign

    def excess(self):
        """The worst member's error over the promise."""
        return getattr(self, f"_{self.kind}")(self.rng)

    def _stack(self, rng):
        """Rate matrices, rotations and matrices far from normal, of very different sizes."""
        n, order = rng.integers(1, 6), rng.integers(3)
        A = rng.normal(size=(self.members, n, n))
        for member in A:
            style = rng.integers(3)
            if style == 0:
                member[:] = abs(member) * 10 ** rng.uniform(-3, 5, n)
                member -= np.diag(member.sum(axis=0))
            elif style == 1:
                member[:] = (member - member.T) * 10 ** rng.uniform(-3, 4)
            else:
                basis = np.linalg.qr(member)[0]
                upper = np.triu(member, 1) * 10 ** rng.uniform(0, 4) - np.diag(rng.random(n))
                member[:] = basis @ upper @ basis.T
                self._is_benign = False
        A /= self.clock
        sizes = 10 ** rng.uniform(-9, 9, (self.members, 1))
        powers = self.clock ** np.arange(order + 1)[:, None, None]
        vectors = sizes * rng.normal(size=(order + 1, self.members, n)) / powers
        y = xpexp.phiv(A, list(vectors), self.clock, rtol=self.rtol).y
        exact = np.array([exact_phi_sum(A[b], vectors[:, b], self.clock) for b in range(len(A))])
        misses = np.linalg.norm(y - exact, axis=1) / np.linalg.norm(exact, axis=1)
        return misses.max() / (PHI_PROMISE * self.rtol)

    def _ensemble(self, rng):
        """Each member is of its own family, and has its own units."""
        n, clock = rng.choice([1, 3, 5]), self.clock
        families = rng.choice([pulse, kink, switch, logistic, waves], self.members)
        d, rests, derivatives, y0, end = zip(*(family(rng, n) for family in families), strict=True)
        # A stiff jump may have to be located to less than the spacing of the times.
        self._is_benign = kink not in families or self.rtol > 1e-6
        units = 10 ** rng.uniform(-8, 8, (self.members, 1)) * 10 ** rng.uniform(-2, 2, n)
        atol = self.rtol * units * 1e-3

        def of_each(functions, t, y):
            triples = zip(functions, (t - self.start) / clock, y / units, strict=True)
            return np.array([f(s, x) for f, s, x in triples])

        def fun(t, y):
            return (units * of_each(rests, t, y) + np.array(d) * y) / clock

        def jac(t, y):
            return (d + of_each(derivatives, t, y))[:, :, None] * np.eye(n) / clock

        options = {"rtol": self.rtol, "atol": atol, "jac": rng.choice([None, jac]), "batch": True}
        method = rng.choice([None, None, rng.choice(["exprb43", "pexprb43", "exprb53"])])
        names = [family.__name__ for family in families]
        self.label += f" {names} {method} n={n} jac={options['jac'] is not None}"
        y = _last(xpexp.solve_ivp(fun, self.span, units * y0, method, **options))
        return np.max(abs(y - units * end) / (atol + self.rtol * units * np.abs(end))) / PROMISE

    def _sweep(self, rng):
        """A short pulse, at each member's own time, turns each mode by an angle of its own."""
        n, clock = rng.choice([2, 5]), self.clock
        modes = np.linalg.qr(rng.normal(size=(n, n)))[0]
        levels, turns = rng.uniform(-30, 30, (self.members, n)), rng.uniform(-3, 3, n)
        y0 = rng.normal(size=(self.members, n)) * 10 ** rng.uniform(-9, 9, (self.members, 1))
        A0, A1 = (-1j / clock * (modes * x[..., None, :]) @ modes.T for x in (levels, turns))
        centres, width = rng.uniform(0.3, 0.8, self.members), 10 ** rng.uniform(-2.7, -1.5)

        def shape(t):
            return np.exp(-((((t - self.start) / clock - centres) / width) ** 2)) / width

        A = [A0, (A1, shape)] if rng.random() < 0.7 else lambda t: A0 + shape(t)[:, None, None] * A1
        method = rng.choice([None, "cf4"])
        y = _last(xpexp.propagate(A, self.span, y0, method, rtol=self.rtol, batch=True))
        end = (np.exp(-1j * (levels + np.sqrt(np.pi) * turns)) * (y0 @ modes)) @ modes.T
        misses = np.linalg.norm(y - end, axis=1) / np.linalg.norm(y0, axis=1)
        return misses.max() / (PROMISE * self.rtol)


def _last(sol):
    if not sol.success:
        raise xpexp.ConvergenceError(sol.message)
    return sol.y[..., -1]
