"""Each solver on a backend, against a closed form."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from ..api import expm, expmv, propagate, solve_ivp
from ..backend import Array, Backend
from ..phi import Diagonal

_SIZE = 60
_HEAT = scipy.sparse.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(_SIZE, _SIZE))
_ANGLES = np.pi * np.arange(1, _SIZE + 1) / (_SIZE + 1)
_RATES = -4 * np.sin(_ANGLES / 2) ** 2
_MODES = np.sin(np.outer(_ANGLES, np.arange(1, _SIZE + 1))) * np.sqrt(2 / (_SIZE + 1))
_START = 1 + np.cos(np.arange(_SIZE) ** 2.0) / 2


def _close(backend: Backend, found: Array, expected: Any, tolerance: float) -> None:
    miss = np.linalg.norm(backend.to_host(found) - expected) / np.linalg.norm(expected)
    if not miss <= tolerance:
        raise AssertionError(f"the relative error is {miss:.1e}, above {tolerance:.0e}")


def _action(method: str, backend: Backend) -> None:
    y = expmv(_HEAT, _START, 7, method=method, backend=backend)
    _close(backend, y, _MODES @ (np.exp(7 * _RATES) * (_MODES @ _START)), 1e-7)


def _logistic(semilinear: bool, backend: Backend) -> None:
    """y' = r y − y², as a whole or with r as the linear part."""
    rates = np.linspace(-20, 3, _SIZE).reshape(6, -1)
    r = backend.asarray(0 * rates if semilinear else rates)
    y0 = _START.reshape(rates.shape)
    linear = Diagonal(rates) if semilinear else None
    sol = solve_ivp(
        lambda t, y: (r - y) * y, (0, 1), y0, linear=linear, t_eval=[0.7], backend=backend
    )
    grown = np.exp(0.7 * rates)
    _close(backend, sol.y[..., 0], rates * y0 * grown / (rates + y0 * (grown - 1)), 1e-5)


def _driven(backend: Backend) -> None:
    sol = propagate([1j * _HEAT, (1j * _HEAT, np.cos)], (0, 2), _START, backend=backend)
    phases = np.exp(1j * (2 + np.sin(2)) * _RATES)
    _close(backend, sol.y[:, -1], _MODES @ (phases * (_MODES @ _START)), 1e-7)


def _stack(backend: Backend) -> None:
    """Rotations by very different angles."""
    angles = np.geomspace(1e-3, 1e3, 7)[:, None, None]
    turn = np.array([[0, -1.0], [1, 0]])
    rotations = np.cos(angles) * np.eye(2) + np.sin(angles) * turn
    _close(backend, expm(angles * turn, backend=backend), rotations, 1e-11)


def _ensemble(backend: Backend) -> None:
    """y' = −y², from starts of different sizes."""
    y0 = _START.reshape(-1, 3)[:5]
    options: dict[str, Any] = {"autonomous": True, "first_step": 0.1, "backend": backend}
    sol = solve_ivp(lambda t, y: -y * y, (0, 0.3), y0, batch=True, **options)
    _close(backend, sol.y[..., -1], y0 / (1 + 0.3 * y0), 1e-5)


CHECKS: dict[str, Callable[[Backend], None]] = {
    **{
        f"expmv-{method}": functools.partial(_action, method)
        for method in ("direct", "krylov", "lanczos", "chebyshev", "rational", "phipm")
    },
    "solve_ivp": functools.partial(_logistic, False),
    "solve_ivp-semilinear": functools.partial(_logistic, True),
    "propagate": _driven,
    "expm": _stack,
    "solve_ivp-batch": _ensemble,
}
