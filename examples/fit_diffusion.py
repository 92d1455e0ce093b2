"""Find a conductivity field from three snapshots of the heat, with gradients from PyTorch.

On a GPU, make the tensors with device="cuda". The solver follows them.
"""

import matplotlib.pyplot as plt
import torch

import xpexp

torch.set_default_dtype(torch.float64)
x = torch.arange(64) / 64
times = [1e-3, 4e-3, 2e-2]
start = torch.stack([torch.sin(2 * torch.pi * x), torch.cos(4 * torch.pi * x)], dim=1)


def diffusion(u, conductivity):
    """(k u′)′ on a ring."""
    flux = conductivity * (u.roll(-1) - u)
    return len(u) ** 2 * (flux - flux.roll(1))


def snapshots(conductivity):
    # What is to be differentiated goes in args, and not in a closure.
    return xpexp.expmv(diffusion, start, times, args=(conductivity,), rtol=1e-6)


truth = 1 + 1.5 * torch.exp(-((x - 0.3) ** 2) / 0.01) - 0.5 * torch.exp(-((x - 0.7) ** 2) / 0.005)
data = snapshots(truth)
logarithm = torch.zeros(64, requires_grad=True)
optimiser = torch.optim.LBFGS([logarithm], max_iter=30, line_search_fn="strong_wolfe")


def misfit():
    optimiser.zero_grad()
    loss = ((snapshots(logarithm.exp()) - data) ** 2).sum()
    loss.backward()
    return loss


optimiser.step(misfit)
found = logarithm.detach().exp()
error = float((found - truth).norm() / truth.norm())
print(f"the field is found to {error:.1%}")
assert error < 0.05

plt.figure(figsize=(7, 3), layout="constrained")
plt.plot(x, truth, "k", label="true")
plt.plot(x, found, "o", markersize=4, label="fitted")
plt.gca().set(xlabel="x", ylabel="conductivity")
plt.legend()
plt.savefig("fit_diffusion.png", dpi=80)
