"""The exponential as one operation, which runs on the engine and has derivatives of any order.

Its Fréchet derivative in the direction E is the upper right block of exp([[A, E], [0, A]]), and
the same again gives D^k exp(A)[E_1, ..., E_k]. The derivative of that in A is the next one. Its
adjoint in E_j takes W to the adjoint of the same derivative with Wᴴ in the place of E_j.
"""

from collections.abc import Sequence
from typing import Any

import torch

from xpexp.backend import get_backend
from xpexp.backend.autodiff import Differentiable, Tensor

from . import transforms


def _evaluate(library: Differentiable, A: Tensor, directions: Sequence[Tensor]) -> Tensor:
    size = A.shape[-1]
    block = A
    units = []
    for order, E in enumerate(directions):
        # Each is scaled to a norm of at most 1/4, so that it adds next to no squarings.
        largest = E.abs().amax((1, 2), keepdim=True)
        units.append(torch.where(largest > 0, largest, 1))
        scaled = E / units[-1] / (4 * size)
        larger = block.new_zeros(len(A), 2 * block.shape[1], 2 * block.shape[1])
        half = block.shape[1]
        larger[:, :half, :half] = block
        larger[:, half:, half:] = block
        for first in range(0, 2**order * size, size):
            larger[:, first : first + size, half + first : half + first + size] = scaled
        block = larger
    engine = library.engine
    with library.working():
        found = engine.kernel("batch.flow")(engine, library.inward(block.contiguous()))
        found = library.outward(found)[:, :size, -size:]
    for unit in units:
        found = found * (4 * size) * unit
    return found.contiguous()


@torch.library.custom_op("xpexp::frechet", mutates_args=())
def _operation(A: torch.Tensor, directions: list[torch.Tensor]) -> torch.Tensor:
    library: Any = get_backend("torch").on_device(A.device)
    return _evaluate(library, A.detach(), [E.detach() for E in directions])


_operation.register_fake(lambda A, directions: A.new_empty(A.shape))


class Frechet(torch.autograd.Function):
    """Its inputs are the backend, A and the E_j. Each array has the shape (B, n, n)."""

    @staticmethod
    def forward(library: Differentiable, A: Tensor, *directions: Tensor) -> Tensor:
        if transforms.is_compiling():
            return _operation(A, list(directions))
        return _evaluate(library, A.detach(), [E.detach() for E in directions])

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Any) -> None:
        context.library = inputs[0]
        context.set_materialize_grads(False)
        context.save_for_backward(*inputs[1:])
        context.save_for_forward(*inputs[1:])

    @staticmethod
    def backward(context: Any, W: Tensor | None) -> Any:
        operands = context.saved_tensors
        gradients = [
            Frechet.apply(context.library, *_varied(operands, k, W.mH)).mH
            if is_needed and W is not None
            else None
            for k, is_needed in enumerate(context.needs_input_grad[1:])
        ]
        return None, *gradients

    @staticmethod
    def jvp(context: Any, _: None, *tangents: Tensor | None) -> Tensor:
        with transforms.outer_tangents(context.saved_tensors) as operands:
            terms = [
                Frechet.apply(context.library, *_varied(operands, k, tangent))
                for k, tangent in enumerate(tangents)
                if tangent is not None
            ]
            return sum(terms[1:], terms[0])

    @staticmethod
    def vmap(info: Any, axes: Any, library: Differentiable, *operands: Tensor) -> Any:
        stacks = torch.broadcast_tensors(*map(transforms.with_leading_axis, operands, axes[1:]))
        found = Frechet.apply(library, *(x.flatten(0, 1) for x in stacks))
        return found.reshape(stacks[0].shape), 0


def _varied(operands: Sequence[Tensor], k: int, change: Tensor) -> list[Tensor]:
    """The operands of the derivative in operand k."""
    return [*operands[:k], change, *operands[k + 1 :]] if k else [*operands, change]
