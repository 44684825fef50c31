"""The recycled multigrid: the hierarchy, the cycle and its kernels."""
