"""What can be known of the CuPy backend without a GPU."""

import ast
import functools
import inspect
import operator
import re
import sys
from pathlib import Path

import numpy as np
import pytest

import xpexp
import xpexp_cupy
from tests.equipment import emulator, processes
from tests.equipment.truth import ROOT, noise, second_difference
from xpexp import shallow_water as sw
from xpexp.shallow_water.equations import wide_stencil
from xpexp_cupy import availability, launch
from xpexp_cupy.shallow_water.stencil import LAYOUT

MODULES = [(launch.VECTORS, d) for d in ("float32", "float64", "complex64", "complex128")]
MODULES += [(f"shallow_water/{n}stencil", d) for n in ("", "wide_") for d in ("float32", "float64")]


@pytest.fixture
def cupy():
    return pytest.importorskip("cupy", reason="CuPy is not installed")


@pytest.mark.parametrize("architecture", ["sm_80", "sm_90"])
@pytest.mark.parametrize(("name", "dtype"), MODULES)
def test_kernels_compile_without_spills(cupy, name, dtype, architecture):
    nvrtc, code = (
        cupy.cuda.nvrtc,
        launch.source(name, np.dtype(dtype), LAYOUT | wide_stencil.LAYOUT),
    )
    program = nvrtc.createProgram(code, f"{name}.cu", [], [])
    try:
        options = [*launch.OPTIONS, f"-arch={architecture}", "--ptxas-options=-v"]
        nvrtc.compileProgram(program, options)
    finally:
        log = nvrtc.getProgramLog(program)
        print(log)
    assert "warning" not in log
    spills = re.findall(
        r"(\d+) bytes stack frame, (\d+) bytes spill stores, (\d+) bytes spill", log
    )
    assert len(spills) >= code.count("__global__")
    assert set(spills) == {("0", "0", "0")}
    assert max(map(int, re.findall(r"Used (\d+) registers", log))) * launch.THREADS <= 65536


def whole_run(backend):
    """Both paths and both precisions, against NumPy's sparse path, which needs no Numba."""
    reference = sw.Model.from_case("mountain", 2, fused=False)
    expected = sw.simulate(reference, 1 / 6, "exprb53", 7200, "phipm").y
    for fused, phi, precision in [
        (True, "auto", "auto"),
        (True, "krylov", "double"),
        (False, "phipm", "auto"),
    ]:
        model = sw.Model.from_case("mountain", 2, backend, fused)
        run = sw.simulate(model, 1 / 6, "exprb53", 7200, phi, precision=precision)
        assert reference.error_norms(backend.to_host(run.y), expected).linf < 1e-7
    sixth = [
        sw.Model.from_case("mountain", 2, b, b is backend, order=6) for b in (backend, "numpy")
    ]
    found, wanted = (sw.simulate(model, 1 / 12).y for model in sixth)
    assert reference.error_norms(backend.to_host(found), wanted).linf < 1e-6
    A, v = 1j * second_difference(300), noise(300)
    for method in ("krylov", "chebyshev"):
        y = xpexp.expmv(A, v, [0.5, 1], method=method, backend=backend)
        assert np.allclose(backend.to_host(y), xpexp.expmv(A, v, [0.5, 1]), atol=1e-7)


@pytest.mark.parametrize("reverse", [False, True])
def test_a_whole_run_in_emulation(reverse):
    whole_run(emulator.backend(reverse))


def sanitized(script):
    emulator.backend()
    libraries = [
        processes.run("g++", f"-print-file-name={n}.so").stdout.strip()
        for n in ("libasan", "libstdc++")
    ]
    if not Path(libraries[0]).is_absolute():
        pytest.skip("no AddressSanitizer")
    env = {"LD_PRELOAD": " ".join(libraries), "ASAN_OPTIONS": "detect_leaks=0"}
    prelude = "from tests.backends.test_cupy import *\nbackend = emulator.backend()\n"
    return processes.run(sys.executable, "-c", prelude + script, env=env)


def test_clean_under_address_sanitizer():
    # The second part shows that the sanitizer is awake: it launches past the end of an array.
    result = sanitized(
        "whole_run(backend)\n"
        "print('clean', flush=True)\n"
        "x = backend.asarray(np.ones(300))\n"
        "vectors = backend.module('kernels/vectors', float)\n"
        "vectors.launch('dot_partials', 1, x, x, np.int64(301), x, np.int32(0))"
    )
    assert result.stdout.strip() == "clean", result.stderr
    assert "heap-buffer-overflow" in result.stderr


def test_the_emulation_exposes_a_missing_barrier():
    emulator.backend()
    code = launch.source(launch.VECTORS, np.dtype(float)).replace(
        "__syncthreads();\n    number", "number"
    )
    sums = []
    for reverse in (False, True):
        values = emulator.DeviceArray(noise(256, seed=reverse))
        total = emulator.DeviceArray(np.zeros(1))
        emulator.RawKernel(code, "add_partials", reverse=reverse)(
            (1,), (256,), (values, np.int32(256), total)
        )
        sums.append(bool(np.isclose(total.memory[0], values.memory.sum())))
    assert sums == [False, True]


def test_launches_check_their_arrays():
    backend = emulator.backend()
    A, x = backend.sparse(second_difference(8), float), backend.asarray(noise(16))
    for wrong, message in [
        (x, "8 contiguous"),
        (x[::2], "strides"),
        (x[:8].astype("f4"), "float64"),
        (noise(8), "CuPy array"),
    ]:
        with pytest.raises(xpexp.XpexpError, match=message):
            A.apply(wrong)


def test_running_out_of_device_memory_is_explained(monkeypatch):
    def refuse(*args, **kwargs):
        raise emulator.OutOfMemoryError("allocating 8 GB")

    backend = emulator.backend()
    monkeypatch.setattr(backend.cupy, "empty", refuse)
    with pytest.raises(MemoryError, match=r"GPU is out of memory.*8 GB.*max_basis_bytes"):
        xpexp.expmv(second_difference(300), noise(300), backend=backend)


def test_ranks_share_out_the_devices():
    assert [emulator.backend().for_rank(rank, 3).device.id for rank in range(3)] == [0, 1, 0]


def accepts(function, positional, keywords):
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # compiled: its docstring is all there is
        return all(keyword in function.__doc__ for keyword in keywords)
    signature.bind(*[None] * positional, **dict.fromkeys(keywords))
    return True


def test_every_name_in_the_backend_is_cupys(cupy):
    import cupyx.scipy.sparse

    roots = {
        "cupy": cupy,
        "_cupy": cupy,
        "runtime": cupy.cuda.runtime,
        "cupy_sparse": cupyx.scipy.sparse,
    }
    checked = set()
    for path in Path(xpexp_cupy.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            target = node.func if isinstance(node, ast.Call) else node
            found = isinstance(target, ast.Attribute) and re.fullmatch(
                rf"(?:self\.|backend\.)*({'|'.join(roots)})\.([\w.]+)", ast.unparse(target)
            )
            if found:
                member = operator.attrgetter(found[2])(roots[found[1]])
                checked.add(found[2])
                if isinstance(node, ast.Call):
                    assert accepts(member, len(node.args), [k.arg for k in node.keywords]), found[0]
    assert {"RawKernel", "asnumpy", "csr_matrix", "getDeviceCount"} <= checked
    members = {
        cupy.ndarray: [
            "dtype",
            "shape",
            "size",
            "ndim",
            "flags",
            "strides",
            "T",
            "reshape",
            "item",
        ],
        cupy.cuda.Device: ["id", "use", "__enter__"],
        cupy.cuda.Stream: ["synchronize"],
        cupyx.scipy.sparse.csr_matrix: ["tocsr", "copy", "toarray", "shape", "dtype"],
    }
    assert all(hasattr(owner, name) for owner, names in members.items() for name in names)
    assert accepts(cupy.ndarray.astype, 2, ["order", "copy"])


def test_every_array_function_in_the_package_is_cupys(cupy):
    import array_api_compat.cupy as xp

    names = set()
    for path in Path(xpexp.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Call) and (
                found := re.fullmatch(r"(?:\w+\.)*xp\.([\w.]+)", ast.unparse(node.func))
            ):
                function = functools.reduce(getattr, found[1].split("."), xp)
                assert accepts(function, len(node.args), [k.arg for k in node.keywords]), found[0]
                names.add(found[1])
    assert {"concat", "take", "linalg.diagonal", "astype"} <= names


def test_no_driver_with_the_real_package(cupy):
    if cupy.cuda.runtime.driverGetVersion():
        pytest.skip("this machine has a driver")
    with pytest.raises(
        xpexp.BackendUnavailableError, match=r"driver is missing.*install or update"
    ):
        xpexp.expmv(np.eye(2), np.ones(2), backend="cupy")
    result = processes.run(
        sys.executable,
        "-m",
        "pytest",
        "--require-gpu",
        "-k",
        "norms_survive and cupy",
        "tests/backend",
        cwd=ROOT,
    )
    assert result.returncode == 1
    assert "no GPU" in result.stdout


def test_no_device(cupy, monkeypatch):
    def fail():
        raise cupy.cuda.runtime.CUDARuntimeError(100)

    monkeypatch.setattr(cupy.cuda.runtime, "getDeviceCount", fail)
    with pytest.raises(
        xpexp.BackendUnavailableError, match=r"no CUDA device.*CUDA_VISIBLE_DEVICES"
    ):
        availability.working_cupy()


def test_no_cupy(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(xpexp.BackendUnavailableError, match=r"not installed.*\[cuda12\]"):
        availability.working_cupy()
