"""A caller's function that returns operators, which may all read one array that it refills.

A matrix is copied at the boundary. A product cannot be, so it is watched: its image of a probe
vector must stay the same. Once one has changed, the function is called again before each product
that follows any other call of the caller's.
"""

from collections.abc import Callable

from ..backend import Array, Operator
from .probes import probe_vector


class Watch:
    """`count_calls` tells how often any of the caller's functions has run."""

    def __init__(self, count_calls: Callable[[], int]) -> None:
        self.count_calls = count_calls
        self.has_seen_change = False


class Watched(Operator):
    """`operator` as it was when it was made. `make_again` calls the function for it anew."""

    def __init__(
        self, operator: Operator, make_again: Callable[[], Operator], watch: Watch
    ) -> None:
        super().__init__(operator.backend, operator.size, operator.dtype)
        self._operator = operator
        self._make_again = make_again
        self._watch = watch
        self._calls = watch.count_calls()
        if not watch.has_seen_change:
            self._probe = probe_vector(self.backend, self.size, self.dtype)
            self._image = operator.apply(self._probe)

    def apply(self, x: Array, out: Array | None = None) -> Array:
        watch = self._watch
        if watch.count_calls() != self._calls:
            if not watch.has_seen_change:
                change = self._operator.apply(self._probe) - self._image
                watch.has_seen_change = self.backend.norm(change) != 0
            if watch.has_seen_change:
                self._operator = self._make_again()
            self._calls = watch.count_calls()
        return self._operator.apply(x, out)
