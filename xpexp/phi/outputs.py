"""What is kept of a call's values: the states themselves, or their observations."""

import bisect
import math
from collections.abc import Sequence

import numpy as np

from ..backend import Array, Block
from ..backend.blocks import stacked
from ..linalg.observer import Observer
from .operands import Operands
from .problem import PANEL
from .split import Ray

#: However short the states, this many of their entries may be held while they are observed.
_HELD_ENTRIES = 2**17
#: (a place in t, the index of a row).
Places = Sequence[tuple[int, int]]


class Outputs:
    """Each state is flat. A later value for a place replaces an earlier one."""

    def put(self, places: Places, rows: Block) -> None:
        raise NotImplementedError

    def array(self) -> Array:
        """With the times as the first axis."""
        raise NotImplementedError


class States(Outputs):
    def __init__(self, operands: Operands, count: int) -> None:
        self._operands = operands
        self.rows = operands.backend.block(count, math.prod(operands.shape), operands.dtype)

    def put(self, places: Places, rows: Block) -> None:
        for place, index in places:
            self.rows[place] = rows[index]

    def array(self) -> Array:
        operands = self._operands
        states = stacked(operands.backend, self.rows)
        operands.check_linear_at(states)
        if len(operands.shape) == 1:
            return states
        return operands.backend.xp.reshape(states, (len(self.rows), *operands.shape))


class Observations(Outputs):
    def __init__(self, operands: Operands, count: int, observer: Observer) -> None:
        self._operands = operands
        self._observer = observer
        self._parts: list[Array] = []
        self._taken = 0
        #: For each place, the index of its observation among all that have been taken.
        self._sources = np.zeros(count, np.int64)

    def put(self, places: Places, rows: Block) -> None:
        for place, index in places:
            self._sources[place] = self._taken + index
        # The observer makes copies of what it is given, so that is little.
        count = max(_HELD_ENTRIES // max(math.prod(self._operands.shape), 1), PANEL // 4)
        for first in range(0, len(rows), count):
            states = stacked(self._operands.backend, rows[first : first + count])
            self._operands.check_linear_at(states)
            self._parts.append(self._observer.of_rows(states))
        self._taken += len(rows)

    def array(self) -> Array:
        backend = self._operands.backend
        xp = backend.xp
        return xp.take(xp.concat(self._parts), backend.asarray(self._sources), axis=0)


def held_states(operands: Operands) -> int:
    """How many states may be held at a time by a call that observes them."""
    return max(_HELD_ENTRIES // max(math.prod(operands.shape), 1), PANEL)


class RayPlaces:
    """The places in t of a ray's fractions."""

    def __init__(self, ray: Ray) -> None:
        self._places = sorted(ray.places, key=lambda place: place[1])
        self._indices = [index for _, index in self._places]

    def of(self, first: int, count: int) -> Places:
        """For so many fractions from `first` on, which are numbered from 0."""
        start = bisect.bisect_left(self._indices, first)
        stop = bisect.bisect_left(self._indices, first + count)
        return [(place, index - first) for place, index in self._places[start:stop]]


class InPlace:
    """A `Receiver` that writes a ray's values where the result has them."""

    most_rows = math.inf

    def __init__(self, states: States, ray: Ray) -> None:
        self._states = states
        self._places = RayPlaces(ray)

    def receive(self, first: int, rows: Block) -> Sequence[Array]:
        places = self._places.of(first, len(rows))
        self._states.put(places, rows)
        held = self._states.rows
        return [held[place] for place in {index: place for place, index in places}.values()]
