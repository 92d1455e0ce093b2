"""A library's process-wide setting, which is overridden while any thread is in a solver."""

from collections.abc import Callable

from .._fork import PROCESS_LOCK

#: It puts the caller's setting back.
Restore = Callable[[], object]


class Override:
    """A context. `apply` changes the setting, or returns None if it is right as it is."""

    def __init__(self, apply: Callable[[], Restore | None]) -> None:
        self._apply = apply
        self._depth = 0
        self._restore: Restore | None = None

    def __enter__(self) -> None:
        with PROCESS_LOCK:
            if self._restore is None:
                self._restore = self._apply()
            self._depth += 1

    def __exit__(self, *exception: object) -> None:
        with PROCESS_LOCK:
            self._depth -= 1
            if not self._depth and self._restore is not None:
                self._restore()
                self._restore = None
