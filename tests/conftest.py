import gc
import os

# Test processes that each spin their own BLAS threads slow one another many times over.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("XLA_FLAGS", "--xla_force_host_platform_device_count=2")
# The tests are nearly all compilation. `test_sizes.py` runs each route with the default compiler.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
os.environ.setdefault("JAX_OPTIMIZATION_LEVEL", "O1")
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
# A later run then compiles only the programs that have changed. The folder may be deleted at any time.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", os.path.expanduser("~/.cache/jaxscp-tests"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.2")

import jax
import pytest

from benchmarks.timing import release_programs_if_crowded

jax.config.update("jax_enable_x64", True)


def pytest_collection_finish():
    """The imported libraries stay, so no collection of garbage need visit them."""
    gc.freeze()


@pytest.fixture(autouse=True, scope="module")
def _release_a_modules_programs():
    yield
    jax.clear_caches()
    gc.collect()


@pytest.fixture(autouse=True)
def _release_programs_before_the_maps_run_out():
    yield
    release_programs_if_crowded()
