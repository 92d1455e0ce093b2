"""One substep: exp(τγZ) = Σ a_k(τ) T_k(2B − I), for B = (I − γZ)⁻¹.

A load f_l s^(l−1) / (l−1)! joins the state as p more unknowns c_j = s^j / j!, with c_j' = c_{j−1}.
They are numbers, so one recurrence gives the whole φ sum, and a load is never divided by M.

For a normal operator the error on an eigenvalue w of 2B − I is at most its weight in the last term
u_K, times |F(w) − Σ a_k T_k(w)| / max(|T_K(w)|, 1). That ratio is about the last coefficient near
the interval. Its largest value is taken over the region in which the lasting modes must lie.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ....backend import Array, Block
from ....backend.blocks import set_row
from ....backend.contract import precision
from ...problem import Work, taylor
from .system import Shifted

#: A substep lasts this many times γ, which takes the fewest terms. Its series also serves times
#: from the second figure to the third.
SUBSTEP = 48.0
SHORTEST = 10.0
LONGEST = 72.0
#: The coefficients are found in long double, so that those down to this size are right.
FINEST = float(np.finfo(np.longdouble).eps)
_NODES = 256
#: The rest of a series is at first taken to be this many times its last coefficient.
_TAIL = 10.0
#: The test points: values of γz on the negative axis, and fractions of the region's bounds.
_DECAYING = -np.append(np.geomspace(10, 0.03, 6), 0)
_FRACTIONS = np.array([0, 0.1, 0.25, 0.5, 0.75, 0.99])
#: The terms are added to the sums this many at a time.
_PANEL = 16
#: No solve is looser than this.
_LOOSEST = 1e-3


class Region(NamedTuple):
    """Bounds on the real and the imaginary part of γz, for the modes of Z that last."""

    growth: float
    frequency: float


class Rule(NamedTuple):
    #: a_k(τ), with a row for each k and a column for each τ. It is zero past that τ's degree.
    table: np.ndarray
    degrees: np.ndarray
    #: For each k: the most by which the sums multiply an error in the solve that makes u_{k+1}.
    weights: np.ndarray


@functools.lru_cache(maxsize=32)
def rule(taus: tuple[float, ...], least: float) -> Rule:
    """Down to coefficients of the size `least`. At w = cos θ the function is exp(−τ tan²(θ/2))."""
    import scipy.fft

    half_angles = 2 * np.arctan(np.longdouble(1)) * (np.arange(_NODES) + 0.5) / _NODES
    values = np.exp(-np.outer(np.tan(half_angles) ** 2, taus))
    table = (scipy.fft.dct(values, axis=0) / _NODES).astype(float)
    table[0] /= 2
    # The coefficients oscillate as they fall, so each τ stops where four in a row are small.
    is_small = abs(table) < least
    degrees = (is_small[:-3] & is_small[1:-2] & is_small[2:-1] & is_small[3:]).argmax(axis=0)
    table = np.where(np.arange(_NODES)[:, None] <= degrees, table, 0)[: degrees.max() + 1]
    twice_summed = np.cumsum(np.cumsum(abs(table).max(axis=1)[:0:-1]))[::-1]
    return Rule(table, degrees, 4 * twice_summed)


class Sums(NamedTuple):
    rows: Block
    errors: np.ndarray
    #: The largest term, over the size of the state and of what the loads add to it at first.
    growth: float
    #: The error that the solves alone leave, relative to that size.
    rounding: float


class Forcing(NamedTuple):
    """M y' = K y + Σ_j loads[j] s^j / j!, from s = `now` on. γ is in the units of s."""

    loads: Sequence[Array | None]
    now: float
    gamma: float


def sum_series(
    shifted: Shifted,
    y: Array,
    forcing: Forcing,
    taus: tuple[float, ...],
    accuracy: float,
    region: Region,
    work: Work,
) -> Sums:
    """The states τγ later, to a relative `accuracy`."""
    backend = shifted.backend
    order = len(forcing.loads)
    # With factors a term is cheap, and the last digits make small amounts right. Each load lets the
    # terms grow by about a hundred.
    wanted = accuracy / (_TAIL * 100.0**order) if shifted.iterates else 0.0
    least = 10.0 ** math.floor(math.log10(wanted)) if wanted > 10 * FINEST else FINEST
    table, degrees, weights = rule(taus, least)
    solve = shifted.start()
    count = len(table)
    panel = backend.block(_PANEL, y.shape[0], shifted.dtype)
    sums: Block | None = None

    clock = earlier_clock = np.array([taylor(forcing.now, j) for j in range(order)])
    current = previous = y
    #: For each k: the largest ‖u_j‖ so far, and the relative error of the solve that made u_k.
    levels = np.zeros(count)
    errors = np.zeros(count)
    for k in range(count):
        if k:
            work.spend()
            solved_clock = _solved(clock, forcing.gamma)
            load = _load(shifted, forcing, solved_clock)
            x, errors[k] = solve(current, load, min(accuracy / (count * weights[k - 1]), _LOOSEST))
            a, b, c = (2, -1, 0) if k == 1 else (4, -2, -1)
            current, previous = backend.combine([a, b, c], [x, current, previous]), current
            clock, earlier_clock = a * solved_clock + b * clock + c * earlier_clock, clock
        norm = backend.norm(current)
        levels[k] = max(norm if math.isfinite(norm) else math.inf, levels[k - 1])
        set_row(backend, panel, k % _PANEL, current)
        if k % _PANEL == _PANEL - 1 or k == count - 1:
            part = backend.asarray(table[k - k % _PANEL : k + 1], shifted.dtype)
            sums = backend.mix(part, panel, sums)

    # An error made in u_j has grown at most k − j + 1 times by u_k.
    drifts = 4 * np.cumsum(np.cumsum(errors)) + precision(shifted.dtype)
    return Sums(
        sums,
        truncation(taus, least, region) * levels[degrees] + (drifts * levels) @ abs(table),
        levels[-1] / (levels[min(order, count - 1)] or 1.0) / 100.0**order,
        float((drifts @ abs(table)).max()),
    )


def _solved(clock: np.ndarray, gamma: float) -> np.ndarray:
    """B on the further unknowns."""
    solved = clock.copy()
    for j in range(1, len(clock)):
        solved[j] += gamma * solved[j - 1]
    return solved


def _load(shifted: Shifted, forcing: Forcing, clock: np.ndarray) -> Array | None:
    pairs = zip((forcing.gamma * clock).tolist(), forcing.loads, strict=True)
    terms = [(weight, load) for weight, load in pairs if load is not None]
    return shifted.backend.combine(*zip(*terms, strict=True)) if terms else None


@functools.lru_cache(maxsize=32)
def truncation(taus: tuple[float, ...], least: float, region: Region) -> np.ndarray:
    """For each τ, the error over the length of the largest term, at the worst test point."""
    table, degrees, _ = rule(taus, least)
    real_parts = np.append(_DECAYING, region.growth * _FRACTIONS[1:])
    z = np.add.outer(
        real_parts, 1j * region.frequency * _FRACTIONS[: None if region.frequency else 1]
    )
    z = z.reshape(-1, 1)
    terms = np.cos(np.arccos(2 / (1 - z) - 1) * np.arange(len(table)))
    misses = abs(terms @ table - np.exp(z * taus))
    # What rounding leaves in these sums is none of the series' own error.
    misses -= 8 * len(table) * precision(table.dtype) * (abs(terms) @ abs(table))
    return 2 * np.maximum((misses / np.maximum(abs(terms[:, degrees]), 1)).max(axis=0), 2 * least)
