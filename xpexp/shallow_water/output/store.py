"""A run's file: appended to safely, and read back to resume.

The file has two restart slots, and a save never touches the one in use. It writes the snapshot and
the other slot's states, then that slot's description, then the count of records, and waits for the
disk after each. A slot is valid only if its description names the file's count. So whenever the
process dies, the file holds whole snapshots and one slot that matches them.
"""

import contextlib
import json
import os
import secrets
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO, Self

import numpy as np
from numpy.typing import ArrayLike

from ...backend.team import Team
from ...errors import InputError, XpexpError
from ..mesh.grid import Grid
from ..netcdf3 import COUNT_OFFSET, Header
from ..opening import FilePath, open_file, opened, whole_header
from .schema import RESTART_TEXT, alteration, check_version


class OutputError(XpexpError, OSError):
    """The output cannot be written."""


def check_output(
    path: FilePath,
    overwrite: bool,
    remedy: str = "replace it with --overwrite, or continue it with --resume",
) -> None:
    """Find out, before any work is done, whether `path` may be written."""
    target = Path(path)
    if target.exists() and not target.is_file():
        raise OutputError(f"cannot write {path}: it is not a regular file; give a file name")
    if target.exists() and not overwrite:
        raise OutputError(f"{path} exists; {remedy}")
    probe = beside(target)
    try:
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise OutputError(
            f"cannot write {path}: {error.strerror}; choose another folder"
        ) from error
    if target.exists():
        with open_file(path) as file:
            _lock(file, path)


def _altered(path: FilePath, cause: str) -> InputError:
    return InputError(f"{path} has been converted or cut down: {cause}; resume the run's own file")


def beside(path: Path) -> Path:
    """A hidden name for a draft of `path`."""
    return path.resolve().with_name(f".xpexp-{secrets.token_hex(6)}.part")


def _lock(file: BinaryIO, path: FilePath) -> None:
    try:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise OutputError(f"another run is writing {path}; wait for it or stop it") from None
    except (ImportError, OSError):
        pass  # some cluster file systems have no locks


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
        #: A new file's hidden name, until it holds a snapshot.
        self._draft: Path | None = None

    @classmethod
    @contextlib.contextmanager
    def create(
        cls,
        path: FilePath,
        header: Header,
        grid: Grid,
        statics: Mapping[str, np.ndarray],
        team: Team,
    ) -> Iterator[Self]:
        """A new file with the mesh and the fields that do not change. `save` gives it its name."""
        self = cls(path, header, team)
        encoded = header.lay_out()
        with contextlib.ExitStack() as stack:
            with self._writing():
                if team.rank == 0:
                    self._draft = beside(Path(path))
                    stack.callback(self._draft.unlink, missing_ok=True)
                    self._file = stack.enter_context(open(self._draft, "x+b", buffering=0))
                    _lock(self._file, path)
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
                    _lock(file, path)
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
        if self._draft is not None:
            os.replace(self._draft, Path(self.path).resolve())
            self._draft = None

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
