"""The paths of modules that have moved since a release, which still work."""

import importlib
import importlib.abc
import importlib.machinery
import sys
from types import ModuleType

_MODULES = {
    "xpexp.autodiff.action": "xpexp.autodiff.phi",
    "xpexp.autodiff.entry": "xpexp.api",
    "xpexp.autodiff.functions": "xpexp.autodiff.function",
    "xpexp.autodiff.operators": "xpexp.autodiff.operator",
    "xpexp.autodiff.tape": "xpexp.autodiff.bridge",
    "xpexp.backend.bands": "xpexp.linalg.bands",
    "xpexp.backend.cache": "xpexp._cache",
    "xpexp.backend.differentiation": "xpexp.backend.autodiff",
    "xpexp.backend.errors": "xpexp.errors",
    "xpexp.backend.host": "xpexp.linalg.host",
    "xpexp.backend.pencil": "xpexp.linalg.pencil",
    "xpexp.backend.stencil": "xpexp.shallow_water.equations.stencil",
    "xpexp.ode.arguments": "xpexp.ode.call",
    "xpexp.ode.bands": "xpexp.ode.jacobian.sparsity",
    "xpexp.ode.colouring": "xpexp.ode.jacobian.sparsity",
    "xpexp.ode.control.controller": "xpexp.ode.control.base",
    "xpexp.ode.control.diagnosis": "xpexp.ode.control.stalls",
    "xpexp.ode.control.inspection": "xpexp.ode.control.defect",
    "xpexp.ode.dense_output": "xpexp.ode.output.dense",
    "xpexp.ode.differences": "xpexp.ode.jacobian.differences",
    "xpexp.ode.driven": "xpexp.ode.systems.linear",
    "xpexp.ode.events": "xpexp.ode.output.events",
    "xpexp.ode.functions": "xpexp.ode.systems.general",
    "xpexp.ode.ivp": "xpexp.ode.run",
    "xpexp.ode.propagation": "xpexp.api",
    "xpexp.ode.schemes.conditions": "xpexp.ode.schemes.tableau",
    "xpexp.ode.step": "xpexp.ode.schemes.base",
    "xpexp.ode.system": "xpexp.ode.systems.base",
    "xpexp.ode.tableau": "xpexp.ode.schemes",
    "xpexp.phi.actions": "xpexp.phi.step_functions",
    "xpexp.phi.api": "xpexp.api",
    "xpexp.phi.arguments": "xpexp.phi.call",
    "xpexp.phi.arnoldi": "xpexp.linalg.arnoldi",
    "xpexp.phi.chebyshev": "xpexp.phi.methods.chebyshev",
    "xpexp.phi.dense": "xpexp.linalg.phi_dense",
    "xpexp.phi.direct": "xpexp.phi.methods.direct",
    "xpexp.phi.ellipse": "xpexp.phi.methods.chebyshev.ellipse",
    "xpexp.phi.krylov": "xpexp.phi.methods.krylov",
    "xpexp.phi.mass": "xpexp.linalg.mass",
    "xpexp.phi.operators": "xpexp.linalg.operators",
    "xpexp.phi.phipm": "xpexp.phi.methods.phipm",
    "xpexp.phi.source": "xpexp.linalg.convert",
    "xpexp.phi.spectrum": "xpexp.linalg.field_of_values",
    "xpexp.phi.squaring": "xpexp.linalg.phi_dense",
    "xpexp.phi.sums": "xpexp.linalg.sums",
    "xpexp.shallow_water.files.axes": "xpexp.shallow_water.input.axes",
    "xpexp.shallow_water.files.candidates": "xpexp.shallow_water.input.candidates",
    "xpexp.shallow_water.files.checkpoint": "xpexp.shallow_water.output.checkpoint",
    "xpexp.shallow_water.files.classic": "xpexp.shallow_water.netcdf3",
    "xpexp.shallow_water.files.dates": "xpexp.shallow_water.dates",
    "xpexp.shallow_water.files.opening": "xpexp.shallow_water.opening",
    "xpexp.shallow_water.files.quantities": "xpexp.shallow_water.input.quantities",
    "xpexp.shallow_water.files.reanalysis": "xpexp.shallow_water.input.reanalysis",
    "xpexp.shallow_water.files.regrid": "xpexp.shallow_water.input.regrid",
    "xpexp.shallow_water.files.schema": "xpexp.shallow_water.output.schema",
    "xpexp.shallow_water.files.selection": "xpexp.shallow_water.input.selection",
    "xpexp.shallow_water.files.sources": "xpexp.shallow_water.input.sources",
    "xpexp.shallow_water.files.store": "xpexp.shallow_water.output.store",
    "xpexp.shallow_water.fused_equations": "xpexp.shallow_water.equations.fused",
    "xpexp.shallow_water.grid": "xpexp.shallow_water.mesh.grid",
    "xpexp.shallow_water.initialisation": "xpexp.shallow_water.balance",
    "xpexp.shallow_water.latlon": "xpexp.shallow_water.analysis.export",
    "xpexp.shallow_water.lattice": "xpexp.shallow_water.mesh.lattice",
    "xpexp.shallow_water.operators": "xpexp.shallow_water.equations.operators",
    "xpexp.shallow_water.output.netcdf3": "xpexp.shallow_water.netcdf3",
    "xpexp.shallow_water.physics": "xpexp.shallow_water.equations.physics",
    "xpexp.shallow_water.plots": "xpexp.shallow_water.analysis.plots",
    "xpexp.shallow_water.recording": "xpexp.shallow_water.output.writer",
    "xpexp.shallow_water.relaxation": "xpexp.shallow_water.mesh.relaxation",
    "xpexp.shallow_water.run": "xpexp.shallow_water.simulate",
    "xpexp.shallow_water.scores": "xpexp.shallow_water.analysis.verify",
    "xpexp.shallow_water.simulation": "xpexp.shallow_water.stepping",
    "xpexp.shallow_water.snapshots": "xpexp.shallow_water.output.reader",
    "xpexp.shallow_water.sparse_equations": "xpexp.shallow_water.equations.sparse",
    "xpexp.shallow_water.tiling": "xpexp.shallow_water.mesh.tiles",
    "xpexp_cupy.stencil": "xpexp_cupy.shallow_water.stencil",
    "xpexp_numpy.stencil": "xpexp_numpy.shallow_water.stencil",
}
#: Packages whose modules have all left.
_EMPTIED = {"xpexp.shallow_water.files"}


class _Redirect(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Makes an old path the same module as the new, so that old pickles load too."""

    def find_spec(self, name: str, *_: object) -> importlib.machinery.ModuleSpec | None:  # type: ignore[override]
        if name in _MODULES or name in _EMPTIED:
            return importlib.machinery.ModuleSpec(name, self, is_package=name in _EMPTIED)
        return None

    def exec_module(self, module: ModuleType) -> None:
        if module.__name__ in _MODULES:
            sys.modules[module.__name__] = importlib.import_module(_MODULES[module.__name__])


sys.meta_path.append(_Redirect())


def link_methods(cls: type, old: str, new: str) -> None:
    """Give a class that defines a method under either name the other name too."""
    for defined, missing in ((old, new), (new, old)):
        if defined in vars(cls) and missing not in vars(cls):
            setattr(cls, missing, vars(cls)[defined])
