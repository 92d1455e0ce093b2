"""The families of schemes, one to a file, and the registry of their names."""

from ...errors import InputError, check_choice
from . import explicit, magnus, multistep, rosenbrock, semilinear
from .base import Scheme
from .explicit import Explicit
from .multistep import Multistep
from .rosenbrock import Tableau
from .semilinear import SemilinearTableau

__all__ = ["SCHEMES", "Explicit", "Multistep", "Scheme", "SemilinearTableau", "Tableau"]

#: For each form of system, its schemes by name.
REGISTRY: dict[str, dict[str, Scheme]] = {"general": {}, "semilinear": {}, "linear": {}}
SCHEMES = REGISTRY["general"]


def register_scheme(*schemes: Scheme) -> None:
    """Make ``method=scheme.name`` work.

    Parameters
    ----------
    *schemes : Scheme
        Each takes the place of any that has its name.

    Examples
    --------
    >>> xpexp.ode.register_scheme(xpexp.Tableau("third", 3, [0.5], {3: [8]}, embedded={}))
    >>> xpexp.solve_ivp(lambda t, y: -y * y, (0, 1), [1.0], "third").success
    True
    """
    for scheme in schemes:
        REGISTRY[scheme.form][scheme.name.lower()] = scheme


register_scheme(*rosenbrock.SCHEMES)
register_scheme(*multistep.SCHEMES)
register_scheme(*explicit.SCHEMES)
register_scheme(*semilinear.SCHEMES)
register_scheme(*magnus.SCHEMES)

_DEFAULTS = {"general": "exprb54c", "semilinear": semilinear.DEFAULT, "linear": magnus.DEFAULT}
_KINDS = {
    "general": "solve_ivp without linear=",
    "semilinear": "solve_ivp with linear=",
    "linear": "propagate",
}


def is_adaptive(scheme: Scheme) -> bool:
    return scheme.error_power is not None


def find_scheme(method: str | Scheme | None, form: str = "general") -> Scheme:
    """The scheme that ``method=`` stands for, which must be one for this form of system."""
    if method is None:
        method = _DEFAULTS[form]
    scheme = method if isinstance(method, Scheme) else _named(method, form)
    if scheme.form != form:
        raise InputError(
            f"{scheme.name} is a scheme for {_KINDS[scheme.form]}; for {_KINDS[form]} choose from "
            f"{', '.join(REGISTRY[form])}"
        )
    return scheme


def _named(name: str, form: str) -> Scheme:
    """One for another form is found too, so that the message can say where it belongs."""
    known: dict[str, Scheme] = {}
    for schemes in *REGISTRY.values(), REGISTRY[form]:
        known.update(schemes)
    if isinstance(name, str):
        name = name.lower()
    if not isinstance(name, str) or name not in known:
        check_choice("method", name, REGISTRY[form])
    return known[name]
