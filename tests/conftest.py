import os

# Test processes that each spin their own BLAS threads slow one another many times over.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# The tests are nearly all compilation. `test_sizes.py` runs each route with the default compiler.
_FLAGS = "--xla_backend_optimization_level=0 --xla_force_host_platform_device_count=2"
os.environ.setdefault("XLA_FLAGS", _FLAGS)

import jax
import pytest

jax.config.update("jax_enable_x64", True)


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="has no effect: every test always runs")


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_programs():
    """Thousands of live kernels would exhaust the process's memory maps."""
    yield
    jax.clear_caches()
