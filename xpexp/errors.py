"""The exceptions that xpexp raises, and the argument checks that every layer shares."""

import importlib
import math
import numbers
import sys
import warnings
from collections.abc import Collection
from types import ModuleType
from typing import Any


class XpexpError(Exception):
    """The base of every error that xpexp raises.

    A wrong argument raises one that is also a `ValueError` or a `TypeError`.

    Examples
    --------
    >>> try:
    ...     xpexp.expmv([[1.0, 2.0]], [1.0])
    ... except xpexp.XpexpError as error:
    ...     print(error)
    A must be a square matrix or operator, not of shape (1, 2)
    """


class InputError(XpexpError, ValueError):
    """An argument or a file has a value that cannot be used."""


class InputTypeError(XpexpError, TypeError):
    """An argument has a type that cannot be used."""


class ConvergenceError(XpexpError, RuntimeError):
    """The tolerance was not met. The message says why.

    Examples
    --------
    >>> try:
    ...     xpexp.expmv([[1000.0]], [1.0])
    ... except xpexp.ConvergenceError as error:
    ...     print(error)
    the result overflows float64; ...
    """


class NonFiniteError(ConvergenceError, ValueError):
    """NaN or Inf appeared during the computation."""


class BudgetError(ConvergenceError):
    """The work needed is more than the work allowed."""


class DerivativeError(XpexpError, NotImplementedError):
    """A derivative was asked for that cannot be given. The message says what to do.

    Examples
    --------
    >>> import torch
    >>> A = torch.eye(2, requires_grad=True)
    >>> xpexp.expmv(A, torch.ones(2), mass=torch.eye(2))
    Traceback (most recent call last):
    xpexp.errors.DerivativeError: no derivative is given with mass=; ...
    """


class BackendUnavailableError(XpexpError, RuntimeError):
    """A backend cannot run on this machine.

    Examples
    --------
    >>> try:
    ...     backend = xpexp.get_backend("cupy")
    ... except xpexp.BackendUnavailableError:
    ...     backend = xpexp.get_backend("numpy")
    """


class MissingExtraError(XpexpError, ImportError):
    """An optional dependency is not installed."""


class OutOfMemoryError(XpexpError, MemoryError):
    """The problem does not fit in the memory of the host or the device.

    Examples
    --------
    >>> issubclass(xpexp.backend.OutOfMemoryError, MemoryError)
    True
    """


class AccuracyWarning(UserWarning):
    """A result or an input is less accurate than the caller may think.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(action="error", category=xpexp.AccuracyWarning):
    ...     xpexp.solve_ivp(lambda t, y: -y, (0, 1), [1.0], rtol=1e-20)
    Traceback (most recent call last):
    xpexp.errors.AccuracyWarning: At least one element of rtol is too small ...
    """


def warn(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Warn at the line of the caller's own code."""
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "xpexp":
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)


def require_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{module} cannot be imported ({error}). In the xpexp checkout, run: "
            f'pip install ".[{extra}]"'
        ) from error


def check_choice(kind: str, name: object, valid: Collection[str]) -> None:
    if not isinstance(name, str) or name not in valid:
        raise InputError(f"unknown {kind} {name!r}; choose from {', '.join(valid)}")


def check_number(name: str, value: Any, *, allow_zero: bool = False) -> float:
    """Return `value` as a float that is finite and positive, or zero if that is allowed."""
    try:
        if isinstance(value, str | bytes):
            raise TypeError
        number = float(value)
    except (TypeError, ValueError):
        raise InputTypeError(f"{name} must be a real number, not {value!r}") from None
    if not math.isfinite(number) or number < 0 or (number == 0 and not allow_zero):
        sign = "not negative" if allow_zero else "positive"
        raise InputError(f"{name} must be finite and {sign}, not {value!r}")
    return number


def check_count(name: str, value: Any, least: int = 1) -> int:
    whole = isinstance(value, numbers.Real) and math.isfinite(value) and value % 1 == 0
    if isinstance(value, bool) or not whole or value < least:
        raise InputError(f"{name} must be an integer of at least {least}, not {value!r}")
    return int(value)
