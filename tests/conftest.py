import os
import tempfile

import hypothesis
import pytest

import xpexp
from tests.equipment import emulator, strict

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


def pytest_addoption(parser):
    parser.addoption("--require-gpu", action="store_true", help="fail where no GPU works")


@pytest.fixture(scope="session", autouse=True)
def private_grid_cache():
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        patch.setenv("XPEXP_CACHE_DIR", folder)
        yield


def make_backend(name, config):
    if name == "strict":
        return strict.BACKEND
    if name.startswith("emulated"):
        return emulator.backend(reverse=name.endswith("reversed"))
    try:
        return xpexp.get_backend(name)
    except xpexp.BackendUnavailableError as error:
        (pytest.fail if config.getoption("--require-gpu") else pytest.skip)(f"no GPU: {error}")


@pytest.fixture(params=["numpy", "strict", "emulated", "cupy"])
def backend(request):
    return make_backend(request.param, request.config)


@pytest.fixture(params=["numpy", "emulated", "emulated-reversed", "cupy"])
def fused_backend(request):
    """The backends that have kernels of their own."""
    return make_backend(request.param, request.config)
