"""Load the compiled kernels. They are built when the package is installed, and never later."""

import importlib
import os
from typing import Any, NamedTuple

_NOT_BUILT = (
    "they were not built when xpexp was installed; install g++ or clang++ and Python's headers, "
    "and install xpexp again with XPEXP_REQUIRE_KERNELS=1, which shows any error"
)


class _Found(NamedTuple):
    #: The module, or None and the reason.
    kernels: Any
    why_missing: str = ""


def load(instruction_set: str) -> Any:
    """Any processor has "baseline". To load "avx2" on one that lacks it ends the process."""
    return importlib.import_module(f"{__package__}._{instruction_set}")


def _fastest() -> _Found:
    try:
        baseline = load("baseline")
        if os.environ.get("XPEXP_DISABLE_AVX2", "0") not in ("", "0") or not baseline.has_avx2():
            return _Found(baseline)
        return _Found(load("avx2"))
    except ModuleNotFoundError:
        return _Found(None, _NOT_BUILT)
    except ImportError as error:
        return _Found(None, f"they cannot be loaded, so install xpexp again: {error}")


kernels, why_missing = _fastest()
