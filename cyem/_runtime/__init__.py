"""The ways to run paths (kernels, batched NumPy, plain Python), the choice, and its audit."""
