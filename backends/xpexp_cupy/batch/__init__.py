"""The kernels of batches, in CUDA."""
