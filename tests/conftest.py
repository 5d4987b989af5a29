import os

# Test processes that each spin their own BLAS threads slow one another many times over.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import pytest

jax.config.update("jax_enable_x64", True)


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_programs():
    """Thousands of live kernels would exhaust the process's memory maps."""
    yield
    jax.clear_caches()
