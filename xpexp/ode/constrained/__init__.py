"""M y' = F(t, y) with a singular M, of index 1, as an ordinary equation on its constraints.

The part of y that M sees is a state x of fewer unknowns. The constraints W F(t, y) = 0 then fix the
other unknowns z, by Newton's method, wherever F is needed. So every scheme keeps its order, and the
constraints hold to rounding at every output. This is the state space form of Hairer and Wanner
(Solving Ordinary Differential Equations II, section VI.1).

`coordinates` goes between y and (x, z), `linearisation` has the derivatives, `manifold` finds z,
and `run` poses the equation in x and reads its result.
"""

from .run import run_constrained

__all__ = ["run_constrained"]
