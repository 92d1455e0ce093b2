"""A caller may have let torch round the factors of a float32 product, to TF32 or to bfloat16."""

import contextlib
from typing import Any

import torch

from xpexp.backend.setting import Override, Restore


def _settings() -> list[Any]:
    """Those of each kind of device."""
    return [torch.backends.cuda.matmul, torch.backends.mkldnn.matmul]


def is_reduced() -> bool:
    return any(holder.fp32_precision not in ("none", "ieee") for holder in _settings())


def _raise_precision() -> Restore | None:
    if not is_reduced():
        return None
    each = [(holder, holder.fp32_precision) for holder in _settings()]
    overall = "highest"
    with contextlib.suppress(RuntimeError):  # which says that the newer settings are in use
        overall = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("highest")  # it sets the newer ones to match

    def restore() -> None:
        torch.set_float32_matmul_precision(overall)
        for holder, value in each:
            holder.fp32_precision = "none"  # which follows a more general setting
            if holder.fp32_precision != value:
                holder.fp32_precision = value

    return restore


FULL_PRECISION = Override(_raise_precision)


def products(left: Any, right: Any) -> Any:
    """For a tracked stack, whose gradient torch takes later, under the caller's settings."""
    if not is_reduced() or left.device.type == "mps" or torch.finfo(left.dtype).bits == 64:
        return left @ right
    wide = torch.promote_types(left.dtype, torch.float64)
    return (left.to(wide) @ right.to(wide)).to(left.dtype)
