"""The CUDA back end: kernels, and their driver through CuPy."""
