"""A Chebyshev series in the resolvent, for rates that span any number of decades.

B = (M − γK)⁻¹M maps the whole negative axis onto (0, 1], so exp(τγ M⁻¹K) is a smooth function of
2B − I on [−1, 1]. Its Chebyshev series reaches rounding in about 55 terms for τ = 48. That is a
rational rule like CRAM, but with one real pole: one real factorisation takes the place of eight
complex ones, and serves several times. Neither M⁻¹K nor a product with K enters it, so a rate or a
penalty of 1e30 adds no rounding, and M may be singular.

The rule is wrong far from the negative axis. `linalg.oscillation` rules out the modes that are too
far away to be seen, and the nearer ones show in the growth of the terms. Substeps bring those in.

`system` solves with M − γK, `series` sums one substep, and `method` says when and in how many.
"""

from .method import ResolventMethod, has_spread, is_graded, suits_dense

__all__ = ["ResolventMethod", "has_spread", "is_graded", "suits_dense"]
