"""The shallow-water model's Numba kernels."""
