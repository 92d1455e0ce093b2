"""The shallow-water model's CUDA kernels."""
