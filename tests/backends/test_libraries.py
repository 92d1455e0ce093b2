"""PyTorch and JAX as they run on a GPU: on CuPy's kernels, or on their own operations."""

import contextlib
import types

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import xpexp
from tests.equipment.libraries import Jax, Torch
from tests.equipment.truth import heat, noise, relative_error, second_difference
from xpexp.backend import library as libraries
from xpexp.testing import CHECKS

pytestmark = pytest.mark.host_only
SIZE = 300
SKEWED = (second_difference(SIZE) + scipy.sparse.eye_array(SIZE, k=3) / 2).tocsr()


@pytest.fixture(params=[Torch, Jax])
def lib(request):
    return request.param()


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


def native(name):
    return type(xpexp.get_backend(name))(native=True)


def forms(lib, matrix):
    if lib.name == "torch":
        coo = lib.sparse(lib.array(matrix.data), matrix)
        return coo, coo.coalesce().to_sparse_csr()
    from jax.experimental import sparse

    places = np.vstack([np.transpose(matrix.tocoo().coords)[::-1], [matrix.shape] * 3])
    values = np.append(matrix.data[::-1], np.ones(3))
    padded = sparse.BCOO((lib.array(values), lib.array(places)), shape=matrix.shape)
    return padded, sparse.BCSR.from_scipy_sparse(matrix)


@contextlib.contextmanager
def downloads(backend):
    sizes = []
    to_host = backend.to_host
    backend.to_host = lambda x: sizes.append(np.prod(x.shape)) or to_host(x)
    yield sizes
    del backend.to_host


SAMPLE = "window-float32-2", "shaped-float32-hubs"
MORE = "vectors-complex128-255", "sparse-float64-0.5", "expmv-chebyshev", "window-complex128-7"


@pytest.mark.parametrize(
    "name", [*SAMPLE, *(pytest.param(name, marks=pytest.mark.slow) for name in MORE)]
)
def test_their_own_operations_conform(lib, name):
    CHECKS[name](native(lib.name))


@pytest.mark.parametrize("kind", [Torch, pytest.param(Jax, marks=pytest.mark.slow)])
@pytest.mark.filterwarnings("ignore:Sparse CSR")
def test_a_sparse_matrix_stays_on_the_device(kind):
    lib = kind()
    backend, v = native(lib.name), noise(SIZE)
    for A in forms(lib, SKEWED):
        with downloads(backend) as sizes:
            y = xpexp.expmv(A, lib.array(v), 0.01, backend=backend, method="krylov")
        assert max(sizes) < SIZE / 2
        assert relative_error(np.asarray(y), xpexp.expmv(SKEWED, v, 0.01)) < 1e-7


@pytest.mark.filterwarnings("ignore:Sparse")
def test_a_tensors_indices_are_checked(torch):
    arrays = torch.arange(3), torch.tensor([0, 5]), torch.ones(2)
    A = torch.sparse_csr_tensor(*arrays, (2, 2), check_invariants=False)
    with pytest.raises(ValueError, match="column 5"):
        xpexp.expmv(A, torch.ones(2), backend=native("torch"))


@pytest.mark.parametrize(("method", "most"), [("krylov", 28), ("lanczos", 28), ("chebyshev", 6)])
def test_torchs_operations_for_a_product(torch, method, most):
    from torch.utils._python_dispatch import TorchDispatchMode

    class Counter(TorchDispatchMode):
        count = 0

        def __torch_dispatch__(self, operation, types, arguments=(), options=None):
            self.count += not operation.is_view
            return operation(*arguments, **(options or {}))

    def counted(t):
        A = SKEWED if method == "krylov" else second_difference(SIZE)
        known = {"spectrum": xpexp.Ellipse(-2, 2)} if method == "chebyshev" else {}
        with Counter() as counter:
            found = xpexp.phiv(A, [noise(SIZE)], t, method=method, backend=backend, **known)
        return np.array([counter.count, found.stats.matvecs])

    backend = native("torch")
    operations, products = counted(20) - counted(1)
    print(f"{operations / products:.1f} operations a product")
    assert operations <= most * products


def test_jax_compiles_few_programs(monkeypatch):
    jax = Jax().jax
    from jax._src import compiler

    compiled = []
    compile_ = compiler.compile_or_get_cached
    monkeypatch.setattr(
        compiler, "compile_or_get_cached", lambda *a, **k: compiled.append(1) or compile_(*a, **k)
    )
    A, v = SKEWED[:211, :211], noise(211)
    found = xpexp.phiv(A, [v, v], 6, method="krylov", backend=native("jax"))
    print(f"{len(compiled)} programs")
    assert 0 < len(compiled) <= 35 and found.stats.matvecs > 25
    assert isinstance(found.y, jax.Array)
    assert relative_error(np.asarray(found.y), xpexp.phiv(A, [v, v], 6, rtol=1e-11).y) < 1e-7


def test_jax_multiplies_in_full_precision(monkeypatch):
    jax = Jax().jax
    seen = []
    kind = type(jax.numpy.ones(1))
    product = kind.__matmul__

    def watched(left, right):
        seen.append(jax.config.jax_default_matmul_precision)
        return product(left, right)

    monkeypatch.setattr(kind, "__matmul__", watched)
    backend = native("jax")
    xpexp.expmv(-np.eye(3)[::-1], np.ones((3, 4)), backend=backend, method="krylov")
    linear = xpexp.Diagonal(-np.ones(3))
    options = {"dense_output": True, "dt": 0.5, "linear": linear, "backend": backend}
    sol = xpexp.solve_ivp(lambda t, y: -y, (0, 1), np.ones(3), **options)
    sol.sol(np.linspace(0, 1, 40))
    assert {*seen} == {"highest"}
    assert jax.config.jax_default_matmul_precision is None


@pytest.mark.parametrize("style", ["overall", "for CUDA", "for all"])
def test_torch_multiplies_in_full_precision(torch, style):
    matmul = torch.backends.cuda.matmul
    seen = set()

    def product(v):
        seen.add((matmul.fp32_precision, torch.is_autocast_enabled("cpu")))
        return -v

    try:
        if style == "overall":
            torch.set_float32_matmul_precision("high")
        else:
            (matmul if style == "for CUDA" else torch.backends).fp32_precision = "tf32"
        with torch.autocast("cpu"):
            y = xpexp.expmv(product, torch.ones(30), backend=native("torch"))
        assert matmul.fp32_precision == "tf32"
        assert style != "overall" or torch.get_float32_matmul_precision() == "high"
        torch.backends.fp32_precision = "none"
        assert (matmul.fp32_precision == "none") == (style == "for all")
    finally:
        torch.set_float32_matmul_precision("highest")
        for holder in torch.backends, matmul, torch.backends.mkldnn.matmul:
            holder.fp32_precision = "none"
    assert seen == {("ieee", False)}
    assert np.allclose(y, np.exp(-1))


def test_a_tracked_stack_is_widened_where_torch_would_round(torch, monkeypatch):
    from xpexp_torch import precision

    monkeypatch.setattr(precision, "is_reduced", lambda: True)
    left, right = torch.tensor([[1e8, 1, -1e8]]), torch.ones(3, 1)
    found = xpexp.get_backend("torch").kernel("batch.products")(left, right)
    assert (found.item(), found.dtype) == (1, torch.float32)


def test_cupy_multiplies_in_full_precision(device):
    linalg = device.cupy._core._routines_linalg
    seen = set()
    linalg.set_compute_type("f", linalg.COMPUTE_TYPE_TF32)
    try:
        v = device.asarray(np.ones(3))
        xpexp.expmv(lambda x: seen.add(linalg.get_compute_type("f")) or -x, v)
        assert linalg.get_compute_type("f") == linalg.COMPUTE_TYPE_TF32
    finally:
        linalg.set_compute_type("f", linalg.COMPUTE_TYPE_DEFAULT)
    assert seen == {linalg.COMPUTE_TYPE_DEFAULT}


def test_a_device_with_no_doubles_and_no_csr(torch, monkeypatch):
    """Apple's GPUs are such."""
    from torch.utils._python_dispatch import TorchDispatchMode

    from xpexp_torch import backend as module

    class Apple(TorchDispatchMode):
        def __torch_dispatch__(self, operation, types, arguments=(), options=None):
            result = operation(*arguments, **(options or {}))
            if getattr(result, "dtype", None) in (torch.float64, torch.complex128):
                raise TypeError("no float64")
            if getattr(result, "layout", None) is torch.sparse_csr:
                raise NotImplementedError("no CSR")
            return result

    monkeypatch.setattr(module, "has_csr", module.has_csr.__wrapped__)
    A, v = second_difference(SIZE).astype("f4"), noise(SIZE).astype("f4")
    with Apple():
        backend = native("torch")
        options = {"backend": backend, "rtol": 1e-4, "t_eval": [0.5]}
        product = backend.sparse(A, "f4").apply
        found = [
            xpexp.expmv(A, v, 0.5, backend=backend),
            xpexp.solve_ivp(lambda t, y: product(y), (0, 0.5), v, **options).y,
            xpexp.solve_ivp(lambda t, y: 0 * y, (0, 0.5), v, linear=A, **options).y,
            xpexp.propagate([A], (0, 0.5), v, **options).y,
        ]
        with pytest.warns(xpexp.AccuracyWarning, match="narrows to float32"):
            found.append(xpexp.expmv(A, noise(SIZE), 0.5, backend=backend))
    for y in found:
        assert relative_error(y.numpy().ravel(), heat(0.5, noise(SIZE))) < 1e-3


@pytest.fixture
def on_cupy(lib, device, simulated, monkeypatch):
    """The library's backend as on a CUDA device. Copies take the place of DLPack, and are free."""

    def uncounted(convert):
        def converted(x):
            counts, simulated.counts = simulated.counts, type(simulated.counts)()
            try:
                return convert(x)
            finally:
                simulated.counts = counts

        return converted

    def borrow(x):
        assert x.__dlpack_device__()
        return device.cupy.asarray(np.from_dlpack(x))

    def lend(x):
        assert x.flags.c_contiguous
        return lib.array(x.get())

    monkeypatch.setattr(device.cupy, "from_dlpack", uncounted(borrow))
    if lib.name == "torch":
        monkeypatch.setattr(lib.torch, "from_dlpack", uncounted(lend))
        monkeypatch.setattr(lib.torch.cuda, "device", contextlib.nullcontext)
        stream = device.cupy.cuda.Stream()
        theirs = types.SimpleNamespace(cuda_stream=stream.ptr, held=stream)
        monkeypatch.setattr(lib.torch.cuda, "current_stream", lambda: theirs)
    else:
        monkeypatch.setattr(lib.jax.dlpack, "from_dlpack", uncounted(lend))
    backend = native(lib.name)
    backend.choose_engine(native=False, on_cpu=False, cuda_index=0)
    assert backend.engine is device
    return backend


@pytest.mark.gpu_sample
@pytest.mark.filterwarnings("ignore:Sparse CSR")
def test_cuda_arrays_take_cupys_kernels(lib, on_cupy, simulated):
    A, v = forms(lib, second_difference(1000).tocsr())[1], lib.array(noise(1000))
    with simulated.measuring() as counts:
        y = xpexp.expmv(A, v, 0.1, backend=on_cupy)
    assert type(y) is type(v)
    assert relative_error(np.asarray(y), heat(0.1, noise(1000))) < 1e-7
    assert counts.kernels["diagonals_product"]
    assert max(counts.largest_download, counts.largest_upload) < 4000
    if lib.name == "torch":
        assert counts.places == {(0, lib.torch.cuda.current_stream().cuda_stream)}


def test_functions_and_gradients_on_cupys_kernels(lib, on_cupy):
    def decay(t, y, rate):
        assert not hasattr(y, "get")
        return -rate * y * y

    def end(rate):
        options = {"args": (rate,), "backend": on_cupy, "autonomous": True, "rtol": 1e-4}
        return xpexp.solve_ivp(decay, (0, 0.2), lib.array(np.ones(2)), **options).y[:, -1]

    def action(values):
        return xpexp.expmv(lib.sparse(values, A), lib.array(v), 0.3, backend=on_cupy)

    assert lib.pull(end, [1.0], np.ones(2))[0] == pytest.approx(-0.4 / 1.2**2, rel=1e-3)
    A, (v, w) = SKEWED[:6, :6], noise(2, 6)
    gradient = scipy.linalg.expm_frechet(0.3 * A.toarray().T, 0.3 * np.outer(w, v))[1]
    assert np.allclose(lib.pull(action, [A.data], w)[0], gradient[A.tocoo().coords], atol=1e-6)


def test_without_cupy_a_library_is_its_own_engine(lib, monkeypatch):
    def missing(name):
        raise xpexp.BackendUnavailableError("CuPy is not installed")

    backend = native(lib.name)
    monkeypatch.setattr(libraries, "get_backend", missing)
    backend.choose_engine(native=False, on_cpu=False, cuda_index=0)
    assert backend.engine is backend and backend.queues_work
