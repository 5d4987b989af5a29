import os
from importlib.metadata import version
from pathlib import Path

# Test processes that each spin their own BLAS threads slow one another many times over.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# The tests are nearly all compilation. `python -m jaxscp`, in CI, covers the default compiler.
_FLAGS = "--xla_backend_optimization_level=0 --xla_force_host_platform_device_count=2"
if version("jaxlib").startswith("0.10."):
    _FLAGS += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", _FLAGS)

import jax
import pytest

jax.config.update("jax_enable_x64", True)


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests listed in tests/slow.txt")


def pytest_collection_modifyitems(config, items):
    slow = [] if config.getoption("--slow") else Path(__file__).with_name("slow.txt").read_text().splitlines()
    for item in items:
        if f"{item.path.name}::{item.name}" in slow:
            item.add_marker(pytest.mark.skip(reason="slow to compile; run with --slow"))


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_programs():
    """Thousands of live kernels would exhaust the process's memory maps."""
    yield
    jax.clear_caches()
