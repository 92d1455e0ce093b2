"""Fit the coefficients that etd65's order conditions leave free, and compare with those in use.

The unknowns are the weights of φ₂ to φ₄ in the last four stages. The constraints are the classical
orders 6 and 5, the stiff order 4, and that those stages integrate a quadratic forcing exactly. The
aim is the least local error on four small spectral problems, at two step lengths each.

The coefficients in use came from such a fit, on the same four equations. Its grids and step lengths
were not kept, so this one starts from them, and ends near them but not on them.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize
from common import report, table
from scipy import fft

import xpexp
from xpexp.linalg.phi_scalar import phi_table
from xpexp.ode.schemes.semilinear import ETD65
from xpexp.ode.schemes.tableau import BaseTableau, classical_defects, semilinear_conditions

FITTED_STAGES = range(4, 8)
ORDERS = 2, 3, 4
#: The classical conditions are polynomial identities, which hold if they hold at enough points.
POINTS = np.random.default_rng(0).uniform(-0.6, 0.6, (6, 3))
#: The weight of a constraint in the sum of squares. Newton's method then makes them exact.
PENALTY = 1e4


class Equation(NamedTuple):
    name: str
    rates: np.ndarray
    nonlinear: Callable[[np.ndarray], np.ndarray]
    start: np.ndarray
    #: The longer of its two steps.
    h: float


def equations() -> list[Equation]:
    angle = np.linspace(0, 2 * np.pi, 128, endpoint=False)
    modes = fft.fftfreq(128, 1 / 128)

    def pointwise(f: Callable[..., np.ndarray], factor: complex | np.ndarray) -> Callable:
        return lambda v: factor * fft.fft(f(fft.ifft(v)))

    slow = modes / 16
    fast = modes / 5
    waves = np.cos(angle) * (1 + np.sin(angle))
    soliton = np.cosh(4 * (angle - np.pi)) ** -2
    fronts = 0.6 * np.sin(angle) + 0.3 * np.cos(3 * angle)
    kuramoto = slow**2 - slow**4, pointwise(np.square, -0.5j * slow)
    korteweg = 1j * fast**3, pointwise(np.square, -3j * fast)
    schrodinger = -0.5j * fast**2, pointwise(lambda u: abs(u) ** 2 * u, 1j)
    allen_cahn = -0.01 * modes**2, pointwise(lambda u: u - u**3, 1.0)
    return [
        Equation("Kuramoto–Sivashinsky", *kuramoto, advanced(*kuramoto, fft.fft(waves), 30), 1.0),
        Equation("Korteweg–de Vries", *korteweg, fft.fft(1.28 * soliton), 0.03),
        Equation("Schrödinger", *schrodinger, fft.fft(1.5 * np.sqrt(soliton)), 0.15),
        Equation("Allen–Cahn", *allen_cahn, advanced(*allen_cahn, fft.fft(fronts), 2), 0.6),
    ]


def advanced(rates: np.ndarray, nonlinear: Callable, y: np.ndarray, t: float) -> np.ndarray:
    """By a published scheme, with steps so short that its error does not count."""
    options = {"linear": xpexp.Diagonal(rates), "dt": min(t / 400, 0.05), "t_eval": [t]}
    return xpexp.solve_ivp(lambda t, y: nonlinear(y), (0, t), y, "krogstad", **options).y[:, -1]


def unknowns_of(tableau: BaseTableau) -> np.ndarray:
    """The first stage, at 1/10, is too rough to be used."""
    return np.concatenate([tableau.stages[i][k][1:] for i in FITTED_STAGES for k in ORDERS])


def with_unknowns(x: np.ndarray) -> BaseTableau:
    numbers = iter(x.tolist())
    stages = list(ETD65.stages)
    for i in FITTED_STAGES:
        stages[i] = {k: [0, *(next(numbers) for _ in range(i - 1))] for k in ORDERS}
    return BaseTableau("fit", 6, ETD65.nodes, ETD65.weights, stages, ETD65.embedded, 5)


def constraints(x: np.ndarray) -> np.ndarray:
    tableau = with_unknowns(x)
    defects = [classical_defects(tableau, tableau.weights, 6, u) for u in POINTS]
    defects += [classical_defects(tableau, tableau.embedded, 5, u) for u in POINTS[:2]]
    for condition in semilinear_conditions(tableau):
        defects.append(condition.defect[0] if condition.order == 4 else condition.defect)
    # θ^q integrates to q! c^(q+1) φ_{q+1}.
    nodes = np.array(tableau.nodes)
    for i in FITTED_STAGES:
        for q in 1, 2:
            exact = [math.factorial(q) * nodes[i] ** (q + 1) * (k == q + 1) for k in ORDERS]
            defects.append(
                [tableau.stages[i][k] @ nodes[:i] ** q for k in ORDERS] - np.array(exact)
            )
    return np.concatenate([np.ravel(defect) for defect in defects])


class LocalError:
    """That of one step on one equation, as a real vector."""

    def __init__(self, equation: Equation, h: float) -> None:
        self._equation = equation
        self._h = h
        self._phis = {c: phi_table(c * h * equation.rates + 0j, 6) for c in ETD65.nodes}
        self._exact = advanced(equation.rates, equation.nonlinear, equation.start, h)

    def __call__(self, tableau: BaseTableau) -> np.ndarray:
        _, _, nonlinear, start, _ = self._equation
        first = nonlinear(start)
        differences: list[np.ndarray] = []
        for c, terms in zip(
            [*tableau.nodes, 1], tableau.terms_by_stage(tableau.weights), strict=True
        ):
            y = self._phis[c][0] * start + c * self._h * self._phis[c][1] * first
            for k, node, row in terms:
                y = y + self._h * self._phis[node][k] * np.dot(row, differences[: len(row)])
            differences.append(nonlinear(y) - first)
        return (y - self._exact).view(float) / np.linalg.norm(self._exact)


def jacobian(function: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
    """The constraints are nearly linear in each unknown, so a long difference loses nothing."""
    at_x = function(x)
    return np.transpose([(function(x + 1e-4 * unit) - at_x) / 1e-4 for unit in np.eye(len(x))])


def on_the_constraints(x: np.ndarray) -> np.ndarray:
    """34 of them are independent, which leaves 20 unknowns free."""
    for _ in range(6):
        x = x - scipy.linalg.lstsq(jacobian(constraints, x), constraints(x), cond=1e-9)[0]
    return x


def main() -> None:
    cases = [(each, fraction * each.h) for each in equations() for fraction in (1, 0.5)]
    errors = [LocalError(*case) for case in cases]
    in_use = [np.linalg.norm(error(ETD65)) for error in errors]

    def residuals(x: np.ndarray) -> np.ndarray:
        tableau = with_unknowns(x)
        relative = [error(tableau) / size for error, size in zip(errors, in_use, strict=True)]
        return np.concatenate([PENALTY * constraints(x), *relative])

    fit = scipy.optimize.least_squares(
        residuals, unknowns_of(ETD65), lambda x: jacobian(residuals, x), max_nfev=25
    )
    fitted = with_unknowns(on_the_constraints(fit.x))
    # This raises unless the orders hold.
    xpexp.SemilinearTableau(
        "fit", 6, fitted.nodes, fitted.weights, fitted.stages, fitted.embedded, 5, stiff_order=4
    )
    rows = [
        [equation.name, h, f"{size:.1e}", float(np.linalg.norm(error(fitted)) / size)]
        for (equation, h), error, size in zip(cases, errors, in_use, strict=True)
    ]
    header = ["equation", "step", "local error in use", "new fit ÷ that"]
    report("fit_etd65", table(header, rows), [fitted.stages[i] for i in FITTED_STAGES])


if __name__ == "__main__":
    main()
