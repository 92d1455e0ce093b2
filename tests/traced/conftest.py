"""Each library with its transforms. JAX takes seconds to compile, so most of its runs are slow."""

import numpy as np
import pytest

from tests.equipment.libraries import Jax, Torch


class TorchTransforms(Torch):
    def __init__(self):
        super().__init__()
        self.func = self.torch.func

    def staged(self, f):
        """Under vmap, with one member, where no value can be read."""
        return lambda *x: self.func.vmap(f)(*(each[None] for each in x))[0]

    def check_twice(self, f, inputs):
        inputs = [self.array(x).requires_grad_() for x in inputs]
        options = {"check_fwd_over_rev": True, "fast_mode": True}
        assert self.torch.autograd.gradgradcheck(f, inputs, **options)


class JaxTransforms(Jax):
    def __init__(self):
        super().__init__()
        self.func = self.jax
        self.staged = self.jax.jit

    def check_twice(self, f, inputs):
        """`check_grads` of the gradient, in one mode, since each is compiled."""
        from jax.test_util import check_grads

        gradient = self.jax.grad(lambda x: self.xp.sin(f(*x)).sum())
        check_grads(self.jax.jit(gradient), [[*map(self.array, inputs)]], order=1, modes=["fwd"])


def host(x):
    return x.numpy(force=True) if hasattr(x, "numpy") else np.asarray(x)


@pytest.fixture
def solve_elsewhere():
    """The arrays of these tests choose their backend."""


@pytest.fixture
def torch():
    return TorchTransforms()


@pytest.fixture
def jax():
    return JaxTransforms()


@pytest.fixture(params=["torch", pytest.param("jax", marks=pytest.mark.slow)])
def lib(request):
    return request.getfixturevalue(request.param)


@pytest.fixture(params=["torch", "jax"])
def quick_lib(request):
    """For a test that compiles next to nothing."""
    return request.getfixturevalue(request.param)
