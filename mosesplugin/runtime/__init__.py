"""The base layer: errors, settings, arrays, memory limits, kernels and parallel execution."""
