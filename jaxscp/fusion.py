"""Making XLA's CPU backend compile a loop over small arrays as a single kernel.

By default each of the several hundred small operations in a step is its own kernel, and compiling
and launching them costs several times the arithmetic. XLA merges a loop only if it is tiny, or in a
call that is marked. This module marks every loop of plain operations on small arrays. A loop with
anything else, such as a large product or a LAPACK call, is left to the threaded runtime.
"""

import math
import os
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend import core

from .deferred import deferred
from .kernel_mark import as_one_kernel

T = TypeVar("T")

# About what one core's cache holds.
_SMALL_ENTRIES = 2**18 + 2**15
# XLA hands longer reductions, and matrix products, to a library that a single kernel cannot call.
_LIBRARY_REDUCTION = 4096
_UNPACKED_ENTRIES = 8192
# The mark is not a documented interface, so it is used only where it has been tested.
_SUPPORTED = jax.__version_info__[:2] <= (0, 12) and os.environ.get("JAXSCP_FUSE_LOOPS") != "0"
_CALLS = frozenset({"jit", "closed_call", "custom_jvp_call", "custom_vjp_call"})
_PLAIN = _CALLS | frozenset(
    """abs add add_any and argmax argmin atan2 broadcast_in_dim ceil clamp concatenate cond
    convert_element_type copy cos custom_vmap_call div dot_general dynamic_slice
    dynamic_update_slice eq exp expm1 floor gather ge gt integer_pow iota is_finite le log log1p
    logistic lt max min mul ne neg not or pad pow reduce_and reduce_max reduce_min reduce_or
    reduce_prod reduce_sum rem reshape rev rsqrt scan select_n shift_right_logical sign sin slice
    split sqrt square squeeze stack stop_gradient sub tan tanh tile transpose unstack while xor""".split()  # noqa: SIM905
)


def fused(function: Callable[[], T], shares_products: bool = True) -> T:
    """`function()`, which must return a pytree of arrays and must not be differentiated.

    `shares_products` is False if the members of a batch gain nothing from sharing a large matrix.
    """
    closed, returns = jax.make_jaxpr(function, return_shape=True)()
    outputs = _batchable(closed.jaxpr, shares_products)(*closed.consts)
    return jax.tree.unflatten(jax.tree.structure(returns), outputs)


def _batchable(jaxpr: Any, shares_products: bool) -> Callable[..., list[Any]]:
    def plain(*inputs: Any) -> list[Any]:
        return jax.core.eval_jaxpr(jaxpr, inputs)

    @jax.custom_batching.custom_vmap
    def run(*inputs: Any) -> list[Any]:
        if not _SUPPORTED:
            return plain(*inputs)
        return jax.lax.platform_dependent(*inputs, cpu=lambda *a: _evaluate(jaxpr, a), default=plain)

    @run.def_vmap
    def _(size: int, batched: list[bool], *inputs: Any) -> tuple[list[Any], list[bool]]:
        def together(*inputs: Any) -> list[Any]:
            return jax.vmap(plain, [0 if flag else None for flag in batched])(*inputs)

        def member(own: list[Any]) -> list[Any]:
            # Without the barrier, each use of a member's array copies it out of the batch again.
            own = jax.lax.optimization_barrier(own)
            return plain(*(a if mine is None else mine for a, mine in zip(inputs, own, strict=True)))

        def in_turn() -> list[Any]:
            return jax.lax.map(member, [a if flag else None for a, flag in zip(inputs, batched, strict=True)])

        # On a CPU, members solved in turn stay in cache and do not wait for the slowest. Running
        # them together pays only when they share a matrix too large for the cache.
        shared = max((jnp.size(a) for a, flag in zip(inputs, batched, strict=True) if not flag), default=0)
        on_cpu = partial(together, *inputs) if shares_products and shared > _SMALL_ENTRIES else in_turn
        types: list[Any] = []

        def cpu() -> list[Any]:
            outputs = fused(on_cpu)
            types[:] = map(jax.typeof, outputs)
            return outputs

        def elsewhere() -> list[Any]:
            # Batching nested loops takes longer than all other tracing, and a CPU has no use for it.
            return deferred(together, inputs, types) if types and not jaxpr.effects else together(*inputs)

        outputs = jax.lax.platform_dependent(cpu=cpu, default=elsewhere)
        return outputs, [True] * len(outputs)

    return run


def _inside(equation: Any) -> list[Any]:
    return [inner for jaxpr in core.jaxprs_in_params(equation.params) for inner in jaxpr.eqns]


def _is_loop(equation: Any) -> bool:
    return equation.primitive.name in ("while", "scan")


def _has_loop(equation: Any) -> bool:
    return _is_loop(equation) or any(map(_has_loop, _inside(equation)))


def _is_plain(equation: Any) -> bool:
    name = equation.primitive.name
    if name not in _PLAIN or equation.effects:
        return False
    avals = [variable.aval for variable in (*equation.invars, *equation.outvars)]
    if any(getattr(aval.dtype, "kind", "c") == "c" or aval.size > _SMALL_ENTRIES for aval in avals):
        return False
    if name.startswith(("reduce_", "arg")) and avals[0].size >= _LIBRARY_REDUCTION:
        return False
    if name == "dot_general" and not _is_plain_product(equation):
        return False
    return all(map(_is_plain, _inside(equation)))


def _is_plain_product(equation: Any) -> bool:
    """Whether a product is of two short vectors, or of a true matrix and a vector."""
    (contracted, _), (batch, _) = equation.params["dimension_numbers"]
    left, right = (variable.aval for variable in equation.invars)
    length = math.prod(left.shape[axis] for axis in contracted)
    short = 1 < length < _LIBRARY_REDUCTION and len(contracted) == 1 and not batch
    return short and min(left.size, right.size) == length and max(left.ndim, right.ndim) <= 2


def _evaluate(jaxpr: Any, inputs: Sequence[Any]) -> list[Any]:
    """`eval_jaxpr`, with each outermost plain loop as one kernel."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, core.Literal) else values[atom]

    for equation in jaxpr.eqns:
        if _is_loop(equation) and _is_plain(equation):
            outputs = _kernel(equation, [read(atom) for atom in equation.invars])
        elif _has_loop(equation) and equation.primitive.name in _CALLS | {"while", "scan", "cond"}:
            outputs = _descend(equation, [read(atom) for atom in equation.invars])
        else:
            needs = list(dict.fromkeys(a for a in equation.invars if not isinstance(a, core.Literal)))
            alone = jaxpr.replace(
                constvars=[],
                invars=needs,
                outvars=equation.outvars,
                eqns=[equation],
                effects=equation.effects,
            )
            outputs = jax.core.eval_jaxpr(alone, [], *map(read, needs))
        values.update(zip(equation.outvars, outputs, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _kernel(loop: Any, inputs: list[Any]) -> list[Any]:
    # XLA aborts on a marked call with an unused argument, and its own passes can make one unused.
    # So small inputs travel in one array, behind a barrier that keeps it from becoming a constant.
    # Large ones, which are dear to copy, are kept in use by a test against their packed first entry.
    likes = [atom.aval for atom in loop.invars]
    inputs = [jnp.asarray(a, like.dtype) for a, like in zip(inputs, likes, strict=True)]
    large = {i: a for i, a in enumerate(inputs) if a.size >= _UNPACKED_ENTRIES and a.dtype.kind == "f"}
    small = [a[(0,) * a.ndim] if i in large else a for i, a in enumerate(inputs)]
    carrier = jnp.float64 if any(like.dtype.itemsize == 8 for like in likes) else jnp.float32

    def converted(array: Any, dtype: Any, like: Any) -> Any:
        is_wide_integer = like.dtype.kind in "iu" and like.dtype.itemsize == jnp.dtype(carrier).itemsize == 4
        return jax.lax.bitcast_convert_type(array, dtype) if is_wide_integer else array.astype(dtype)

    def kernel(packed: Any, large: dict[int, Any]) -> list[Any]:
        sizes = [a.size for a in small]
        for i, array in large.items():
            packed = jnp.where(array[(0,) * array.ndim] > packed[sum(sizes[:i])], 0, packed)
        parts = zip(jax.lax.split(packed, sizes), small, strict=True)
        unpacked = [converted(part, like.dtype, like).reshape(like.shape) for part, like in parts]
        return loop.primitive.bind(*(large.get(i, a) for i, a in enumerate(unpacked)), **loop.params)

    packed = jnp.concatenate([converted(a, carrier, a).ravel() for a in small])
    return as_one_kernel(jax.jit(kernel)(*jax.lax.optimization_barrier((packed, large))))


def _descend(equation: Any, inputs: list[Any]) -> list[Any]:
    """A loop, branch or call, rebuilt with the loops inside it fused."""
    name, params = equation.primitive.name, equation.params

    def rebuilt(closed: Any) -> Any:
        like = [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in closed.in_avals]
        return jax.make_jaxpr(lambda *a: _evaluate(closed.jaxpr, [*closed.consts, *a]))(*like)

    if name in _CALLS:
        closed = params["jaxpr" if name == "jit" else "call_jaxpr"]
        return _evaluate(closed.jaxpr, [*closed.consts, *inputs])
    bodies = {key: rebuilt(params[key]) for key in ("cond_jaxpr", "body_jaxpr", "jaxpr") if key in params}
    if name == "cond":
        bodies["branches"] = tuple(map(rebuilt, params["branches"]))
    return equation.primitive.bind(*inputs, **(params | bodies))
