"""Import CuPy and find a device, or say what is missing and what to do."""

from typing import Any

from xpexp.backend import BackendUnavailableError

_INSTALL = 'in the xpexp checkout run pip install ".[cuda12]" or ".[cuda13]", to match nvidia-smi'
_INSUFFICIENT_DRIVER = 35
_NO_DEVICE = 100
#: CuPy's own kernels include this header of CUDA's.
_PROBE = """
#if !__has_include(<cuda_fp16.h>)
#error cuda_fp16.h is not found
#endif
"""


def working_cupy() -> Any:
    try:
        import cupy
    except ImportError as error:
        cause = "is not installed" if error.name == "cupy" else f"cannot be imported ({error})"
        raise BackendUnavailableError(f"CuPy {cause}; {_INSTALL}") from error
    runtime = cupy.cuda.runtime
    if runtime.is_hip:
        raise BackendUnavailableError(
            "this CuPy is built for ROCm, and the kernels are written for CUDA; on an AMD GPU pass "
            "PyTorch's or JAX's arrays, or use the numpy backend"
        )
    try:
        status = 0 if runtime.getDeviceCount() else _NO_DEVICE
    except runtime.CUDARuntimeError as error:
        status = error.status
        if status not in (_INSUFFICIENT_DRIVER, _NO_DEVICE):
            raise BackendUnavailableError(
                f"CUDA cannot start ({error}); check the driver with nvidia-smi"
            ) from error
    if status == _NO_DEVICE:
        raise BackendUnavailableError(
            "no CUDA device is visible; check nvidia-smi and CUDA_VISIBLE_DEVICES, or use the "
            "numpy backend"
        )
    if status == _INSUFFICIENT_DRIVER:
        raise BackendUnavailableError(
            "the NVIDIA driver is missing, or older than this CuPy needs; install or update the "
            "driver (or use the cuda12 extra with an older one), or use the numpy backend"
        )
    return cupy


def check_compiler(cupy: Any) -> None:
    """A device can be present without the compiler or the headers that every operation needs.

    Nothing is loaded or run, since the current device may be another process's alone.
    """
    try:
        oldest = min(cupy.cuda.nvrtc.getSupportedArchs())
    except (ImportError, RuntimeError, OSError) as error:
        raise BackendUnavailableError(f"CuPy cannot load NVRTC ({error}); {_INSTALL}") from error
    capability = int(cupy.cuda.Device().compute_capability)
    if capability < oldest:
        raise BackendUnavailableError(
            f"the GPU has compute capability {capability / 10}, and this NVRTC starts at "
            f"{oldest / 10}; install the extra cuda12, whatever nvidia-smi shows"
        )
    try:
        options = cupy._core.core.assemble_cupy_compiler_options(())
        cupy.cuda.compiler.compile_using_nvrtc(_PROBE, options)
    except (cupy.cuda.compiler.CompileException, RuntimeError, OSError) as error:
        cause = str(error).strip().partition("\n")[0]
        raise BackendUnavailableError(
            f"CuPy cannot compile a kernel ({cause}), as without CUDA's headers; {_INSTALL}"
        ) from error
