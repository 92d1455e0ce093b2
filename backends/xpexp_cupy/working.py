"""The context of every computation on CuPy. A planned call enters it, so it has to be cheap."""

import functools
from typing import Any

import numpy as np

from xpexp.backend import OutOfMemoryError
from xpexp.backend.setting import Override, Restore


@functools.cache
def _full_precision(cupy: Any) -> Override:
    """With CUPY_TF32=1, cuBLAS would round single-precision factors to 10 bits."""
    linalg = cupy._core._routines_linalg
    reduced = linalg.COMPUTE_TYPE_TF32, linalg.COMPUTE_TYPE_FP16, linalg.COMPUTE_TYPE_BF16
    dtypes = np.dtype(np.float32), np.dtype(np.complex64)

    def set_all(kinds: list[int]) -> None:
        for dtype, kind in zip(dtypes, kinds, strict=True):
            linalg.set_compute_type(dtype, kind)

    def apply() -> Restore | None:
        kinds = [*map(linalg.get_compute_type, dtypes)]
        if kinds[0] not in reduced and kinds[1] not in reduced:
            return None
        set_all([linalg.COMPUTE_TYPE_DEFAULT] * 2)
        return functools.partial(set_all, kinds)

    return Override(apply)


class Working:
    def __init__(self, cupy: Any, device_id: int) -> None:
        self._cupy = cupy
        self._device_id = device_id
        self._errors = np.errstate(all="ignore")
        self._precision = _full_precision(cupy)

    def __enter__(self) -> None:
        runtime = self._cupy.cuda.runtime
        self._before = runtime.getDevice()
        if self._before != self._device_id:
            runtime.setDevice(self._device_id)
        self._precision.__enter__()
        self._errors.__enter__()

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self._errors.__exit__(None, None, None)
        self._precision.__exit__()
        if self._before != self._device_id:
            self._cupy.cuda.runtime.setDevice(self._before)
        if error is not None and isinstance(error, self._cupy.cuda.memory.OutOfMemoryError):
            raise OutOfMemoryError(
                f"the GPU is out of memory ({error}); use fewer output times, single precision, "
                "more GPUs with MPI, or the numpy backend"
            ) from error
