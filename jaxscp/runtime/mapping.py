"""Running a function over a batch: in chunks, on every core, or across a mesh of devices."""

import functools
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import threadpoolctl
from jax.sharding import Mesh, PartitionSpec

from ..numerics import limits
from ..numerics.trees import is_key
from .compilation import compiled
from .devices import batch_entries, core_count, is_accelerator
from .groups import mapped_in_groups, padded
from .settings import is_eager
from .snapshot import Version
from .watch import refuse_watch

T = TypeVar("T")
Axes = tuple[int | None, ...]


def leaf_axes(tree: Any, prefix: Any) -> Axes:
    """The batch axis of each leaf of `tree`, from a pytree prefix of axes. Only arrays have one."""
    structure: Any
    axes, structure = jax.tree.flatten(prefix, is_leaf=lambda axis: axis is None)
    pairs = zip(axes, structure.flatten_up_to(tree), strict=True)
    return tuple(
        axis if eqx.is_array(leaf) else None for axis, part in pairs for leaf in jax.tree.leaves(part)
    )


def one_member(tree: Any, axes: Axes) -> Any:
    """`tree`, with the type of one member in place of each leaf that has a batch axis."""

    def typed(leaf: Any, axis: int) -> jax.ShapeDtypeStruct:
        if not -leaf.ndim <= axis < leaf.ndim:
            raise ValueError(
                f"in_axes asks for axis {axis} of an array of shape {leaf.shape}; use None for shared values."
            )
        like = jax.typeof(leaf)
        return jax.ShapeDtypeStruct(
            np.delete(like.shape, axis).tolist(), like.dtype, weak_type=like.weak_type
        )

    leaves, structure = jax.tree.flatten(tree)
    pairs = zip(leaves, axes, strict=True)
    return jax.tree.unflatten(
        structure, [leaf if axis is None else typed(leaf, axis) for leaf, axis in pairs]
    )


def map_members(
    function: Callable[..., T],
    arguments: tuple[Any, ...],
    axes: Axes,
    mesh: Mesh | None = None,
    progress: bool = False,
    probe: Callable[..., Any] | None = None,
) -> T:
    """`function(*arguments)` for each member, stacked. `function` must not be a fresh closure.

    If the arguments hold a user's code as it was given, `probe` calls all of it on one member's.
    """
    refuse_watch()
    member = one_member(arguments, axes)
    function = _versioned(function, probe, member)
    leaves, structure = jax.tree.flatten(arguments)
    own: list[Any] = []
    for leaf, axis in zip(leaves, axes, strict=True):
        library = np if isinstance(leaf, np.ndarray) else jnp
        own.append(None if axis is None else library.moveaxis(leaf, axis, 0) if axis else leaf)
    shapes = [a.shape for a in own if a is not None]
    if len({shape[0] for shape in shapes}) != 1 or not shapes[0][0]:
        raise ValueError(
            f"The batched arrays must share one nonzero batch size, but have shapes {shapes}. "
            "Give a shared value the axis None, as in in_axes=(None, 0) for one x0 and many args."
        )
    shared = jax.tree.unflatten(
        structure, [leaf if mine is None else _Own() for leaf, mine in zip(leaves, own, strict=True)]
    )
    own = [a for a in own if a is not None]
    count = shapes[0][0]
    entries = sum(math.prod(shape[1:]) for shape in shapes)
    most = limits.CHUNK_MEMBERS * (4 if count >= limits.LONG_BATCH else 1)
    room = limits.CHUNK_ENTRIES
    most, room = (count, batch_entries()) if is_accelerator() else (most, room)
    chunk = min(count, most, max(1, room // max(entries, 1)))
    if mesh is not None:
        return _across_mesh(function, shared, own, chunk, mesh)
    if is_eager() and count > chunk and not is_accelerator() and not jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return _in_threads(function, shared, own, chunk, progress)
    return _compiled_in_chunks(function, shared, own, chunk)


class _Versioned(NamedTuple):
    function: Callable[..., Any]
    version: Version

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)


def _versioned(function: Callable[..., T], probe: Callable[..., Any] | None, arguments: Any) -> Any:
    return function if probe is None else _Versioned(function, Version(probe, *arguments))


class _Own(eqx.Module):
    """Marks the place of a member's own array among the shared arguments."""


def _in_chunks(function: Callable[..., T], shared: Any, own: list[Any], chunk: int) -> T:
    fixed = []

    def member(arrays: list[Any]) -> Any:
        mine = iter(arrays)
        arguments = jax.tree.map(
            lambda a: next(mine) if isinstance(a, _Own) else a, shared, is_leaf=lambda a: isinstance(a, _Own)
        )
        result, rest = eqx.partition(function(*arguments), eqx.is_array)
        fixed.append(rest)
        return result

    results = mapped_in_groups(member, own, chunk)
    return eqx.combine(results, fixed[0])


_compiled_in_chunks = compiled(_in_chunks)


@functools.cache
def _blas() -> Any:
    """The BLAS libraries in this process. JAX calls SciPy's, which it may not have loaded yet."""
    import scipy.linalg  # noqa: F401

    return threadpoolctl.ThreadpoolController().select(user_api="blas")


def _in_threads(function: Callable[..., T], shared: Any, own: list[Any], chunk: int, progress: bool) -> T:
    """One program uses one core well on small problems, so each core takes chunks from a queue."""
    count = len(own[0])
    # Slices of host arrays are views, and on a CPU so is the host array of a JAX array.
    own = [a if is_key(a) else np.asarray(a) for a in own]
    # A large shared array is copied to the device once, and not with every chunk.
    shared = jax.tree.map(
        lambda a: jnp.asarray(a) if isinstance(a, np.ndarray) and a.size > limits.CHUNK_ENTRIES // 16 else a,
        shared,
    )

    parts = [[padded(a[start : start + chunk], chunk) for a in own] for start in range(0, count, chunk)]
    program = _compiled_in_chunks.for_threads(function, shared, parts[0], chunk)

    def run(members: list[Any]) -> Any:
        return jax.block_until_ready(program(function, shared, members, chunk))

    # BLAS's own threads would spin on the cores that these need.
    with _blas().limit(limits=1), ThreadPoolExecutor(core_count()) as pool:
        finished: Any = pool.map(run, parts)
        if progress:
            from tqdm.auto import tqdm

            finished = tqdm(finished, total=len(parts), unit="chunk")
        results = list(finished)

    def stacked(*parts: Any) -> Any:
        return np.concatenate(parts)[:count] if eqx.is_array(parts[0]) else parts[0]

    arrays, fixed = eqx.partition(jax.tree.map(stacked, *results), eqx.is_array)
    return eqx.combine(jax.device_put(arrays), fixed)


@compiled
def _across_mesh(function: Callable[..., T], shared: Any, own: list[Any], chunk: int, mesh: Mesh) -> T:
    """Each device runs its own loops, of its own lengths, on its share of the members."""
    count = len(own[0])
    mesh = Mesh(mesh.devices, mesh.axis_names)
    arrays, rest = eqx.partition(shared, eqx.is_array)
    fixed = []

    def on_device(arrays: Any, own: list[Any]) -> Any:
        result, static = eqx.partition(
            _in_chunks(function, eqx.combine(arrays, rest), own, chunk), eqx.is_array
        )
        fixed.append(static)
        return result

    divided = PartitionSpec(mesh.axis_names)
    run = jax.shard_map(
        on_device, mesh=mesh, in_specs=(PartitionSpec(), divided), out_specs=divided, check_vma=False
    )
    results = run(arrays, [padded(a, -(-count // mesh.size) * mesh.size) for a in own])
    return eqx.combine(jax.tree.map(lambda a: a[:count], results), fixed[0])


def map_leading_axes(
    function: Callable[..., T],
    arguments: tuple[Any, ...],
    ranks: list[int | None],
    mesh: Mesh | None = None,
    progress: bool = False,
    drives: bool = True,
    probe: Callable[..., Any] | None = None,
) -> T:
    """`function` over the axes that the leaves have before their last `ranks`, broadcast together.

    A rank of None marks a leaf that is never batched. A single call is run by the driver if it `drives`.
    """
    leaves, structure = jax.tree.flatten(arguments)
    batches = [
        () if rank is None else leaf.shape[: leaf.ndim - rank]
        for leaf, rank in zip(leaves, ranks, strict=True)
    ]
    if not any(batches):
        function = _versioned(function, probe, arguments)
        return (_compiled_call.driving if drives else _compiled_call)(function, *arguments)
    try:
        shape = np.broadcast_shapes(*batches)
    except ValueError:
        raise ValueError(
            f"The batch axes disagree: they have shapes {sorted(set(filter(None, batches)))}."
        ) from None

    def flattened(leaf: Any, batch: tuple[int, ...]) -> Any:
        library = np if isinstance(leaf, np.ndarray) else jnp
        own = leaf.shape[len(batch) :]
        return (
            leaf
            if len(batch) == 1 and batch == shape
            else library.broadcast_to(leaf, shape + own).reshape(math.prod(shape), *own)
        )

    flat = [flattened(leaf, batch) if batch else leaf for leaf, batch in zip(leaves, batches, strict=True)]
    result = map_members(
        function,
        jax.tree.unflatten(structure, flat),
        tuple(0 if batch else None for batch in batches),
        mesh,
        progress,
        probe,
    )
    if len(shape) == 1:
        return result
    return jax.tree.map(lambda a: a.reshape(shape + a.shape[1:]) if eqx.is_array(a) else a, result)


def _call(function: Callable[..., T], *arguments: Any) -> T:
    return function(*arguments)


_compiled_call = compiled(_call)
