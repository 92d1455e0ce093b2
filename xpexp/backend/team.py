"""The processes that share each vector. By default there is one."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Exchange:
    """A planned swap of boundary values.

    `swap` takes one row for each local index in `send`, and returns one row for each index that
    was wanted when the plan was made.
    """

    send: np.ndarray
    swap: Callable[[Any], Any]


class Team:
    """One process working alone. The MPI backend overrides each method with a collective."""

    rank = 0
    size = 1
    #: How many of the processes are on this machine.
    sharing = 1

    def sum(self, values: Any) -> Any:
        """Add a small device array over the processes. The result stays on the device."""
        return values

    def everyone(self, value: Any) -> list[Any]:
        """Each process's small host value, in rank order."""
        return [value]

    @contextlib.contextmanager
    def in_turn(self, part: Any) -> Iterator[Iterator[Any]]:
        """Gives rank 0 each process's host value in rank order, and the others nothing."""
        yield iter([part])

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """An error that any process meets within this is raised on all of them.

        No process may fail before a collective operation within it.
        """
        yield

    def exchange(self, first: int, wanted: np.ndarray) -> Exchange | None:
        """Plan to fetch the sorted global indices `wanted`, given the first one owned here."""
        return None
