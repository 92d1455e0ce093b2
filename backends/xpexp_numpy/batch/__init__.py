"""The kernels of batches, compiled."""
