"""Finds the jumps of a function at times that move with its parameters, from its operations.

A switch is a comparison or a rounding that depends on t and on a parameter, and not on the state.
It is a kink, and harmless, where its result only chooses between two values that are shown to be
equal at the switch, or multiplies one that is shown to be zero there. Any other use is a jump.
"""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

TIME = "t"
STATE = "y"
ARGUMENTS: frozenset[Hashable] = frozenset({TIME, STATE})

_COMPARISONS = {"lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal}
#: The operations that are followed to find a value at a switch. Each acts entry by entry.
_ARITHMETIC: dict[str, Callable[..., Any]] = {
    **_COMPARISONS,
    **{name: getattr(np, name) for name in ("abs", "sqrt", "square", "exp", "expm1", "log1p")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tanh", "add", "where")},
    "neg": np.negative,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "pow": np.power,
}
#: They are followed this far back, which bounds the work. Beyond it, a kink is taken for a jump.
_DEPTH = 10


@dataclasses.dataclass(frozen=True, eq=False)
class Value:
    """What is known of an array."""

    #: What it depends on: `TIME`, `STATE`, and any other label for a parameter.
    sources: frozenset[Hashable] = frozenset()
    #: That of every entry, if it is a constant.
    number: float | None = None
    operation: str = ""
    operands: tuple["Value", ...] = ()
    #: If it is the result of a switch, the parameters that move that.
    movers: frozenset[Hashable] = frozenset()


def _where_equal(value: Value, left: Value, right: Value, depth: int = _DEPTH) -> Value | float:
    """Where `left` equals `right`: a number, or else a value that it equals there."""
    if value is left:
        value = right
        depth = 0
    if value.number is not None:
        return value.number
    if not depth or value.operation not in _ARITHMETIC:
        return value
    name = value.operation
    known = [_where_equal(x, left, right, depth - 1) for x in value.operands]
    if name == "where" and (known[0] == 1 or known[1] == known[2]):
        return known[1]
    if name == "where" and known[0] == 0:
        return known[2]
    if name in _COMPARISONS and known[0] == known[1]:  # it has either result, by the side
        return value
    if not any(isinstance(x, Value) for x in known):
        with np.errstate(all="ignore"):
            return float(_ARITHMETIC[name](*known))
    if name == "sub" and known[0] == known[1]:
        return 0.0
    factors = {"mul": known, "div": known[:1]}.get(name, [])
    return 0.0 if 0 in factors else value


def _is_kink(switch: Value, operation: str, others: Sequence[Value]) -> bool:
    """Whether the operation on it and on the `others` is continuous across it."""
    if switch.operation not in _COMPARISONS:
        return False
    left, right = sorted(switch.operands, key=lambda side: side.number is not None)
    there = [_where_equal(x, left, right) for x in others]
    if operation == "where":
        return there[0] == there[1]
    return operation == "mul" and there == [0]


class SwitchFinder:
    """A library shows it each operation of one call of the function, in order."""

    def __init__(self) -> None:
        #: The parameters that move a jump.
        self.movers: set[Hashable] = set()
        #: An expression that is written twice is one value.
        self._expressions: dict[Hashable, Value] = {}

    def constant(self, number: float) -> Value:
        return self._expressions.setdefault(number, Value(number=number))

    def use(self, values: Sequence[Value]) -> frozenset[Hashable]:
        """In a way that is not followed, such as by returning them. It gives their sources."""
        self.movers.update(*(x.movers for x in values))
        return frozenset().union(*(x.sources for x in values))

    def result(
        self, operation: str, operands: Sequence[Value], jumps: bool, has_derivative: bool
    ) -> Value:
        """The operation is named as in `_ARITHMETIC`, if it is one of those."""
        for k, x in enumerate(operands):
            others = [*operands[:k], *operands[k + 1 :]]
            is_branch = operation == "where" and k > 0
            if x.movers and (is_branch or not _is_kink(x, operation, others)):
                self.use([x])
        sources: frozenset[Hashable] = frozenset().union(*(x.sources for x in operands))
        is_switch = jumps and sources & ARGUMENTS == {TIME}
        value = Value(
            sources if has_derivative else sources & ARGUMENTS,
            operation=operation,
            operands=tuple(operands),
            movers=sources - ARGUMENTS if is_switch else frozenset(),
        )
        if operation not in _ARITHMETIC:
            return value
        return self._expressions.setdefault((operation, *operands), value)
