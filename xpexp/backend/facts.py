"""What is known of one operator. Each fact is worked out when it is first asked for."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any, TypeVar

from .._lazy import cached_property
from ..typing import Array

if TYPE_CHECKING:
    from .operator import Operator

_Record = TypeVar("_Record")


class Facts:
    """They last as long as the operator does, so other entries need another operator.

    Whoever builds an operator, and knows a fact already, may assign it.
    """

    #: Whether the operator serves a whole run, which repays a set-up that one step would not.
    is_constant = False

    def __init__(self, operator: Operator) -> None:
        # The operator holds its facts. A strong reference back would keep both, and the factors
        # among the records, in memory until the next collection of cycles.
        self._operator: Operator = weakref.proxy(operator)
        self._records: dict[type, Any] = {}

    @cached_property
    def norm(self) -> float | None:
        """Roughly ‖A‖, if it is known without a product."""
        if self._operator.backend.team.size > 1:
            return None  # each rank would know its own, and they must take the same decisions
        return self._operator.magnitude()

    @cached_property
    def diagonal(self) -> Array | None:
        """The diagonal, if A has no other entries."""
        operator = self._operator
        if operator.backend.team.size > 1 and not operator.declared_diagonal:
            return None  # one rank's part may be diagonal by chance
        return operator.diagonal()

    def record(self, kind: type[_Record], make: Callable[[], _Record] | None = None) -> _Record:
        """The one object of this class that is kept for the operator, such as a method's factors.

        It is made on first use, by `make` or else by the class. It must hold neither the operator
        nor a `Problem`, except by a weak reference.
        """
        if kind not in self._records:
            self._records[kind] = (make or kind)()
        return self._records[kind]

    def has(self, kind: type) -> bool:
        """Whether `record` has been asked for that class."""
        return kind in self._records

    @cached_property
    def notes(self) -> dict[Hashable, Any]:
        """For `Problem.note`, which serves methods that are defined outside the package."""
        return {}
