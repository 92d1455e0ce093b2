"""Names from release 0.1 that have since moved, and still work."""

import importlib
import importlib.abc
import importlib.machinery
import sys
from types import ModuleType

_MODULES = {
    "xpexp.backend.errors": "xpexp.errors",
    "xpexp.backend.stencil": "xpexp.shallow_water.equations.stencil",
    **{
        f"xpexp.phi.{name}": f"xpexp.phi.methods.{name}"
        for name in ("chebyshev", "direct", "krylov", "phipm")
    },
    "xpexp.ode.tableau": "xpexp.ode.schemes",
    **{
        f"xpexp.shallow_water.{old}": f"xpexp.shallow_water.{new}"
        for old, new in {
            "grid": "mesh.grid",
            "lattice": "mesh.lattice",
            "relaxation": "mesh.relaxation",
            "tiling": "mesh.tiles",
            "physics": "equations.physics",
            "operators": "equations.operators",
            "sparse_equations": "equations.sparse",
            "fused_equations": "equations.fused",
        }.items()
    },
    "xpexp_numpy.stencil": "xpexp_numpy.shallow_water.stencil",
    "xpexp_cupy.stencil": "xpexp_cupy.shallow_water.stencil",
}


class _Redirect(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Makes an old path the same module as the new, so that old pickles load too."""

    def find_spec(self, name: str, *_: object) -> importlib.machinery.ModuleSpec | None:  # type: ignore[override]
        return importlib.machinery.ModuleSpec(name, self) if name in _MODULES else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(_MODULES[module.__name__])


sys.meta_path.append(_Redirect())


def link_methods(cls: type, old: str, new: str) -> None:
    """Give a class that defines a method under either name the other name too."""
    for defined, missing in ((old, new), (new, old)):
        if defined in vars(cls) and missing not in vars(cls):
            setattr(cls, missing, vars(cls)[defined])
