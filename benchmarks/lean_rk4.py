"""rk4 at its fastest on the library's kernels, as a rival.

The library's rk4 evaluates F in float64 and checks the state at every step, as its other schemes
do. This one does so every 16 steps, and between them advances a float32 difference from that state.
"""

import numpy as np

from xpexp import shallow_water as sw
from xpexp.backend import Term

REFRESH = 16
#: Stage i + 1 lies `reach` of a step along stage i's slope, and has this share in the next state.
STAGES = (1 / 2, 1 / 3), (1 / 2, 2 / 3), (1, 1 / 3), (1, 1 / 6)


def lean_rk4(model: sw.Model, steps: int) -> np.ndarray:
    """The state after a day."""
    backend, equations, h = model.backend, model._discrete.fused, 86400 / steps
    stencil, state = equations.single.stencil, equations.pack(model.y0)
    shares = np.array([[share] for _, share in STAGES], np.float32)
    with backend.working():
        for done in range(0, steps, REFRESH):
            flow, change = equations.flow(equations.single, state)[0], equations.single.zeros()
            slope = backend.combine([h], [equations.tendency(state)], np.float32)
            for _ in range(min(REFRESH, steps - done)):
                stage, total = change, backend.combine([-1 / 2], [change])[None]
                for (reach, _), share in zip(STAGES, shares, strict=True):
                    start = backend.combine([1, reach], [change, slope])
                    term = Term(reach * h, 0, 1, total, share)
                    stage = stencil.sweep(flow, stage, start, term, nonlinear=True)
                change = total[0]
            state = backend.combine([1, 1], [state, stencil.clear_ghosts(change)])
    return equations.unpack(state)
