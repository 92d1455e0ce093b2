"""The solvers where `torch.compile` meets them. Dynamo reads this file, and no more of xpexp.

A call is packed as a description and a list of tensors. A function that Dynamo does not read
unpacks it, and runs the plan on stand-ins. Only the caller's own functions are called from here, so
that Dynamo sees their closures and modules. A call that has no plan runs eagerly, between graphs.
"""

import dataclasses
import importlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...backend import get_backend
from ...backend.autodiff import Tensor
from ...batch import BatchResult
from ...linalg.operators import Diagonal
from ...ode.call import IvpCall
from ...ode.run import OdeResult
from ...ode.sampled import Sampled
from ...phi.call import PhiResult, PhiStats
from .backend import Traced, traced
from .driven import Driven
from .semilinear import Semilinear, take_step

_hooks: Any = importlib.import_module("xpexp_torch.compiling")
torch = _hooks.torch

#: The objects that compiled calls hold, such as SciPy's matrices, and the solvers, by their ids.
_objects: dict[int, Any] = {}
# Dynamo cannot read a union of types.
_NUMBERS = int, float
_PLAIN = type(None), complex, str
_ARRAYS = np.ndarray, np.generic, torch.Tensor
_SEQUENCES = list, tuple
_FIELDS = tuple(field.name for field in dataclasses.fields(IvpCall))
#: The arguments that fix the steps. Their values are compiled in.
_KNOWN = "t_span", "t_eval", "breaks", "dt"
_UNTRACED = "events", "callback", "mass", "solve", "workspace"
#: A nested tuple of plain values, in which a tensor is its place in the list.
_Description = tuple[Any, ...]


@_hooks.as_constant
def _kept(x: object) -> int:
    _objects[id(x)] = x
    return id(x)


@_hooks.as_constant
def _values(x: Tensor) -> tuple[float, ...]:
    return tuple(x.reshape(-1).tolist())


def _pack(x: Any, tensors: list[Tensor], is_known: bool = False) -> _Description:
    if isinstance(x, _NUMBERS):
        return "plain", _hooks.guard_scalar(x)
    if isinstance(x, _PLAIN):
        return "plain", x
    if isinstance(x, _ARRAYS):
        tensors.append(torch.as_tensor(x))
        if is_known:
            return "known", len(tensors) - 1, _values(tensors[-1])
        return "tensor", len(tensors) - 1
    if isinstance(x, _SEQUENCES):
        return "list", *[_pack(entry, tensors, is_known) for entry in x]
    if isinstance(x, Diagonal):
        return "diagonal", _pack(x.d, tensors)
    if isinstance(x, Sampled):
        times, values = x._unread or (x.times, x.values)
        return "sampled", _pack(times, tensors, True), _pack(values, tensors), x.order
    if _is_function(x):
        return ("function",)
    return "object", _kept(x)


def _is_function(x: Any) -> bool:
    return callable(x) and not isinstance(x, Sampled) and not hasattr(x, "shape")


def _packed(fields: dict[str, Any], tensors: list[Tensor]) -> _Description:
    return tuple((name, _pack(x, tensors, name in _KNOWN)) for name, x in fields.items())


class _Unpacked:
    def __init__(self, description: _Description, tensors: Sequence[Tensor]) -> None:
        self._tensors = tensors
        library: Any = get_backend("torch")
        self.backend: Traced = traced(library.on_device(_device(tensors)))
        #: Dynamo does not compile anew when the entries of an array change. So these say whether
        #: each that fixes the steps is still as it was.
        self._are_unchanged: list[Tensor] = []
        self.fields = {name: self._unpack(*packed) for name, packed in description}

    def _unpack(self, kind: str, *parts: Any) -> Any:
        if kind == "plain":
            return parts[0]
        if kind == "tensor":
            return self._tensors[parts[0]].to(self.backend.device)
        if kind == "known":
            x = self._tensors[parts[0]]
            values = np.reshape(parts[1], tuple(map(int, x.shape)))
            is_same = (x == torch.from_numpy(values).to(x.device)).all()
            self._are_unchanged.append(is_same.to(self.backend.device))
            return values
        if kind == "list":
            return [self._unpack(*part) for part in parts]
        if kind == "diagonal":
            return Diagonal(self._unpack(*parts[0]))
        if kind == "sampled":
            return Sampled(self._unpack(*parts[0]), self._unpack(*parts[1]), parts[2])
        return _not_called if kind == "function" else _objects[parts[0]]

    def finished(self, result: OdeResult) -> list[Tensor]:
        """Its fields that are arrays."""
        backend = self.backend
        holds = torch.stack([backend.asarray(np.array(True)), *self._are_unchanged]).all()
        status = torch.where(holds, backend.asarray(result.status), -1)
        return [backend.asarray(result.t), backend.nan_unless(holds, result.y), status]


def _device(tensors: Sequence[Tensor]) -> Any:
    """NumPy's arrays have become tensors on the CPU."""
    return next((x.device for x in tensors if x.device.type != "cpu"), torch.device("cpu"))


def _not_called(*arguments: Any) -> Any:
    raise AssertionError("the caller's functions are called where Dynamo sees them")


def _is_eager(fields: dict[str, Any]) -> bool:
    if not torch.compiler.is_dynamo_compiling():  # it has given up on the caller's frame
        return True
    is_watched = fields.get("progress") or fields.get("dense_output")
    return bool(is_watched) or any(fields.get(name) is not None for name in _UNTRACED)


def _observed(observe: Any, y: Tensor, axis: int) -> Tensor:
    return torch.stack([observe(state) for state in y.unbind(axis)], axis)


# φ actions


@_hooks.in_graph
def _action(solver: int, description: _Description, *tensors: Tensor) -> Tensor:
    unpacked = _Unpacked(description, tensors)
    fields = unpacked.fields | {"backend": unpacked.backend.library}
    result = _objects[solver](**fields)
    return result.y if isinstance(result, PhiResult) else result


@_hooks.as_constant
def _solver(name: str) -> int:
    return _kept(getattr(importlib.import_module("xpexp"), name))


def expm(expm: Callable[..., Tensor], A: Any, backend: Any) -> Tensor:
    if _is_eager({}) or backend is not None:
        return _hooks.eagerly(expm, A, backend=backend)
    tensors: list[Tensor] = []
    description = _packed({"A": A}, tensors)
    return _action(_solver("expm"), description, *tensors)


def phiv(phiv: Callable[..., PhiResult], fields: dict[str, Any]) -> PhiResult:
    A = fields["A"]
    observe = fields["observe"]
    is_sparse = isinstance(A, torch.Tensor) and A.layout is not torch.strided
    has_tensors = any(isinstance(x, torch.Tensor) for x in (A, fields["t"], *fields["vectors"]))
    is_stored = not is_sparse and not callable(A) and not hasattr(A, "matvec")
    if _is_eager(fields) or not is_stored or not (has_tensors or isinstance(A, Diagonal)):
        return _hooks.eagerly(phiv, **fields)
    tensors: list[Tensor] = []
    own = {**fields, "observe": None if callable(observe) else observe}
    if isinstance(own["t"], float):  # so that another value needs no other graph
        own["t"] = own["t"] * torch.ones((), dtype=torch.float64)
    description = _packed(own, tensors)
    y = _action(_solver("phiv"), description, *tensors)
    if callable(observe):
        t = fields["t"]
        has_times = isinstance(t, _SEQUENCES) or getattr(t, "ndim", 0) > 0
        y = _observed(observe, y, 0) if has_times else observe(y)
    return PhiResult(y, PhiStats(0, 1, float("nan"), fields["method"]))


# Initial-value problems


def _plan(description: _Description, tensors: Sequence[Tensor]) -> tuple[_Unpacked, Any]:
    unpacked = _Unpacked(description, tensors)
    batch = unpacked.fields.pop("batch")
    call = IvpCall(**unpacked.fields)
    if call.A is None:
        return unpacked, Semilinear(unpacked.backend, call, is_staged=True)
    return unpacked, Driven(unpacked.backend, call, batch, is_staged=True)


@_hooks.in_graph
def _before_steps(description: _Description, *tensors: Tensor) -> list[Tensor]:
    """y0, and for each step its times and its tables."""
    unpacked, plan = _plan(description, tensors)
    backend = unpacked.backend
    tables, kinds = plan.tables()
    times = backend.asarray(plan.stage_times()[: plan.steps], plan.real)
    return [plan.y0.clone(), times, *(x[backend.asarray(kinds[: plan.steps])] for x in tables)]


@_hooks.in_graph
def _after_steps(
    description: _Description, states: Tensor, sources: Tensor, *tensors: Tensor
) -> list[Tensor]:
    unpacked, plan = _plan(description, tensors)
    values = sources if plan.keeps_sources else states
    return unpacked.finished(plan.finished(values[unpacked.backend.asarray(plan.wanted)]))


def _semilinear(call: IvpCall, description: _Description, tensors: list[Tensor]) -> list[Tensor]:
    y, times, *tables = _before_steps(description, *tensors)
    given: Any = call.fun

    def fun(t: Tensor, y: Tensor) -> Tensor:
        value = given(t, y.clone(), *(call.args or ()))
        value = torch.stack(list(value)) if isinstance(value, _SEQUENCES) else value
        if value.shape != y.shape or (value.is_complex() and not y.is_complex()):
            raise ValueError("fun must return the shape of y0, and be real unless y0 is complex")
        return value.to(y.dtype, copy=True)

    states = []
    all_sources = []
    for k in range(times.shape[0]):
        y, sources = take_step(_hooks.weighted_sum, fun, [x[k] for x in tables], times[k], y)
        states.append(y)
        all_sources.append(torch.stack(sources))
    return _after_steps(description, torch.stack(states), torch.stack(all_sources), *tensors)


@_hooks.in_graph
def _sample_times(description: _Description, *tensors: Tensor) -> Tensor:
    unpacked, plan = _plan(description, tensors)
    return unpacked.backend.asarray(plan.sample_times(), plan.real)


@_hooks.in_graph
def _propagated(description: _Description, samples: list[Tensor], *tensors: Tensor) -> list[Tensor]:
    unpacked, plan = _plan(description, tensors)
    given = iter(samples)
    known = [next(given) if f is _not_called else None for f in plan.coefficients]
    return unpacked.finished(plan.result(known))


def _coefficients(A: Any) -> list[Any]:
    """The functions and the samples, in order."""
    if isinstance(A, _SEQUENCES):
        return [f for entry in A for f in _coefficients(entry)]
    return [A] if isinstance(A, Sampled) or _is_function(A) else []


def _driven(call: IvpCall, description: _Description, tensors: list[Tensor]) -> list[Tensor]:
    samples = []
    for f in _coefficients(call.A):
        if not isinstance(f, Sampled):
            times = _sample_times(description, *tensors)
            samples.append(torch.vmap(lambda t, f=f: f(t, *(call.args or ())))(times))
    return _propagated(description, samples, *tensors)


def _fields_of(call: IvpCall) -> dict[str, Any]:
    return {name: getattr(call, name) for name in _FIELDS}


def _has_plan(call: IvpCall, batch: bool) -> bool:
    if _is_eager(_fields_of(call)) or call.max_matvecs is not None or call.phi != "auto":
        return False
    times = [call.t_span, call.t_eval, call.breaks, call.dt]
    times += [t for x in times if isinstance(x, _SEQUENCES) for t in x]
    if any(isinstance(t, torch.Tensor) and t.requires_grad for t in times):
        return False
    if not isinstance(call.y0, torch.Tensor):
        return False
    if call.A is None:
        is_plain = not (batch or call.vectorized)
        return is_plain and call.dt is not None and isinstance(call.linear, Diagonal)
    is_piecewise = all(isinstance(f, Sampled) and not f.order for f in _coefficients(call.A))
    return call.dt is not None or is_piecewise


def solve(solve: Callable[[IvpCall, bool], OdeResult], call: IvpCall, batch: bool) -> OdeResult:
    if not _has_plan(call, batch):
        return _hooks.eagerly(solve, call, batch)
    fields = {**_fields_of(call), "batch": batch, "args": None}
    if callable(call.observe):
        fields["observe"] = None
    tensors: list[Tensor] = []
    description = _packed(fields, tensors)
    t, y, status = (_semilinear if call.A is None else _driven)(call, description, tensors)
    if callable(call.observe):
        y = _observed(call.observe, y, -1)
    message = "The run was compiled. Where it has failed, success is False and y is NaN."
    common = t, y, None, None, None, status, message, (status == 0).all(), 0, 0, 0, 0, 0, 0
    return BatchResult(*common, t[-1:], []) if batch else OdeResult(*common)
