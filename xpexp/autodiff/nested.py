"""A state that is a nested container of arrays, as one flat array."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..backend import Backend, get_backend
from ..backend.autodiff import Differentiable
from ..backend.registry import home_of
from ..errors import InputError
from ..linalg.convert import is_function, read_array, working_dtype
from ..linalg.operators import Diagonal
from ..ode.call import IvpCall
from ..ode.run import OdeResult
from .bridge import with_event_settings
from .traced.backend import traced
from .trees import Tree, is_container


class _Flat:
    """The leaves lie end to end along one axis, which follows that of a batch's members."""

    def __init__(self, y0: Any, batch: bool) -> None:
        self._tree = Tree(y0)
        if not self._tree.leaves:
            raise InputError("y0 holds no arrays")
        backend = _backend_of(self._tree.leaves)
        leaves = [read_array(backend, leaf, "each array in y0") for leaf in self._tree.leaves]
        self._shapes = [tuple(leaf.shape) for leaf in leaves]
        self._leading = self._shapes[0][:1] if batch else ()
        if batch and any(not shape or shape[:1] != self._leading for shape in self._shapes):
            raise InputError("in a batch, each array in y0 must have the member as its first axis")
        self._sizes = [math.prod(shape[len(self._leading) :]) for shape in self._shapes]
        self.is_ordered = self._tree.is_ordered

    def flat(self, tree: Any, name: str, broadcasts: bool = False) -> Any:
        given = self._tree.leaves_of(tree, name)
        backend = _backend_of(given)
        xp = backend.xp
        leaves = [read_array(backend, leaf, name) for leaf in given]
        # A plain number takes the precision of the arrays beside it.
        arrays = [x for x, own in zip(leaves, given, strict=True) if hasattr(own, "dtype")]
        dtype = working_dtype(*map(backend.dtype_of, arrays or leaves))
        if any(backend.dtype_of(leaf).kind == "c" for leaf in leaves):
            dtype = np.promote_types(dtype, np.complex64)
        parts = []
        for leaf, shape, size in zip(leaves, self._shapes, self._sizes, strict=True):
            own = tuple(leaf.shape)
            pairs = zip(own[::-1], shape[::-1], strict=False)
            fits = len(own) <= len(shape) and all(m in (1, n) for m, n in pairs)
            if own != shape and not (fits and (broadcasts or not own)):
                raise InputError(f"{name} has an array of shape {own} where y0 has one of {shape}")
            whole = xp.broadcast_to(backend.asarray(leaf, dtype), shape)
            parts.append(xp.reshape(whole, (*self._leading, size)))
        return xp.concat(parts, axis=-1)

    def nested(self, states: Any, axis: int | None = None) -> Any:
        """With that axis taken apart. By default it is the first that is not a batch's."""
        xp = _backend_of([states]).xp
        axis = len(self._leading) if axis is None else axis
        leaves = []
        first = 0
        for shape, size in zip(self._shapes, self._sizes, strict=True):
            part = states[(*[slice(None)] * axis, slice(first, first + size), ...)]
            own = shape[len(self._leading) :]
            leaves.append(xp.reshape(part, (*states.shape[:axis], *own, *states.shape[axis + 1 :])))
            first += size
        return self._tree.rebuilt(leaves)

    def of_flat_state(self, f: Any, name: str | None = None) -> Any:
        """f(t, y, ...). With a `name`, its result is a state too."""
        if not is_function(f):
            return f

        def wrapper(t: Any, y: Any, *args: Any) -> Any:
            result = f(t, self.nested(y), *args)
            return result if name is None else self.flat(result, f"the result of {name}")

        return with_event_settings(f, wrapper)


def _backend_of(leaves: Sequence[Any]) -> Backend:
    homes = [home for home in map(home_of, leaves) if home is not None and home.xp is not np]
    if not homes:
        return get_backend("numpy")
    return traced(homes[0]) if isinstance(homes[0], Differentiable) else homes[0]


def _needs_order(name: str, option: Any) -> bool:
    """Whether the option tells the unknowns apart by their places in the flat state."""
    if option is None:
        return False
    if name == "observe":
        return not is_function(option)
    if isinstance(option, Diagonal):
        option = option.d
    elif name not in ("rtol", "atol"):
        return not np.isscalar(option)
    return not is_container(option) and np.shape(option)[-1:] not in ((), (1,))


def _refuse_flat_options(call: IvpCall) -> None:
    for name in "linear", "jac", "jac_sparsity", "mass", "solve", "rtol", "atol", "observe":
        if _needs_order(name, getattr(call, name)):
            raise InputError(
                f"{name} acts on the flattened state, but y0 holds a dict, whose order is not "
                "fixed: JAX's transforms sort its keys. Use an OrderedDict or a named tuple of "
                "arrays in its place. With a dict, nest rtol, atol and the entries of "
                "linear=Diagonal(...) like y0, and make observe a function"
            )


def run_nested(run: Callable[[IvpCall, bool], OdeResult], call: IvpCall, batch: bool) -> OdeResult:
    """A matrix among the options acts on the flat state."""
    if call.vectorized or call.dense_output:
        raise InputError("a nested y0 takes neither vectorized nor dense_output; use t_eval")
    layout = _Flat(call.y0, batch)
    if not layout.is_ordered:
        _refuse_flat_options(call)
    fields: dict[str, Any] = {
        "y0": layout.flat(call.y0, "y0"),
        "fun": layout.of_flat_state(call.fun, "fun"),
        "dfdt": layout.of_flat_state(call.dfdt, "dfdt"),
        "jac": layout.of_flat_state(call.jac),
        "callback": layout.of_flat_state(call.callback),
    }
    if call.events is not None:
        fields["events"] = [*map(layout.of_flat_state, call.event_functions)]
    for name in "rtol", "atol":
        if is_container(getattr(call, name)):
            fields[name] = layout.flat(getattr(call, name), name, broadcasts=True)
    if isinstance(call.linear, Diagonal) and is_container(call.linear.d):
        fields["linear"] = Diagonal(layout.flat(call.linear.d, "linear", broadcasts=True))
    observe: Any = call.observe
    if is_function(observe):
        fields["observe"] = lambda y: observe(layout.nested(y))

    result = run(dataclasses.replace(call, **fields), batch)
    changes: dict[str, Any] = {} if observe is not None else {"y": layout.nested(result.y)}
    if result.y_events is not None:
        size = fields["y0"].shape[0]
        at_events: list[Any] = result.y_events
        changes["y_events"] = [layout.nested(y.reshape(len(y), size), 1) for y in at_events]
    return dataclasses.replace(result, **changes)
