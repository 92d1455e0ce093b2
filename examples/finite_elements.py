"""Heat and waves on a square, by quadratic finite elements from scikit-fem.

On a GPU, pass backend="cupy". Factors are made on the host, and iterations run on the device.
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse
import skfem
from skfem.models.poisson import laplace, mass, unit_load

import xpexp

basis = skfem.Basis(skfem.MeshTri().refined(5), skfem.ElementTriP2())
K, M, load = (form.assemble(basis) for form in (laplace, mass, unit_load))
x, y = basis.doflocs
edge = basis.get_dofs()

# M u' = f − K u. A hot spot spreads under uniform heating, and the edge stays at 0.1 x. Its rows
# of M are cleared, which makes them constraints. `skfem.penalize` or `condense` serves as well.
start = 0.1 * x + (np.hypot(x - 0.3, y - 0.6) < 0.1)
stiffness, source = skfem.enforce(K, load, x=start, D=edge)
_, singular = skfem.enforce(K, M, D=edge)
early, late = xpexp.phiv(-stiffness, [start, source], [5e-3, 1e6], mass=singular).y
assert np.allclose(late, skfem.solve(stiffness, source))

# M u'' = −K u, in u and u'. A bump is released, and the membrane keeps its energy.
K, M, _, inner = skfem.condense(K, M, D=edge)
identity = scipy.sparse.eye_array(len(inner))
A = scipy.sparse.block_array([[None, identity], [-K, None]])
bump = np.exp(-300 * ((x - 0.4) ** 2 + (y - 0.55) ** 2))[inner]
both = scipy.sparse.block_diag([identity, M])
u, velocity = xpexp.expmv(A, np.append(bump, 0 * bump), 0.55, mass=both).reshape(2, -1)
assert np.isclose(u @ K @ u + velocity @ M @ velocity, bump @ K @ bump, rtol=1e-8)
wave = basis.zeros()
wave[inner] = u

fields = {"heat at t = 0.005": early, "heat at t = 1e6": late, "a wave at t = 0.55": wave}
figure, panels = plt.subplots(1, 3, figsize=(10, 3), layout="constrained")
for panel, (title, field) in zip(panels, fields.items(), strict=True):
    figure.colorbar(panel.tripcolor(x, y, field, shading="gouraud", cmap="inferno"))
    panel.set(title=title, aspect="equal")
figure.savefig("finite_elements.png", dpi=80)
