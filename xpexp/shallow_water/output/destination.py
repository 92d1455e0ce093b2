"""How every file gets its name: whole, and never in place of another writer's.

A writer notes what is at the path when it begins, writes a hidden draft beside it, and then swaps
the draft in only if that is still what is there. A new name is taken by a hard link, which fails
if the name exists. An old file is replaced under its lock, which a run holds for as long as it
writes. So of several writers that begin together, one succeeds and the others are told.
"""

import contextlib
import os
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

from ...errors import XpexpError
from ..opening import FilePath, open_file

_RUN_REMEDY = "replace it with --overwrite, or continue it with --resume"


class OutputError(XpexpError, OSError):
    """The output cannot be written."""


class _Version(NamedTuple):
    """Changes whenever a file is replaced or written to."""

    inode: int
    size: int
    modified: int

    @classmethod
    def at(cls, path: Path) -> "_Version | None":
        try:
            status = path.stat()
        except (FileNotFoundError, NotADirectoryError):
            return None
        return cls(status.st_ino, status.st_size, status.st_mtime_ns)


class Destination:
    """A path that has been found writable, before any work is done for it."""

    def __init__(self, path: FilePath, overwrite: bool, remedy: str = _RUN_REMEDY) -> None:
        self.path = path
        self._target = Path(os.path.realpath(path))
        #: The hidden name to write under.
        self.draft = self._target.with_name(f".xpexp-{secrets.token_hex(6)}.part")
        try:
            self._found = _Version.at(self._target)
            self.draft.touch()
            self.draft.unlink()
        except OSError as error:
            raise OutputError(
                f"cannot write {path}: {error.strerror}; choose another folder"
            ) from error
        if self._found is None:
            return
        if not self._target.is_file():
            raise OutputError(f"cannot write {path}: it is not a regular file; give a file name")
        if not overwrite:
            raise OutputError(f"{path} exists; {remedy}")
        with self._locked():
            pass

    @contextlib.contextmanager
    def writing(self) -> Iterator[Path]:
        """Gives the draft's path, and publishes the draft if all goes well."""
        try:
            yield self.draft
            self.publish()
        except XpexpError:
            raise
        except OSError as error:
            raise OutputError(
                f"cannot write {self.path}: {error.strerror or error}; make room and try again"
            ) from error
        finally:
            self.draft.unlink(missing_ok=True)

    def publish(self) -> None:
        """Give the draft its name."""
        if self._take_new_name():
            return
        with self._locked():
            if _Version.at(self._target) != self._found:
                raise _overtaken(self.path)
            os.replace(self.draft, self._target)

    def _take_new_name(self) -> bool:
        """False if the name exists."""
        try:
            os.link(self.draft, self._target)
        except FileExistsError:
            return False
        except OSError:  # a file system without hard links: an empty file holds the name
            try:
                self._target.touch(exist_ok=False)
            except FileExistsError:
                return False
            os.replace(self.draft, self._target)
        self.draft.unlink(missing_ok=True)
        return True

    @contextlib.contextmanager
    def _locked(self) -> Iterator[None]:
        if os.name == "nt":  # there an open file cannot be replaced, which is itself a lock
            yield
            return
        # NFS locks only a file that is open for writing.
        writable = os.access(self._target, os.W_OK)
        with open_file(self.path, "r+b" if writable else "rb") as file:
            lock(file, self.path)
            yield


def check_output(path: FilePath, overwrite: bool, remedy: str = _RUN_REMEDY) -> None:
    """Find out, before any work is done, whether `path` may be written."""
    Destination(path, overwrite, remedy)


def lock(file: BinaryIO, path: FilePath) -> None:
    """Keep other writers from `file`, which was opened as `path`, until it is closed."""
    try:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise OutputError(f"another run is writing {path}; wait for it or stop it") from None
    except (ImportError, OSError):
        pass  # some cluster file systems have no locks
    # If the file was replaced before it was locked, what is written to it would have no name.
    if not os.path.samestat(os.fstat(file.fileno()), os.stat(path)):
        raise _overtaken(path)


def _overtaken(path: FilePath) -> OutputError:
    return OutputError(
        f"another run or command wrote {path} after this one began, and its file is kept; "
        "give each its own name"
    )
