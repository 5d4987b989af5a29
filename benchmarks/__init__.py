"""Benchmarks. Run one as `python -m benchmarks.<name>` from the top of the checkout."""

import jax

jax.config.update("jax_enable_x64", True)
