"""A run's output as others may have saved it again: in any format, time unit or subset."""

import contextlib
import os
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from ...errors import InputError, InputTypeError
from ..dates import NOMINAL, holds_dates, start_of, when
from ..equations.physics import DAY
from ..input import axes
from ..input.quantities import EAST
from ..mesh.grid import Grid
from ..model import Model
from ..opening import check_size, opened, reading
from .schema import check_version

if TYPE_CHECKING:
    import xarray


class Snapshots:
    def __init__(self, dataset: "xarray.Dataset", name: object) -> None:
        check_version(dataset.attrs, name)
        self.about = dataset.attrs
        self.name = name
        self._dataset = dataset
        self.date = start_of(self.about)
        self.is_real_data = EAST in self.about.get("initial_state", "")
        #: Seconds since the start of the run.
        self.times = self._times(self._variable("time"))

    def _variable(self, name: str) -> "xarray.DataArray":
        if name not in self._dataset.variables:
            raise InputError(
                f"{self.name} has been cut down and lacks {name}; use the run's own file"
            )
        return self._dataset[name]

    def __contains__(self, name: str) -> bool:
        return name in self._dataset.variables

    def _times(self, axis: "xarray.DataArray") -> np.ndarray:
        check_size(axis, f"the time axis of {self.name}")
        values = np.ravel(axis.values)
        start = self.date or NOMINAL
        unit, _, since = str(axis.attrs.get("units")).partition(" since ")
        if not values.size:
            raise InputError(f"{self.name} has no snapshots; use the run's own file")
        if holds_dates(values):
            return np.array([start.seconds_to(value) for value in values])
        if since and unit in axes.SECONDS:
            return start.seconds_to(since) + axes.SECONDS[unit] * values
        seconds = axes.seconds(axis)
        if seconds is None:
            raise InputError(f"the time in {self.name} has the unknown units {unit!r}; use seconds")
        return np.ravel(seconds)

    def series(self, name: str) -> np.ndarray:
        return np.ravel(self._variable(name).values)

    def field(self, name: str, k: int = 0) -> np.ndarray:
        """The values at the nodes in snapshot `k`."""
        if name == "speed":
            return np.hypot(self.field("u", k), self.field("v", k))
        if name in ("divergence", "potential_vorticity") and name not in self:
            return self._derived(name, k)
        variable = self._variable(name).isel(time=k, missing_dims="ignore")
        if variable.shape != (self.grid.size,):
            raise InputError(
                f"{name} in {self.name} has the shape {variable.shape}, and not one value for each "
                f"of the {self.grid.size} nodes; use the run's own file"
            )
        with reading(self.name):
            return variable.values

    @property
    def grid(self) -> Grid:
        if "level" not in self.about:
            raise InputError(f"{self.name} lacks the attribute level; use the run's own file")
        return Grid(self.about["level"])

    def checked_grid(self) -> Grid:
        """The grid, once the file is known to list its nodes in the grid's order."""
        grid = self.grid.with_radius(self.about.get("radius", self.grid.radius))
        turn = np.exp(1j * (np.radians(self.field("lon")) - grid.lon)) - 1
        miss = np.hypot(abs(turn) * np.cos(grid.lat), np.radians(self.field("lat")) - grid.lat)
        if not miss.max() < 1e-5:
            raise InputError(
                f"the mesh in {self.name} is not the grid of its level; was it edited?"
            )
        return grid

    def _derived(self, name: str, k: int) -> np.ndarray:
        """Format version 1 lacks these."""
        same = {key: self.about[key] for key in ("rotation", "order") if key in self.about}
        model = Model(self.checked_grid(), *(self.field(n, k) for n in "uvh"), **same)
        return getattr(model.fields(model.y0), name)

    def index_at(self, time: Any) -> int:
        """The snapshot at so many seconds from the start, or at a date."""
        is_date = isinstance(time, str | np.datetime64) or hasattr(time, "isoformat")
        if is_date:
            if self.date is None:
                raise InputError(f"{self.name} has no dates; give the time since its start")
            time = self.date.seconds_to(time)
        k = int(np.abs(self.times - time).argmin())
        if not abs(self.times[k] - time) <= 1e-4 * max(time, 1):
            near = self.times[max(k - 10, 0) : k + 10]
            labels = [
                self.date.after(t) if self.date and is_date else f"{t / DAY:.6g}" for t in near
            ]
            raise InputError(
                f"there is no snapshot at {when(time, self.date)}; the nearest are "
                + ", ".join(labels)
            )
        return k


@contextlib.contextmanager
def snapshots_of(run: Any) -> Iterator[Snapshots]:
    """`run` is a path, a `Run` or the Dataset of either."""
    if isinstance(run, str | os.PathLike):
        with opened(run) as dataset:
            yield Snapshots(dataset, run)
    elif hasattr(run, "to_xarray") or hasattr(run, "data_vars"):
        yield Snapshots(run.to_xarray() if hasattr(run, "to_xarray") else run, "the run")
    else:
        raise InputTypeError(f"give a run's file, a Run or its Dataset, not {run!r}")
