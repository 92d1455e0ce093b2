"""The shallow-water model's CPU kernels."""
