"""The CuPy backend, on a real GPU if there is one and on a simulated one if not."""

import re
import sys

import numpy as np
import pytest
import scipy.linalg

import xpexp
from tests.equipment import processes
from tests.equipment.truth import ROOT, heat, noise, relative_error, second_difference
from xpexp import shallow_water as sw
from xpexp.shallow_water.equations import wide_stencil
from xpexp_cupy import availability, launch, survey
from xpexp_cupy.shallow_water.stencil import LAYOUT

pytestmark = pytest.mark.host_only
DTYPES = "float32", "float64", "complex64", "complex128"
MODULES = [(f"kernels/{n}", d) for n in ("vectors", "sparse", "survey") for d in DTYPES]
MODULES += [(f"shallow_water/{n}stencil", d) for n in ("", "wide_") for d in ("float32", "float64")]
#: The kernels that a series replays from a table.
IN_GRAPHS = {"csr_recurrence", "diagonals_recurrence", "sum_pieces", "dot_partials", "add_partials"}
IN_GRAPHS |= {"diffuse", "advance", "advance_adjoint", "carry", "differentiate", "turn", "gather"}


@pytest.fixture
def cupy():
    return pytest.importorskip("cupy", reason="CuPy is not installed")


def source_of(name, dtype):
    constants = LAYOUT | wide_stencil.LAYOUT | {"MOST_DIAGONALS": survey.MOST_DIAGONALS}
    return launch.source(name, np.dtype(dtype), constants)


def resident_blocks(registers):
    """Of 256 threads, on a multiprocessor of an A100 or H100."""
    return min(65536 // (launch.THREADS * (registers + -registers % 8)), 8)


@pytest.mark.parametrize("architecture", ["sm_80", "sm_90"])
@pytest.mark.parametrize(("name", "dtype"), MODULES)
def test_kernels_compile_without_spills(cupy, name, dtype, architecture):
    nvrtc, code = cupy.cuda.nvrtc, source_of(name, dtype)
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
    assert len(spills) >= 2 * len(re.findall(r"^(BOUNDED_)?KERNEL\(", code, re.MULTILINE))
    assert set(spills) == {("0", "0", "0")}
    used = re.findall(r"entry function '(\w+)'.*?Used (\d+) registers", log, re.DOTALL)
    blocks = {kernel: resident_blocks(int(registers)) for kernel, registers in used}
    assert min(blocks.values()) >= 1
    for kernel in blocks.keys() & IN_GRAPHS:
        assert blocks[f"{kernel}_replayed"] >= 0.75 * blocks[kernel], kernel


@pytest.mark.parametrize(("dtype", "load"), [("float32", "v4.[fb]32"), ("float64", "v2.[fb]64")])
def test_the_sixth_order_reads_a_neighbour_in_vectors(cupy, dtype, load):
    nvrtc = cupy.cuda.nvrtc
    program = nvrtc.createProgram(source_of("shallow_water/wide_stencil", dtype), "a.cu", [], [])
    nvrtc.compileProgram(program, [*launch.OPTIONS, "-arch=compute_80"])
    kernel = nvrtc.getPTX(program).decode().split(".entry differentiate(")[1].split(".entry")[0]
    # The centre and two neighbours, for the loop is unrolled twice. Each has 8 values.
    assert len(re.findall(rf"ld\.global\.nc\.{load}", kernel)) >= 3 * np.dtype(dtype).itemsize // 2


def test_the_sixth_order_takes_a_vector_that_is_not_aligned(device):
    model = sw.Model.from_case("mountain", 2, device, order=6)
    found = sw.simulate(model, 1 / 24, "exprb42", 3600, "krylov", precision="double").y
    reference = sw.Model.from_case("mountain", 2, order=6)
    wanted = sw.simulate(reference, 1 / 24, "exprb42", 3600, "krylov", precision="double").y
    assert reference.error_norms(found.get(), wanted).linf < 1e-7


def test_a_whole_run(fused_backend):
    """Both paths and both precisions, against NumPy's sparse path."""
    backend = fused_backend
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
    sixth = [sw.Model.from_case("mountain", 2, *x, order=6) for x in ((backend,), ("numpy", False))]
    found, wanted = (sw.simulate(model, 1 / 12).y for model in sixth)
    assert reference.error_norms(backend.to_host(found), wanted).linf < 1e-6
    A, v = 1j * second_difference(300), noise(300)
    for method in ("krylov", "chebyshev"):
        y = xpexp.expmv(A, v, [0.5, 1], method=method, backend=backend)
        assert np.allclose(backend.to_host(y), xpexp.expmv(A, v, [0.5, 1]), atol=1e-7)


@pytest.mark.gpu_sample
def test_launches_check_their_arrays(device):
    A, x = device.sparse(second_difference(8), float), device.asarray(noise(16))
    for wrong, message in [
        (x, "8 contiguous"),
        (x[::2], "strides"),
        (x[:8].astype("f4"), "float64"),
        (noise(8), "CuPy array"),
    ]:
        with pytest.raises(xpexp.XpexpError, match=message):
            A.apply(wrong)


def test_cupys_own_operators(device):
    from cupyx.scipy.sparse.linalg import LinearOperator

    stored, v = device.sparse(second_difference(200), float), noise(200)
    product = LinearOperator((200, 200), matvec=stored.apply, dtype=float)
    for A in stored.native, product:
        assert relative_error(xpexp.expmv(A, device.asarray(v), 3).get(), heat(3, v)) < 1e-7
    sol = xpexp.solve_ivp(lambda t, y: stored @ y, (0, 3), device.asarray(v), jac=product)
    assert relative_error(sol.y[:, -1].get(), heat(3, v)) < 1e-5


def test_times_and_tolerances_on_the_device(device):
    def on(x):
        return device.cupy.asarray(x)

    y0, A = on(np.ones(3)), on(-np.eye(3))
    tolerances = {"rtol": on(1e-8), "atol": on(1e-10)}
    steps = {"t_eval": on([0.5, 1]), "first_step": on(0.1), "max_step": on(0.4)}
    each = {"atol": on([1e-9] * 3), "rtol": on([1e-7] * 3), "t_eval": [on(0.5), on(1)]}
    for y in [
        xpexp.expmv(A, y0, on([0.5, 1]), **tolerances).T,
        xpexp.expmv(A, y0, [on(0.5), 1]).T,
        xpexp.phipm_simul_iom2(on([0.5, 1]), A, y0, on(1e-9))[0],
        xpexp.solve_ivp(lambda t, y: -y, (on(0), on(1.0)), y0, **steps, **tolerances).y,
        xpexp.solve_ivp(lambda t, y: -y, on([0, 1]), y0, dt=on(0.25), **each).y,
        xpexp.solve_ivp(lambda t, y: -y, (0, 1), y0, dense_output=True).sol(on([0.5, 1])),
        xpexp.propagate([A], on([0, 1]), y0, breaks=on([0.3]), **steps, **tolerances).y,
    ]:
        assert np.allclose(y.get(), np.exp([-0.5, -1]), rtol=1e-5)


@pytest.mark.parametrize("named", [None, "cupy", pytest.param("auto", marks=pytest.mark.slow)])
def test_work_follows_the_arrays_to_their_device_and_stream(device, simulated, named):
    cupy, A, v = device.cupy, second_difference(120), noise(120)
    with cupy.cuda.Device(1):
        stream, y0 = cupy.cuda.Stream(), cupy.asarray(v)
        stored = xpexp.get_backend("cupy").sparse(A, float)
        stream.use()
    options = {"backend": named, "t_eval": [1]}
    try:
        with simulated.measuring() as counts:
            found = [
                xpexp.expmv(stored.native, y0, method="chebyshev", backend=named),
                xpexp.solve_ivp(lambda t, y: stored @ y, (0, 1), y0, jac=stored, **options).y,
                xpexp.solve_ivp(lambda t, y: 0 * y, (0, 1), y0, linear=stored, **options).y,
                xpexp.propagate([stored], (0, 1), y0, **options).y,
                xpexp.solve_ivp(
                    lambda t, y: stored @ y, (0, 1), y0, dense_output=True, **options
                ).sol(1),
            ]
    finally:
        with cupy.cuda.Device(1):
            cupy.cuda.Stream.null.use()
    assert counts.places == {(1, stream.ptr)}
    assert cupy.cuda.Device().id == 0
    for y in found:
        assert y.device.id == 1
        assert relative_error(y.get().ravel(), heat(1, v)) < 1e-5
    with pytest.raises(xpexp.XpexpError, match=r"different devices.*Device 0.*Device 1"):
        xpexp.expmv(cupy.asarray(A.toarray()), y0, backend=named)


def test_a_model_stays_on_its_device(device, simulated, tmp_path):
    with device.cupy.cuda.Device(1):
        backend = xpexp.get_backend("cupy")
    with simulated.measuring() as counts:
        for fused in True, False:
            model = sw.Model.from_case("mountain", 2, backend, fused)
            run = sw.simulate(model, 0.1, output=tmp_path / f"{fused}.nc")
            assert model.rhs(0, run.y).device.id == model.fields(run.y).vorticity.device.id == 1
            assert abs(run.conservation().mass) < 1e-12
            assert (model.jacobian(0, run.y) @ run.y).device.id == 1
            assert model.jacobian_matrix(0, run.y).data.device.id == 1
            assert model.error_norms(run.y, run.y).linf == 0
    assert counts.places == {(1, 0)}


def test_ranks_share_out_the_devices(device, simulated):
    assert [device.for_rank(rank, 3).device.id for rank in range(3)] == [0, 1, 0]


@pytest.mark.parametrize("method", ["krylov", "chebyshev", "direct"])
@pytest.mark.parametrize(
    ("size", "rate"), [(1e-37, 1), (1e-19, 1), (1e36, 1), (1, 1e-37), (1e-30, 1e30)]
)
def test_single_precision_near_the_ends_of_its_range(device, method, size, rate):
    """Most of these vectors' entries, or of the products, are subnormal."""
    A, v = (rate * second_difference(90)).astype("f4"), (size * noise(90) / 9).astype("f4")
    expected = scipy.linalg.expm(A.toarray().astype(float) / rate) @ v.astype(float)
    found = xpexp.expmv(A, v, 1 / rate, method=method, backend=device).get()
    assert relative_error(found.astype(float), expected) < 1e-4


@pytest.mark.parametrize("reported", [True, False])
def test_a_short_basis_serves_where_memory_is_short(device, simulated, monkeypatch, reported):
    size = 8192
    A, v = device.sparse(second_difference(size), float), device.asarray(noise(size))
    device.cupy.get_default_memory_pool().free_all_blocks()
    monkeypatch.setattr(simulated, "capacity", simulated._used() + 40 * 8 * size)
    if not reported:
        monkeypatch.setattr(device, "free_bytes", lambda: 2**40)
    found = xpexp.expmv(A, v, 15, method="lanczos")
    assert relative_error(found.get(), heat(15, noise(size))) < 1e-7
    device.cupy.get_default_memory_pool().free_all_blocks()
    monkeypatch.setattr(simulated, "capacity", simulated._used() + 3 * 8 * size)
    with pytest.raises(MemoryError, match=r"GPU is out of memory.*single precision"):
        xpexp.expmv(A, v, 15, method="lanczos")


@pytest.mark.gpu_sample
def test_a_rank_leaves_the_other_devices_alone(device, simulated):
    loaded = len(simulated._objects)
    with simulated.measuring() as counts:
        backend = type(device)().for_rank(1, 2)
    try:
        assert (counts.launches, counts.peak_bytes, len(simulated._objects)) == (0, 0, loaded)
        assert backend.device.id == 1
    finally:
        device.device.use()


@pytest.mark.gpu_sample
def test_rocm(cupy, monkeypatch):
    monkeypatch.setattr(cupy.cuda.runtime, "is_hip", True)
    with pytest.raises(xpexp.BackendUnavailableError, match=r"ROCm.*PyTorch's or JAX's"):
        availability.working_cupy()


@pytest.mark.gpu_sample
def test_a_gpu_that_the_compiler_has_dropped(device, monkeypatch):
    monkeypatch.setattr(device.cupy.cuda.nvrtc, "getSupportedArchs", lambda: (130, 140))
    with pytest.raises(xpexp.BackendUnavailableError, match=r"starts at 13.0.*cuda12"):
        type(device)()


@pytest.mark.gpu_sample
def test_missing_headers(device, monkeypatch):
    monkeypatch.setattr(device.cupy._core.core, "assemble_cupy_compiler_options", lambda _: ())
    with pytest.raises(
        xpexp.BackendUnavailableError, match=r"cannot compile.*headers.*pip install"
    ):
        type(device)()


def test_no_driver(simulated):
    """Other processes do not have the simulated GPU."""
    script = "import xpexp; xpexp.expmv([[1.0]], [1.0], backend='cupy')"
    assert re.search(
        "driver is missing.*install or update", processes.run(sys.executable, "-c", script).stderr
    )
    result = processes.run(sys.executable, "-m", "pytest", "--require-gpu", cwd=ROOT)
    assert result.returncode == 1
    assert "no GPU" in result.stdout + result.stderr


@pytest.mark.gpu_sample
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
