"""The keys under which a file keeps the state of the steps. They belong to format version 1.

Each is written and read by name here, so that the integrator's own attributes are free to change.
"""

import json
from typing import Any

from ...backend import Array
from ...ode.control import AdaptiveSteps, FixedSteps
from ...ode.integrator import Integrator
from ...ode.schemes import SCHEMES, Scheme, Tableau
from ...ode.schemes.base import Past

#: For each controller: the file's key, and the attribute that it stands for.
_CONTROL_KEYS: dict[type, dict[str, str]] = {
    FixedSteps: {
        "dt": "dt",
        "loosest": "loosest",
        "tightest": "tightest",
        "share": "share",
        "opening": "opening",
        "origin": "origin",
        "taken": "taken",
        "expected_error": "expected_error",
    },
    AdaptiveSteps: {
        "length": "length",
        "max_step": "max_step",
        "last_error": "last_error",
        "last_length": "last_length",
        "last_rate": "last_rate",
        "hold": "hold",
    },
}


def save(integrator: Integrator) -> tuple[dict[str, Any], list[Array]]:
    """Plain numbers and states from which `restore` continues with the same bits."""
    keys = _CONTROL_KEYS[type(integrator.control)]
    numbers = {
        "t": integrator.t,
        "steps": integrator.steps,
        "rejections": integrator.rejections,
        "control": {key: getattr(integrator.control, name) for key, name in keys.items()},
        "solver": dict(integrator.solver.sizes),
    }
    return numbers, [integrator.y, *(past.y for past in integrator.history)]


def restore(integrator: Integrator, numbers: dict[str, Any], states: list[Array]) -> None:
    integrator.jump(numbers["t"], states[0])
    integrator.steps = numbers["steps"]
    integrator.rejections = numbers["rejections"]
    for key, name in _CONTROL_KEYS[type(integrator.control)].items():
        setattr(integrator.control, name, numbers["control"][key])
    integrator.solver.sizes.update(numbers["solver"])
    spacing = integrator.control.known_length or 0.0
    rhs = integrator.system.rhs
    integrator.history = [
        Past(y, rhs(integrator.t - i * spacing, y)) for i, y in enumerate(states[1:], 1)
    ]


def scheme_attributes(scheme: Scheme) -> dict[str, str]:
    """A caller's own scheme is marked, so that no built-in one of that name can take its place."""
    if SCHEMES.get(scheme.name.lower()) is scheme:
        return {"method": scheme.name}
    attributes = {"method": f"{scheme.name} (own scheme)"}
    if type(scheme) is Tableau:
        stages = [scheme.stage_terms(i) for i in range(len(scheme.nodes))]
        parts = {
            "name": scheme.name,
            "orders": [scheme.order, scheme.embedded_order],
            "nodes": scheme.nodes,
            "stages": stages,
            "weights": [*scheme.weights.items()],
            "embedded": None if scheme.embedded is None else [*scheme.embedded.items()],
        }
        attributes["tableau"] = json.dumps(parts, default=_plain)
    return attributes


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else float(value)


def stored_scheme(attributes: dict[str, Any]) -> str | Scheme:
    if "tableau" not in attributes:
        return attributes["method"]
    parts = json.loads(attributes["tableau"])
    stages = [{(k, c): row for k, c, row in stage} for stage in parts["stages"]]
    embedded = None if parts["embedded"] is None else dict(parts["embedded"])
    order, embedded_order = parts["orders"]
    weights = dict(parts["weights"])
    return Tableau(parts["name"], order, parts["nodes"], weights, stages, embedded, embedded_order)
