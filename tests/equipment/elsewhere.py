"""Sends the public solvers to a backend, so that a test that names none still runs on it.

The test's own functions go on seeing NumPy arrays, and so does the test.
"""

import copy
import dataclasses
import functools

import numpy as np

import xpexp
from xpexp.backend.registry import home_of

SOLVERS = "expmv", "phiv", "phipm_simul_iom2", "solve_ivp", "propagate"


def _to_host(backend, x):
    if isinstance(x, xpexp.PhiResult):
        return dataclasses.replace(x, y=backend.to_host(x.y))
    if isinstance(x, xpexp.OdeResult):
        if (sol := copy.copy(x.sol)) is not None:
            vars(sol).update(sol._moved(xpexp.get_backend("numpy"), backend.to_host))
        at_events = _to_host(backend, x.y_events)
        return dataclasses.replace(x, y=backend.to_host(x.y), sol=sol, y_events=at_events)
    if type(x) in (list, tuple):
        return type(x)(_to_host(backend, entry) for entry in x)
    return backend.to_host(x) if home_of(x) is backend else x


def _bridged(backend, x):
    if type(x) in (list, tuple):
        return type(x)(_bridged(backend, entry) for entry in x)
    if hasattr(x, "matvec"):
        return type(
            "Product",
            (),
            {"matvec": staticmethod(_bridged(backend, x.matvec))}
            | {name: getattr(x, name) for name in ("shape", "dtype") if hasattr(x, name)},
        )()
    if not callable(x) or isinstance(x, type):
        return x

    @functools.wraps(x)
    def on_host(*arguments):
        result = x(*_to_host(backend, arguments))
        is_numbers = isinstance(result, np.ndarray) and result.dtype.kind in "fc"
        return backend.asarray(result) if is_numbers else _bridged(backend, result)

    return on_host


def _solve(backend, solver, /, *arguments, **options):
    if "backend" in options:
        return solver(*arguments, **options)
    options = {key: _bridged(backend, value) for key, value in options.items()}
    return _to_host(backend, solver(*_bridged(backend, arguments), **options, backend=backend))


def send_solvers(backend, patch):
    for name in SOLVERS:
        patch.setattr(xpexp, name, functools.partial(_solve, backend, getattr(xpexp, name)))
