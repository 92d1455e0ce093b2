import functools
import os
import tempfile

import hypothesis
import pytest

import xpexp
from tests.equipment import elsewhere, gpu, strict

# Tests share the cores with their own subprocesses, where spinning threads would starve each other.
os.environ.setdefault("OMP_WAIT_POLICY", "passive")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

_settings = {
    "deadline": None,
    "database": None,
    "phases": [hypothesis.Phase.generate],  # shrinking a failure can take minutes
    "suppress_health_check": list(hypothesis.HealthCheck),
}
hypothesis.settings.register_profile("quick", derandomize=True, max_examples=100, **_settings)
hypothesis.settings.register_profile("thorough", max_examples=1200, **_settings)
hypothesis.settings.load_profile("quick")

#: Between them they run every kernel of the solvers, and both stencils.
_SAMPLED_CHECKS = {
    "vectors-float64-255",
    "orthogonalise-float64-4",
    "sparse-float64-9",
    "shaped-float64-stencil",
    "shaped-float64-hubs",
    "shaped-complex128-stencil",
    "stencil-float32-2-3-0.001",
    "stencil-float32-6-3-10.0",
    "expmv-krylov",
    "expmv-chebyshev",
    "solve_ivp-semilinear",
    "expmv-rational",
    "propagate",
    "expm",
    "solve_ivp-batch",
}


def pytest_addoption(parser):
    parser.addoption(
        "--solve-on", metavar="BACKEND", help="run the solvers there in tests that name no backend"
    )
    parser.addoption(
        "--require-gpu", action="store_true", help="--solve-on cupy, and fail with no real GPU"
    )


def pytest_configure(config):
    config.addinivalue_line("markers", "gpu_sample: quick even on the simulated GPU")
    if not config.getoption("--require-gpu"):
        if gpu.install():
            gpu.simulated.defers = True
        return
    config.option.solve_on = "cupy"
    try:
        xpexp.get_backend("cupy")
    except xpexp.BackendUnavailableError as error:
        pytest.exit(f"no GPU: {error}", 1)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The simulated GPU is slow, and so is NVRTC. Only a sample of their tests is quick."""
    for item in items if gpu.simulated else ():
        if _takes_cupy(item) and not _is_in_sample(item):
            item.add_marker(pytest.mark.slow)


def _parameters(item):
    return item.callspec.params if hasattr(item, "callspec") else {}


def _takes_cupy(item):
    named = (_parameters(item).get(name, "") for name in ("backend", "fused_backend"))
    has_fixture = {"device", "cupy"} & {*item.fixturenames}
    return has_fixture or any(isinstance(name, str) and "cupy" in name for name in named)


def _is_in_sample(item):
    if item.originalname == "test_conformance":
        parameters = _parameters(item)
        return parameters["fused_backend"] == "cupy" and parameters["name"] in _SAMPLED_CHECKS
    return item.get_closest_marker("gpu_sample") is not None


@pytest.fixture(autouse=True)
def idle_gpu():
    """A kernel's fault is raised in the test that launched it."""
    yield
    if gpu.simulated:
        gpu.simulated.queues.finish_all()


@pytest.fixture(scope="session", autouse=True)
def private_grid_cache():
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        patch.setenv("XPEXP_CACHE_DIR", folder)
        yield


@pytest.fixture(autouse=True)
def solve_elsewhere(request, monkeypatch):
    name = request.config.getoption("--solve-on")
    if name and not request.node.get_closest_marker("host_only"):
        elsewhere.send_solvers(xpexp.get_backend(name), monkeypatch)


@functools.cache
def without_graphs():
    return type(xpexp.get_backend("cupy"))(graphs=False)


def make_backend(name, monkeypatch):
    """The second CuPy backend launches plainly, and a simulated GPU runs its warps backwards."""
    try:
        if name != "cupy-reversed":
            return strict.BACKEND if name == "strict" else xpexp.get_backend(name)
        if gpu.simulated:
            monkeypatch.setattr(gpu.simulated, "reverse", True)
        return without_graphs()
    except xpexp.BackendUnavailableError as error:
        pytest.skip(f"no GPU, real or simulated: {error}")


@pytest.fixture(params=["numpy", "strict", "cupy"])
def backend(request, monkeypatch):
    return make_backend(request.param, monkeypatch)


@pytest.fixture(params=["numpy", "cupy", "cupy-reversed"])
def fused_backend(request, monkeypatch):
    """The backends that have kernels of their own."""
    return make_backend(request.param, monkeypatch)


@pytest.fixture
def device(monkeypatch):
    return make_backend("cupy", monkeypatch)


@pytest.fixture
def simulated(device):
    return gpu.simulated or pytest.skip("this counts or breaks things on the simulated GPU")
