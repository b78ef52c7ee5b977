"""All Numba code: arrays in, arrays out. Kernels trust their input."""
