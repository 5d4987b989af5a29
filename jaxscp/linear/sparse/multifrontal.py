"""The factorisation L D Lᵀ of a sparse symmetric matrix, front by front (Duff and Reid, 1983).

It does not pivot, so it suits quasi-definite matrices and those near them. It uses only loops,
products, gathers and scatters, and so batches and runs on any device.
"""

import math
import operator
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...numerics import tolerances
from ...numerics.indexing import added, opaque, summed, take
from ...runtime.devices import is_accelerator, unrolls
from .batching import is_swept, panel_count
from .schedule import Phase, Schedule

# A sum of up to this many products is written out, which is faster than a batch of small matrix products.
_WRITTEN_OUT = 8


class Factors(NamedTuple):
    # For each phase and front, with L₁ its pivots' block and L₂ its boundary's: L₁⁻ᵀ [I, −L₂ᵀ] − [I, 0].
    inverses: list[Array]
    pivots: Array  # D, by slot

    @property
    def negatives(self) -> Array:
        """The number of negative eigenvalues."""
        return jnp.sum(self.pivots < 0, dtype=jnp.int32)


def factor(schedule: Schedule, entries: Array, diagonal: Array, signs: np.ndarray) -> Factors:
    """Factor the matrix with these off-diagonal `entries` and this `diagonal`.

    A pivot that is only rounding error is given the size of that error, and its entry of `signs`.
    """
    padded = take(jnp.append(diagonal, 1), schedule.nodes)
    workspace = summed(jnp.concatenate([entries, padded[:-1]]), schedule.targets, schedule.entry_count)
    mass = jnp.abs(padded)
    inverses = []
    pivots = []
    expected = np.append(signs, np.int8(1)).astype(np.int8)[schedule.nodes]
    for phase in schedule.phases:
        tables = phase.slots, phase.row_starts, phase.columns, expected[phase.slots[..., : phase.pivots]]
        steps = np.arange(len(phase.slots), dtype=np.int32), *map(opaque, tables)
        carry = workspace, mass, _fronts(phase, workspace, 0)
        (workspace, mass, _), (inverse, pivot) = _scan(partial(_step, phase), carry, steps)
        inverses.append(inverse)
        pivots.append(pivot.ravel())
    return Factors(inverses, jnp.concatenate([*pivots, jnp.ones(1, entries.dtype)]))


def _scan(step: Any, carry: Any, tables: Any, reverse: bool = False) -> Any:
    return jax.lax.scan(step, carry, tables, reverse=reverse, unroll=unrolls(len(jax.tree.leaves(tables)[0])))


def _fronts(phase: Phase, workspace: Array, step: Any) -> Array:
    _, batch, size = phase.slots.shape
    count = batch * size * size
    return jax.lax.dynamic_slice(
        workspace, (phase.first_entry + step * count,), (count,), allow_negative_indices=False
    ).reshape(batch, size, size)


def _step(phase: Phase, carry: tuple[Array, Array, Array], step: Any) -> Any:
    # A slot's mass is the sum of the magnitudes that went into its diagonal, which bounds its rounding.
    # The fronts are carried, or XLA may read them late and copy the whole workspace to allow that.
    workspace, mass, fronts = carry
    index, slots, row_starts, columns, signs = step
    size = slots.shape[1]
    p = phase.pivots
    eliminate = _sweep if is_swept(p, size - p) else _in_panels
    own_mass = jnp.pad(take(mass, slots[:, :p]), ((0, 0), (0, size - p)))
    reduced, update, pivots, own_mass = eliminate(fronts, own_mass, signs)
    if size > p:
        workspace = added(workspace, row_starts[:, :, None] + columns[:, None, :], update)
        mass = added(mass, slots[:, p:], own_mass[:, p:])
    # A NumPy mask would be a constant as large as the front, which XLA takes seconds to fold.
    inverse = jnp.triu(-reduced, 1)
    return (workspace, mass, _fronts(phase, workspace, index + 1)), (inverse, pivots)


def _sweep(fronts: Array, mass: Array, signs: Array) -> tuple[Array, Array, Array, Array]:
    """Gauss-Jordan on the upper triangles. It gives the pivots' rows, the update, the pivots, the masses."""
    size = fronts.shape[1]
    p = signs.shape[1]
    along = np.arange(size, dtype=np.int32)
    rounding = tolerances.value_rounding(fronts)
    at = partial(jax.lax.dynamic_index_in_dim, allow_negative_indices=False)

    def cross(k: Any, fronts: Array, mass: Array) -> tuple[Array, Array, Array]:
        """The pivot's row, the multiple of it that each row loses, and the masses, with the pivots done."""
        row = at(fronts, k, 1)[:, 0]
        column = at(fronts, k, 2)[..., 0]
        pivot = at(row, k, 1)
        noise = rounding * at(mass, k, 1)
        # A long sum's error can pass the usual bound, and one wrong sign would condemn all the factors.
        sign = at(signs, k, 1)
        pivot = jnp.where((sign * pivot <= noise) & (sign * pivot >= -32 * noise), noise * sign, pivot)
        ratios = jnp.where(along < k, column, jnp.where(along == k, -1, row)) / pivot
        row = jnp.where(along > k, row, 0)
        return row, ratios, jnp.where(k < p, jnp.where(along == k, pivot, mass + jnp.abs(row * ratios)), mass)

    # The cross is carried, or XLA would slice it again for every entry of the update. Little else is,
    # since a loop of at most eight kernels runs without a scheduler.
    def clear(carry: Any) -> Any:
        k, fronts, row, ratios, mass = carry
        fronts = fronts * (along != k).astype(row.dtype)[:, None] - ratios[..., None] * row[:, None]
        return k + 1, fronts, *cross(k + 1, fronts, mass)

    first = np.int32(0), fronts, *cross(np.int32(0), fronts, mass)
    if is_accelerator():
        _, fronts, *_, mass = jax.lax.fori_loop(0, p, lambda _, carry: clear(carry), first, unroll=True)
    else:
        _, fronts, *_, mass = jax.lax.while_loop(lambda carry: carry[0] < p, clear, first)
    return fronts[:, :p], fronts[:, p:, p:], mass[:, :p], mass


def _in_panels(fronts: Array, mass: Array, signs: Array) -> tuple[Array, Array, Array, Array]:
    """`_sweep`, a panel of pivots at a time, so that nearly all the work is in matrix products."""
    batch, size, _ = fronts.shape
    p = signs.shape[1]
    width = p // panel_count(p)
    along = np.arange(size, dtype=np.int32)

    def one_panel(carry: tuple[Array, Array], first: Any) -> Any:
        top, mass = carry
        part = partial(
            jax.lax.dynamic_slice_in_dim, start_index=first, slice_size=width, allow_negative_indices=False
        )
        rows = part(top, axis=1)
        is_later = along >= first + width
        block, _, pivots, _ = _sweep(part(rows, axis=2), part(mass, axis=1), part(signs, axis=1))
        inverse = jnp.eye(width, dtype=top.dtype) - jnp.triu(block, 1)
        if width < p:
            columns = jnp.pad(jnp.swapaxes(part(top, axis=2), 1, 2), ((0, 0), (0, 0), (0, size - p)))
            rows = jnp.where(along < first, columns, rows)
        # Each row's entries in the panel's columns, as they stand when each column is the pivot's.
        own = jax.lax.dynamic_update_slice_in_dim(
            _contracted(inverse, rows), -jnp.swapaxes(inverse, 1, 2), first, 2
        )
        ratios = own / pivots[..., None]
        later = jnp.where(is_later, own, 0)
        kept = top * ((along < first) | is_later)[:p, None].astype(top.dtype)
        mass += jnp.einsum(
            "bk,bkj->bj", jnp.abs(pivots), jnp.where(is_later, ratios**2, 0), precision="highest"
        )
        return (kept - _contracted(ratios[..., :p], later), mass), (own, pivots)

    if width < p:
        (top, mass), stacked = _scan(one_panel, (fronts[:, :p], mass), along[:p:width])
        own, pivots = (jnp.swapaxes(each, 0, 1).reshape(batch, p, *each.shape[3:]) for each in stacked)
    else:
        (top, mass), (own, pivots) = one_panel((fronts[:, :p], mass), 0)
    update = fronts[:, p:, p:] - _contracted(own[..., p:] / pivots[..., None], own[..., p:])
    return jnp.concatenate([jnp.swapaxes(own[..., :p], 1, 2), top[..., p:]], axis=2), update, pivots, mass


def _contracted(left: Array, right: Array) -> Array:
    """Σₖ left[b, k, i] right[b, k, j]."""
    if left.shape[1] > _WRITTEN_OUT:
        return jnp.einsum("bki,bkj->bij", left, right, precision="highest")
    return reduce(operator.add, (left[:, k, :, None] * right[:, k, None, :] for k in range(left.shape[1])))


def substitute(schedule: Schedule, factors: Factors, right_side: Array) -> Array:
    """(L D Lᵀ)⁻¹ right_side."""

    def forward(x: Array, step: tuple[Array, Array]) -> tuple[Array, None]:
        slots, inverse = step
        own = jax.lax.dynamic_slice(
            x, (slots[0, 0],), (math.prod(inverse.shape[:2]),), allow_negative_indices=False
        )
        return added(x, slots, _contracted(own.reshape(len(slots), -1, 1), inverse)[:, 0]), None

    def backward(x: Array, step: tuple[Array, Array]) -> tuple[Array, None]:
        slots, inverse = step
        known = take(x, slots)
        own = known[:, : inverse.shape[1]] + jnp.einsum("bkj,bj->bk", inverse, known, precision="highest")
        x = jax.lax.dynamic_update_slice(x, own.ravel(), (slots[0, 0],), allow_negative_indices=False)
        return x, None

    x = take(jnp.append(right_side, 0), schedule.nodes)
    steps = [
        (opaque(phase.slots), each) for phase, each in zip(schedule.phases, factors.inverses, strict=True)
    ]
    for each in steps:
        x, _ = _scan(forward, x, each)
    x /= factors.pivots
    for each in reversed(steps):
        x, _ = _scan(backward, x, each, reverse=True)
    return take(x, schedule.slots)
