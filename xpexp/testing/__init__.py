"""The conformance suite for backends: ``python -m xpexp.testing NAME``."""

from collections.abc import Callable

from ..backend import Backend, get_backend
from . import operations, solvers

__all__ = ["CHECKS", "check_backend"]

#: Each takes a backend, and raises `AssertionError` if it does not conform.
CHECKS: dict[str, Callable[[Backend], None]] = {**operations.CHECKS, **solvers.CHECKS}


def check_backend(backend: str | Backend) -> None:
    """Run the conformance suite.

    Parameters
    ----------
    backend : str or Backend

    Raises
    ------
    AssertionError
        Naming each check that fails.

    Examples
    --------
    >>> xpexp.testing.check_backend("numpy")
    """
    backend = get_backend(backend)
    failures = []
    for name, check in CHECKS.items():
        try:
            with backend.double_precision():
                check(backend)
        except Exception as error:
            failures.append(f"{name}: {type(error).__name__}: {error}")
    if failures:
        heading = f"{backend.name} fails {len(failures)} of {len(CHECKS)} checks"
        raise AssertionError("\n  ".join([heading, *failures]))
