"""Both differentiating libraries behind one face, so that each test is written once."""

import numpy as np
import pytest


class Torch:
    name = "torch"
    #: Whether to go through torch.func.
    transforms = False

    def __init__(self):
        self.xp = self.torch = pytest.importorskip("torch")

    def detach(self, x):
        return x.detach()

    def array(self, x):
        return self.torch.tensor(np.asarray(x))

    def sparse(self, values, pattern):
        places = self.array(np.array(pattern.tocoo().coords, dtype=int))
        return self.torch.sparse_coo_tensor(places, values, pattern.shape, check_invariants=False)

    def pull(self, f, inputs, w):
        inputs = [self.array(x).requires_grad_() for x in inputs]
        if self.transforms:
            found = self.torch.func.vjp(f, *inputs)[1](self.array(w))
        else:
            found = self.torch.autograd.grad(f(*inputs), inputs, self.array(w))
        return [x.detach().resolve_conj().numpy() for x in found]

    def push(self, f, inputs, tangents):
        arrays = [tuple(map(self.array, group)) for group in (inputs, tangents)]
        if self.transforms:
            return self.torch.func.jvp(f, *arrays)[1].resolve_conj().numpy()
        forward = self.torch.autograd.forward_ad
        with forward.dual_level():
            return forward.unpack_dual(f(*map(forward.make_dual, *arrays))).tangent.numpy()

    def check(self, f, inputs):
        inputs = [self.array(x).requires_grad_() for x in inputs]
        assert self.torch.autograd.gradcheck(f, inputs, check_forward_ad=True, fast_mode=True)


class Jax:
    name = "jax"

    def __init__(self):
        self.jax = pytest.importorskip("jax")
        self.jax.config.update("jax_enable_x64", True)
        self.xp, self.array = self.jax.numpy, self.jax.numpy.asarray
        self.detach = self.jax.lax.stop_gradient

    def sparse(self, values, pattern):
        from jax.experimental.sparse import BCOO

        return BCOO((values, self.array(np.transpose(pattern.tocoo().coords))), shape=pattern.shape)

    def pull(self, f, inputs, w):
        return [
            np.conj(x) for x in self.jax.vjp(f, *map(self.array, inputs))[1](self.array(w).conj())
        ]

    def push(self, f, inputs, tangents):
        return np.asarray(self.jax.jvp(f, *([*map(self.array, x)] for x in (inputs, tangents)))[1])

    def check(self, f, inputs):
        from jax.test_util import check_grads

        check_grads(lambda *x: f(*map(self.array, x)), [*map(self.array, inputs)], order=1)
