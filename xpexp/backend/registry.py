"""Find a backend by name, or from the arrays that it is to work on."""

import contextlib
import functools
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from .._fork import after_fork
from ..errors import (
    BackendUnavailableError,
    InputError,
    InputTypeError,
    MissingExtraError,
    check_choice,
    warn,
)
from .contract import Backend, is_scipy_sparse
from .operator import Operator
from .sparse import DeviceCsr

_factories: dict[str, Callable[[], Backend]] = {}
_instances: dict[str, Backend] = {}
_installed: dict[str, Any] = {}
#: Threads that ask for one backend at once must all get the same object.
_creating = threading.RLock()
#: The backend for the objects of each package. It is loaded only when one of them is met.
_OWNERS = {"cupy": "cupy", "cupyx": "cupy", "torch": "torch", "jax": "jax", "jaxlib": "jax"}


def _renew_lock() -> None:
    global _creating
    _creating = threading.RLock()


after_fork(_renew_lock)


def register_backend(name: str, factory: Callable[[], Backend]) -> None:
    """Make ``backend=name`` work.

    A package does the same with an entry point in the group ``xpexp.backends``.

    Parameters
    ----------
    name : str
    factory : callable
        It is called on first use, and returns a `Backend`.

    Raises
    ------
    InputError, InputTypeError
        For the name "auto", or a factory that cannot be called.

    Examples
    --------
    >>> xpexp.register_backend("plain", lambda: xpexp.backend.Backend(np, "cpu", "plain"))
    >>> xpexp.expmv([[-1.0]], [1.0], backend="plain")
    array([0.36787944])
    """
    if not isinstance(name, str) or name in ("", "auto"):
        raise InputError(f"a backend needs a name other than 'auto', not {name!r}")
    if not callable(factory):
        raise InputTypeError("factory must be a callable that returns an xpexp.backend.Backend")
    _factories[name] = factory
    _instances.pop(name, None)


def backend_names() -> list[str]:
    """Every registered name, whether or not it works here."""
    if not _installed:
        from importlib.metadata import entry_points

        _installed.update({point.name: point for point in entry_points(group="xpexp.backends")})
    return sorted({*_installed, *_factories}, key=lambda name: (name != "numpy", name))


def available_backends() -> list[str]:
    """Find out which backends work on this machine. It imports each one's library.

    Returns
    -------
    list of str

    Examples
    --------
    >>> xpexp.available_backends()[0]
    'numpy'
    """
    return [name for name in backend_names() if _works(name)]


def _works(name: str) -> bool:
    try:
        get_backend(name)
    except BackendUnavailableError:
        return False
    return True


def get_backend(name: str | Backend = "numpy") -> Backend:
    """The backend of that name.

    Parameters
    ----------
    name : str or Backend
        "numpy", "cupy", "torch", "jax" or a registered name. "auto" is CuPy if a GPU works, else
        NumPy.

    Returns
    -------
    Backend

    Raises
    ------
    BackendUnavailableError
        If it cannot run here. The message names the cause and the remedy.

    Examples
    --------
    >>> backend = xpexp.get_backend("auto")
    >>> backend.to_host(xpexp.expmv([[-1.0]], [1.0], backend=backend))
    array([0.36787944])
    """
    if isinstance(name, Backend):
        return name
    if not isinstance(name, str):
        raise InputTypeError(f"backend must be a name or a Backend object, not {name!r}")
    if name == "auto":
        return get_backend("cupy" if _works("cupy") else "numpy")
    if name not in _instances:
        with _creating:
            _instances[name] = _instances.get(name) or _create(name)
    return _instances[name].current()


def _create(name: str) -> Backend:
    check_choice("backend", name, [*backend_names(), "auto"])
    try:
        backend = (_factories.get(name) or _installed[name].load())()
    except MissingExtraError as error:  # it names the remedy
        raise BackendUnavailableError(str(error)) from error
    except ImportError as error:
        raise BackendUnavailableError(
            f"the backend {name!r} cannot be imported ({error}); install what it needs"
        ) from error
    if not isinstance(backend, Backend):
        raise InputTypeError(f"the factory of {name!r} returned {backend!r}, not a Backend")
    return backend


@functools.lru_cache(maxsize=256)
def _owner(kind: type) -> str | None:
    packages = (base.__module__.partition(".")[0] for base in kind.__mro__)
    return next((_OWNERS[package] for package in packages if package in _OWNERS), None)


def home_of(x: Any) -> Backend | None:
    """The backend on which `x` lives, or None for lists, numbers and callables."""
    if isinstance(x, Operator | DeviceCsr):
        return x.backend
    if isinstance(x, np.ndarray) or is_scipy_sparse(x):
        return get_backend("numpy")
    if x is None or isinstance(x, list | tuple | np.generic | int | float | complex):
        return None
    owner = _owner(x.__class__)
    if owner is not None:
        backend = get_backend(owner)
        device = backend.device_of(x)
        return None if device is None else backend.on_device(device)
    import array_api_compat

    if not array_api_compat.is_array_api_obj(x):
        return None
    xp = array_api_compat.array_namespace(x)
    device = array_api_compat.device(x)
    # Every registered backend is asked, so that the answer does not depend on which have been used.
    for name in backend_names():
        if name not in _OWNERS.values():  # those have been ruled out, and are slow to start
            with contextlib.suppress(BackendUnavailableError):
                backend = get_backend(name)
                if backend.xp is xp and backend.device == device:
                    return backend
    return Backend(xp, device)


def same_place(first: Backend, second: Backend) -> bool:
    return first.xp is second.xp and first.device == second.device


def resolve_backend(backend: str | Backend | None, *inputs: Any) -> Backend:
    """The backend that was named, or else the one on which all the inputs live."""
    named = None if backend is None else get_backend(backend)
    if named is not None and (named is backend or named.name not in _OWNERS.values()):
        return named
    homes = [home for home in map(home_of, inputs) if home is not None]
    # A library's name leaves the device to those inputs that are its own.
    homes = [home for home in homes if named is None or home.xp is named.xp]
    for home in homes[1:]:
        if not same_place(home, homes[0]):
            remedy = "to one" if home.xp is homes[0].xp else "or name a backend= to have them moved"
            raise InputError(
                f"the inputs are on different devices ({homes[0].name} {homes[0].device} and "
                f"{home.name} {home.device}); move them {remedy}"
            )
    return homes[0] if homes else named or get_backend("numpy")


def move(backend: Backend, x: Any, name: str) -> Any:
    """The numbers in `x` as an array of `backend`, from wherever they are."""
    home = home_of(x)
    if home is not None and not isinstance(x, np.ndarray) and not home.is_sparse(x):
        return backend.asarray(x if same_place(home, backend) else home.to_host(x))
    if np.ma.isMaskedArray(x) and np.ma.is_masked(x):
        raise InputError(f"{name} has masked entries; fill them first")
    try:
        host = np.asarray(x)
    except ValueError as error:
        raise InputError(f"{name} is not a rectangular array of numbers: {error}") from None
    if host.dtype.kind not in "biufc":
        if isinstance(x, np.ndarray):
            raise InputTypeError(f"{name} must be a dense array of numbers, not of dtype {x.dtype}")
        raise InputTypeError(f"{name} must be a dense array of numbers, not {type(x).__name__}")
    return backend.asarray(host.astype(narrowed(host.dtype.newbyteorder("=")), copy=False))


def narrowed(dtype: np.dtype) -> np.dtype:
    """Double precision in place of long double, which no device or LAPACK has."""
    if dtype.char not in "gG":
        return dtype
    if np.finfo(dtype).bits > 64:
        warn(f"{dtype} input is computed in double precision")
    return np.dtype(float if dtype.kind == "f" else complex)
