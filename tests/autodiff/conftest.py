import pytest

from tests.equipment.libraries import Jax, Torch


@pytest.fixture
def solve_elsewhere():
    """The arrays of these tests choose their backend."""


@pytest.fixture(params=[Torch, Jax], ids=["torch", "jax"])
def lib(request):
    return request.param()
