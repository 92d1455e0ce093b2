"""A run's file: appended to safely, and read back to resume.

The file has two restart slots, and a save never touches the one in use. It writes the snapshot and
the other slot's states, then that slot's description, then the count of records, and waits for the
disk after each. A slot is valid only if its description names the file's count. So whenever the
process dies, the file holds whole snapshots and one slot that matches them.
"""

import contextlib
import json
import os
from collections.abc import Iterator, Mapping
from typing import Any, BinaryIO, Self

import numpy as np
from numpy.typing import ArrayLike

from ...backend.team import Team
from ...errors import InputError
from ..mesh.grid import Grid
from ..netcdf3 import COUNT_OFFSET, Header
from ..opening import FilePath, open_file, opened, whole_header
from .destination import Destination, OutputError, check_output, lock
from .schema import RESTART_TEXT, alteration, check_version

__all__ = ["OutputError", "RunFile", "check_output"]


def _altered(path: FilePath, cause: str) -> InputError:
    return InputError(f"{path} has been converted or cut down: {cause}; resume the run's own file")


class RunFile:
    """Every rank calls each method. Rank 0 does the writing."""

    #: The ranks that do not write hold no file while a new one is made.
    _file: BinaryIO

    def __init__(self, path: FilePath, header: Header, team: Team) -> None:
        self.path = path
        self.header = header
        self._team = team
        #: The restart slot in use, and the number of saves so far.
        self._slot = 1
        self._sequence = 0
        #: Where a new file goes once it holds a snapshot.
        self._unpublished: Destination | None = None

    @classmethod
    @contextlib.contextmanager
    def create(
        cls,
        path: FilePath,
        header: Header,
        grid: Grid,
        statics: Mapping[str, np.ndarray],
        team: Team,
        overwrite: bool,
    ) -> Iterator[Self]:
        """A new file with the mesh and the fields that do not change. `save` gives it its name."""
        self = cls(path, header, team)
        encoded = header.lay_out()
        with contextlib.ExitStack() as stack:
            with self._writing():
                if team.rank == 0:
                    self._unpublished = Destination(path, overwrite)
                    draft = self._unpublished.draft
                    stack.callback(draft.unlink, missing_ok=True)
                    self._file = stack.enter_context(open(draft, "x+b", buffering=0))
                    lock(self._file, draft)
                    self._write(0, encoded)
            with self._writing(), team.in_turn((grid.first, grid.triangles(), statics)) as parts:
                corners = 0
                for first, faces, fields in parts:
                    self._put("face_nodes", faces, corners)
                    corners += faces.size
                    for name, values in fields.items():
                        self._put(name, values, first * values[0].size)
            yield self

    @classmethod
    @contextlib.contextmanager
    def open(cls, path: FilePath, team: Team) -> Iterator[Self]:
        """An earlier run's file, to be continued."""
        with contextlib.ExitStack() as stack:
            with team.together():
                file = stack.enter_context(open_file(path, "rb" if team.rank else "r+b"))
                if whole_header(file, path) is None:
                    with opened(path) as dataset:
                        check_version(dataset.attrs, path)
                    raise _altered(path, "it is in the NetCDF 4 format")
                if team.rank == 0:
                    lock(file, path)
            with team.together():
                header = whole_header(file, path)  # again, now that no other run can add to it
                assert header is not None
                check_version(header.attributes, path)
                cause = alteration(header)
                if cause:
                    raise _altered(path, cause)
                self = cls(path, header, team)
                self._file = file
                if self.read("time", 0, 1)[0] != 0:
                    raise _altered(path, "it does not start at time zero")
            yield self

    def read(self, name: str, index: int, count: int, record: int = 0) -> np.ndarray:
        """`count` values of a variable, from the flat `index` on."""
        self._file.seek(self.header.offset(name, index, record))
        dtype = self.header.variables[name].dtype
        return np.fromfile(self._file, dtype, count).astype(dtype.newbyteorder("="))

    def restart(self, grid: Grid) -> tuple[dict[str, Any], list[np.ndarray]]:
        """The latest valid slot: its description, and this rank's part of its states."""
        valid = {}
        for slot in range(2):
            text = self.read("restart_info", slot * RESTART_TEXT, RESTART_TEXT).tobytes()
            with contextlib.suppress(ValueError):  # never written, or cut short by a kill
                info = json.loads(text.rstrip(b"\0"))
                if info["records"] == self.header.records:
                    valid[slot] = info
        if not valid:
            raise InputError(f"{self.path} has no restart state for its snapshots; was it edited?")
        self._slot = max(valid, key=lambda slot: valid[slot]["sequence"])
        info = valid[self._slot]
        self._sequence = info["sequence"]
        rows = [
            self.read("restart_state", self._state_index(self._slot, row, grid.first), grid.size)
            for row in range(4 * info["states"])
        ]
        return info, list(np.reshape(rows, (info["states"], -1)))

    def save(
        self,
        first: int,
        info: dict[str, Any],
        states: list[np.ndarray],
        fields: Mapping[str, np.ndarray],
        scalars: Mapping[str, float],
    ) -> None:
        """Store a restart state and, if there are `fields`, append a snapshot."""
        slot = 1 - self._slot
        record = self.header.records
        records = record + 1 if fields else record
        sequence = self._sequence + 1
        fields = {name: x for name, x in fields.items() if name in self.header.variables}
        with self._writing(), self._team.in_turn((first, states, fields)) as parts:
            for start, their_states, their_fields in parts:
                rows = [row for state in their_states for row in state.reshape(4, -1)]
                for row, values in enumerate(rows):
                    self._put("restart_state", values, self._state_index(slot, row, start))
                for name, values in their_fields.items():
                    self._put(name, values, start, record)
            if self._team.rank == 0:
                for name, value in scalars.items():
                    self._put(name, value, 0, record)
                counts = {"records": records, "sequence": sequence, "states": len(states)}
                self._commit(slot, info | counts)
        self.header.records = records
        self._slot = slot
        self._sequence = sequence

    def _commit(self, slot: int, description: dict[str, Any]) -> None:
        """Make what has been written count, in the order that survives a kill."""
        os.fsync(self._file.fileno())
        text = json.dumps(description).encode().ljust(RESTART_TEXT, b"\0")
        padded = np.frombuffer(text, "i1").reshape(RESTART_TEXT)  # too long a text fails here
        self._put("restart_info", padded, slot * RESTART_TEXT)
        os.fsync(self._file.fileno())
        self._write(COUNT_OFFSET, description["records"].to_bytes(4, "big"))
        os.fsync(self._file.fileno())
        if self._unpublished is not None:
            self._unpublished.publish()
            self._unpublished = None

    def _state_index(self, slot: int, row: int, node: int) -> int:
        dimensions = self.header.dimensions
        return slot * dimensions["restart_value"] + row * dimensions["node"] + node

    def _put(self, name: str, values: ArrayLike, index: int, record: int = 0) -> None:
        data = np.ascontiguousarray(values, self.header.variables[name].dtype)
        self._write(self.header.offset(name, index, record), data.tobytes())

    def _write(self, offset: int, data: bytes) -> None:
        self._file.seek(offset)
        left = memoryview(data)
        while left:
            left = left[self._file.write(left) :]

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            with self._team.together():
                yield
        except OutputError:
            raise
        except OSError as error:
            advice = "make room and run again"
            if self.header.records:
                advice = (
                    f"its snapshots are whole: make room, then run xpexp run --resume {self.path}"
                )
            raise OutputError(f"cannot write {self.path}: {error.strerror}; {advice}") from error
