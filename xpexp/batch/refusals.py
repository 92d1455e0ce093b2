"""What a batch cannot do is refused by name."""

import dataclasses
from collections.abc import Collection
from typing import Any

from ..errors import InputError

_REMEDIES = {
    "dense_output": "give the times in t_eval",
    "events": "find them from a fine t_eval, or solve that member alone",
    "callback": "use progress= or observe=",
    "dt": "each member chooses its own steps, which max_step can bound",
    "linear": "add the linear part to fun",
    "mass": "apply M⁻¹ yourself",
    "jac_sparsity": "each member's Jacobian is dense, so leave it out",
    "vectorized": "fun always gets the whole batch, so leave it out",
    "max_matvecs": "leave it out, or bound the steps of a run with max_steps",
}


def refuse_all_but(call: Any, taken: Collection[str], what: str) -> None:
    """Each other field of the dataclass `call` must have its default."""
    for field in dataclasses.fields(call):
        if field.name in taken:
            continue
        value = getattr(call, field.name)
        is_plain = isinstance(value, str | int | float | tuple)
        if value is not field.default and not (is_plain and value == field.default):
            remedy = _REMEDIES.get(field.name, "leave it out, or solve the members one by one")
            raise InputError(f"{what} does not take {field.name}=; {remedy}")
