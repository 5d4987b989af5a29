"""Compiling, mapping over batches and devices, progress, and errors under `jit`."""
