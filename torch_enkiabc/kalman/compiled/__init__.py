"""The CPU kernels. Numba loads with them, so they are imported on first use."""
