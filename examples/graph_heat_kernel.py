"""The heat kernel of a graph: exp(−tL) spreads one node's heat along the edges.

For a GPU, pass backend="cupy" to expmv, and bring the result back with .get().
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse
import scipy.spatial

import xpexp

# Near neighbours are joined, among random points on either side of a wall with a gap in it.
points = np.random.default_rng(0).random((30_000, 2))
points = points[(abs(points[:, 0] - 0.5) > 0.02) | (abs(points[:, 1] - 0.7) < 0.04)]
edges = scipy.spatial.KDTree(points).query_pairs(0.012, output_type="ndarray").T
links = scipy.sparse.coo_array((np.ones(edges.shape[1]), edges), (len(points),) * 2)
L = scipy.sparse.csgraph.laplacian(links + links.T)

source = np.zeros(len(points))
source[np.hypot(*(points - [0.35, 0.5]).T).argmin()] = 1
times = [10, 60, 300]
heat = xpexp.expmv(-L, source, times)  # all three cost about as much as the last
assert np.allclose(heat.sum(axis=1), 1)

figure, panels = plt.subplots(1, 3, figsize=(10, 3.5), layout="constrained")
for panel, t, values in zip(panels, times, heat, strict=True):
    panel.scatter(*points.T, s=2, c=np.sqrt(abs(values)), cmap="magma")
    panel.set(title=f"t = {t}", aspect="equal", xticks=[], yticks=[])
figure.savefig("graph_heat_kernel.png", dpi=80)
