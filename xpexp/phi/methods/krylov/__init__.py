"""Krylov projection of the augmented operator, in substeps.

The φ sum is the top of exp(s [[Z, W], [0, shift]]) applied to one vector, where W holds v_1 to v_p.
A basis with Z V = V H + h v e_mᵀ gives the approximation V exp(sH) e₁. Its error is what the flow
makes of the defect h v e_mᵀ exp(sH) e₁, so the integral of the defect's size estimates it for any
basis, orthogonal or not. That integral is known for every s at once, so the substep is chosen after
the basis is built and no product is thrown away.

The augmentation is that of Gaudreault, Rainwater and Tokman, J. Comput. Phys. 372 (2018), and the
estimate that of Jawecki, Auzinger and Koch, BIT 60 (2020). `method` builds the bases, and
`estimate` works on H alone.
"""

from .method import KrylovMethod, LanczosMethod, second_solution, vector_time

__all__ = ["KrylovMethod", "LanczosMethod", "second_solution", "vector_time"]
