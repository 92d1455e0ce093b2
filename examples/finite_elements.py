"""Heat on a square by quadratic finite elements from scikit-fem: M u' = −K u + f.

On a GPU, pass backend="cupy". The factors are made on the host, and the solves run on the device.
"""

import matplotlib.pyplot as plt
import numpy as np
import skfem
from skfem.models.poisson import laplace, mass, unit_load

import xpexp

basis = skfem.Basis(skfem.MeshTri().refined(5), skfem.ElementTriP2())
inner = basis.complement_dofs(basis.get_dofs())  # u = 0 on the boundary
K, M = (form.assemble(basis)[inner][:, inner] for form in (laplace, mass))
x, y = basis.doflocs[:, inner]

# One mode decays at its known rate.
mode = np.sin(np.pi * x) * np.sin(2 * np.pi * y)
assert np.allclose(xpexp.expmv(-K, mode, 0.02, mass=M), np.exp(-0.1 * np.pi**2) * mode, atol=1e-4)

# A hot spot spreads under uniform heating, and ends at the steady state however long the time.
spot, load = 1.0 * (np.hypot(x - 0.3, y - 0.6) < 0.1), unit_load.assemble(basis)[inner]
times = [1e-3, 2e-2, 1e6]
result = xpexp.phiv(-K, [spot, load], times, mass=M)
assert np.allclose(result.y[-1], skfem.solve(K, load))
print(result.stats)

figure, panels = plt.subplots(1, 3, figsize=(10, 3), layout="constrained")
for panel, t, u in zip(panels, times, result.y, strict=True):
    figure.colorbar(panel.tripcolor(x, y, u, shading="gouraud", cmap="inferno"))
    panel.set(title=f"t = {t:g}", aspect="equal")
figure.savefig("finite_elements.png", dpi=80)
