"""Numba kernels: decorators, the disk cache, SIMD intrinsics and hash tables."""
