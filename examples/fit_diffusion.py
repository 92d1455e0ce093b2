"""Find a conductivity field from two snapshots of the heat, with gradients from PyTorch.

On a GPU, make the tensors with device="cuda". The solver follows them.
"""

import matplotlib.pyplot as plt
import torch

import xpexp

torch.set_default_dtype(torch.float64)
points = 40
x = torch.arange(points) / points
times = [2e-3, 2e-2]
start = torch.stack([torch.sin(2 * torch.pi * x), torch.cos(2 * torch.pi * x)], dim=1)
slope = points * (torch.eye(points).roll(-1, 0) - torch.eye(points))  # on a ring


def snapshots(conductivity):
    """Of u_t = (k u′)′. The matrix may also be sparse, or a function of args."""
    return xpexp.expmv(-slope.T @ (conductivity[:, None] * slope), start, times, rtol=1e-6)


truth = 1 + 1.5 * torch.exp(-((x - 0.3) ** 2) / 0.01) - 0.5 * torch.exp(-((x - 0.7) ** 2) / 0.005)
data = snapshots(truth)
logarithm = torch.zeros(points, requires_grad=True)
optimiser = torch.optim.LBFGS([logarithm], max_iter=10, line_search_fn="strong_wolfe")


def misfit():
    optimiser.zero_grad()
    loss = 100 * ((snapshots(logarithm.exp()) - data) ** 2).sum()
    loss.backward()
    return loss


optimiser.step(misfit)
found = logarithm.detach().exp()
error = float((found - truth).norm() / truth.norm())
print(f"the field is found to {error:.2%}")
assert error < 0.02

plt.figure(figsize=(7, 3), layout="constrained")
plt.plot(x, truth, "k", label="true")
plt.plot(x, found, "o", markersize=4, label="fitted")
plt.gca().set(xlabel="x", ylabel="conductivity")
plt.legend()
plt.savefig("fit_diffusion.png", dpi=80)
