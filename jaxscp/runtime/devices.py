"""What kind of device a program is being made for."""

import os
from typing import Any

import jax

from ..numerics import limits


def default_device() -> Any:
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if chosen is None or isinstance(chosen, str) else chosen


def is_accelerator() -> bool:
    """There each trip of a loop waits for the host, so few, wide steps beat many cheap ones."""
    return (jax.default_backend() if jax.default_device.value is None else default_device().platform) != "cpu"


def explicit_mesh(data: list[Any]) -> Any:
    """The mesh of the context or of the data, if it has explicit axes."""
    meshes = [jax.typeof(array).sharding.mesh for array in data if array is not None]
    return next((mesh for mesh in (jax.sharding.get_abstract_mesh(), *meshes) if mesh.explicit_axes), None)


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def unrolls(trips: int) -> bool:
    """Whether to write out a loop of this fixed length."""
    return is_accelerator() and trips <= limits.UNROLLED_TRIPS


def batch_entries() -> int:
    """How many entries the members that run together on an accelerator may have in their largest arrays."""
    memory = (default_device().memory_stats() or {}).get("bytes_limit", limits.ASSUMED_MEMORY)
    return memory // limits.MEMORY_PER_ENTRY
