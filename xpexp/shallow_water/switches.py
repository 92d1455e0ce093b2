"""Find a jump of a forcing in the state, for which the linearised equations have no term.

The rates at a node depend on that node alone. So one call of the forcing takes a bisection at every
node a step further, each towards where its own rates change most. A smooth change halves each time,
and a jump stays.
"""

from ..backend import Array
from ..errors import DerivativeError
from .forcing import Forcing

#: A change is a jump if it keeps half of its size through the later half of the bisections.
_BISECTIONS = 10
#: One below this fraction of the largest rate is rounding.
_ROUNDING = 1e-6


def refuse_jumps(forcing: Forcing, t: float, start: Array, end: Array) -> None:
    """Between two states, at one time."""
    backend = forcing.backend
    xp = backend.xp

    def rates(y: Array) -> Array:
        found = forcing(t, backend.copy(xp.reshape(y, (-1,))))
        return xp.reshape(found * forcing.inverse_sizes, (4, -1))

    low = xp.reshape(start, (4, -1))
    high = xp.reshape(end, (4, -1))
    at_low = rates(low)
    at_high = rates(high)
    if not backend.largest(xp.reshape(at_high - at_low, (-1,))):
        return
    changes = []
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        at_middle = rates(middle)
        first = xp.max(abs(at_middle - at_low), axis=0)
        second = xp.max(abs(at_high - at_middle), axis=0)
        in_first = first > second
        low = xp.where(in_first, low, middle)
        at_low = xp.where(in_first, at_low, at_middle)
        high = xp.where(in_first, middle, high)
        at_high = xp.where(in_first, at_middle, at_high)
        changes.append(xp.maximum(first, second))
    kept = changes[-1] * xp.astype(2 * changes[-1] > changes[_BISECTIONS // 2 - 1], start.dtype)
    scale = max(backend.largest(xp.reshape(x, (-1,))) for x in (at_low, at_high))
    if backend.largest(kept) > _ROUNDING * scale:
        raise DerivativeError(
            f"the forcing jumps as the state changes near t = {t:.6g} s, and the tangent has no "
            "term for when it does; make the switch smooth, as with tanh"
        )
