"""Where a run's snapshots go: to a file, or to memory."""

import contextlib
import dataclasses
import os
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from ...backend import Array
from ...errors import InputError, require_extra
from ..diagnostics import Invariants
from ..model import Model
from ..netcdf3 import Header
from ..opening import FilePath
from ..stepping import Simulation
from . import checkpoint
from .definition import model_attributes
from .schema import FIELDS, describe, static_fields
from .store import RunFile

if TYPE_CHECKING:
    import xarray


class _Snapshot(NamedTuple):
    #: Values at the nodes.
    fields: dict[str, np.ndarray]
    #: The time and the invariants.
    scalars: dict[str, float]


def _header(simulation: Simulation, every: float | None, restart_states: int = 0) -> Header:
    model = simulation.model
    settings = simulation.settings
    about = {
        **model_attributes(model),
        **{f.name: getattr(settings, f.name) for f in dataclasses.fields(settings)},
        **checkpoint.scheme_attributes(simulation.integrator.scheme),
        "every": every,
    }
    return describe(model.grid, about, restart_states)


def _observe(model: Model, t: float, y: Array) -> _Snapshot:
    found = model.fields(y)
    fields = {name: model.backend.to_host(getattr(found, name)) for name in FIELDS}
    return _Snapshot(fields, {"time": t, **model.invariants(y)._asdict()})


class MemoryRecorder:
    """Keeps states, and derives fields from them only if they are asked for."""

    def __init__(self, simulation: Simulation, every: float | None, keep_all: bool) -> None:
        self.every = every
        self._model = simulation.model
        self._keep_all = keep_all
        self._header = _header(simulation, every)
        self._snapshots: list[tuple[float, Array]] = []

    def snapshot(self, t: float, y: Array) -> None:
        if not self._keep_all:
            del self._snapshots[1:]
        self._snapshots.append((t, y))

    def initial_invariants(self) -> Invariants:
        return self._model.invariants(self._model.y0)

    def dataset(self) -> "xarray.Dataset":
        xarray = require_extra("xarray", "io")
        model = self._model
        if model.backend.team.size > 1:
            raise InputError(
                "over several ranks the snapshots are gathered in a file; pass output="
            )
        observed = [_observe(model, t, y) for t, y in self._snapshots]
        rows = [{**fields, **scalars} for fields, scalars in observed]
        data: dict[str, Any] = {name: np.array([row[name] for row in rows]) for name in rows[0]}
        data |= static_fields(model.grid, model.orography)
        data |= {"mesh": np.int32(0), "face_nodes": model.grid.triangles().astype(np.int32)}
        header = self._header
        variables = {n: (v.dimensions, data[n], v.attributes) for n, v in header.variables.items()}
        return xarray.decode_cf(xarray.Dataset(variables, attrs=header.attributes))


class FileRecorder:
    """Streams snapshots to a file, each with the state from which the run can resume."""

    def __init__(
        self,
        simulation: Simulation,
        every: float | None,
        file: RunFile,
        end: float,
        initial: Invariants,
    ) -> None:
        self.every = every
        self.path = file.path
        self._simulation = simulation
        self._file = file
        self._end = end
        self._initial = initial

    @classmethod
    @contextlib.contextmanager
    def create(
        cls,
        simulation: Simulation,
        every: float | None,
        path: FilePath,
        end: float,
        overwrite: bool = True,
    ) -> Iterator[Self]:
        model = simulation.model
        header = _header(simulation, every, 1 + simulation.integrator.scheme.depth)
        statics = static_fields(model.grid, model.orography)
        team = model.backend.team
        with RunFile.create(path, header, model.grid, statics, team, overwrite) as file:
            yield cls(simulation, every, file, end, model.invariants(model.y0))

    def snapshot(self, t: float, y: Array) -> None:
        self._save(_observe(self._simulation.model, t, y))

    def checkpoint(self) -> None:
        """Save the state of the steps without adding a snapshot."""
        self._save(_Snapshot({}, {}))

    def _save(self, snapshot: _Snapshot) -> None:
        simulation = self._simulation
        model = simulation.model
        numbers, states = checkpoint.save(simulation.integrator)
        decoded = [model.backend.to_host(simulation.system.decode(state)) for state in states]
        info = {"integrator": numbers, "end": self._end}
        if model.forcing is not None:
            info["forcing"] = simulation.forcing_norm()
        self._file.save(model.grid.first, info, decoded, snapshot.fields, snapshot.scalars)

    def saved(self) -> "SavedRun":
        return SavedRun(os.path.abspath(self.path), self._initial)


class SavedRun(NamedTuple):
    """What a finished run keeps of its file."""

    path: str
    initial: Invariants

    def initial_invariants(self) -> Invariants:
        return self.initial

    def dataset(self) -> "xarray.Dataset":
        require_extra("netCDF4", "io")
        with require_extra("xarray", "io").open_dataset(self.path) as dataset:
            return dataset  # xarray opens the file again when values are read


Recorder = MemoryRecorder | FileRecorder
