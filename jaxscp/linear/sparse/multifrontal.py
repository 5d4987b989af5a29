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
from .schedule import Phase, Schedule, is_swept, panel_count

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
    """A pivot that is only rounding error is given the size of that error, and its entry of `signs`."""
    padded = take(jnp.append(diagonal, 1), schedule.nodes)
    workspace = summed(jnp.concatenate([entries, padded[:-1]]), schedule.targets, schedule.entry_count)
    mass, inverses, pivots = jnp.abs(padded), [], []
    expected = np.append(signs, 1).astype(np.int8)[schedule.nodes]
    for phase in schedule.phases:
        tables = phase.slots, phase.row_starts, phase.columns, expected[phase.slots[..., : phase.pivots]]
        steps = np.arange(len(phase.slots), dtype=np.int32), *map(opaque, tables)
        carry = workspace, mass, _fronts(phase, workspace, 0)
        (workspace, mass, _), (inverse, pivot) = jax.lax.scan(partial(_step, phase), carry, steps)
        inverses.append(inverse)
        pivots.append(pivot.ravel())
    return Factors(inverses, jnp.concatenate([*pivots, jnp.ones(1, entries.dtype)]))


def _fronts(phase: Phase, workspace: Array, step: Any) -> Array:
    _, batch, size = phase.slots.shape
    count = batch * size * size
    return jax.lax.dynamic_slice(workspace, (phase.first_entry + step * count,), (count,)).reshape(
        batch, size, size
    )


def _step(phase: Phase, carry: tuple[Array, Array, Array], step: Any) -> Any:
    # A slot's mass is the sum of the magnitudes that went into its diagonal, which bounds its rounding.
    # The fronts are carried, or XLA may read them late and copy the whole workspace to allow that.
    (workspace, mass, fronts), (index, slots, row_starts, columns, signs) = carry, step
    size, p = slots.shape[1], phase.pivots
    eliminate = _sweep if is_swept(p, size - p) else _in_panels
    own_mass = jnp.pad(take(mass, slots[:, :p]), ((0, 0), (0, size - p)))
    reduced, update, pivots, own_mass = eliminate(fronts, own_mass, signs)
    if size > p:
        workspace = added(workspace, row_starts[:, :, None] + columns[:, None, :], update)
        mass = added(mass, slots[:, p:], own_mass[:, p:])
    inverse = jnp.where(np.arange(size) > np.arange(p)[:, None], -reduced, 0)
    return (workspace, mass, _fronts(phase, workspace, index + 1)), (inverse, pivots)


def _sweep(fronts: Array, mass: Array, signs: Array) -> tuple[Array, Array, Array, Array]:
    """Gauss-Jordan on the upper triangles. It gives the pivots' rows, the update, the pivots, the masses."""
    size, p = fronts.shape[1], signs.shape[1]
    along, rounding = np.arange(size, dtype=np.int32), tolerances.value_rounding(fronts)
    at = partial(jax.lax.dynamic_index_in_dim, allow_negative_indices=False)

    def cross(fronts: Array, mass: Array, k: Any) -> tuple[Array, Array, Array]:
        """The pivot, its row, and the multiple of that row that each row loses."""
        row, column = at(fronts, k, 1)[:, 0], at(fronts, k, 2)[..., 0]
        pivot, noise = at(row, k, 1), rounding * at(mass, k, 1)
        pivot = jnp.where(jnp.abs(pivot) <= noise, noise * at(signs, k, 1), pivot)
        ratios = jnp.where(along < k, column, jnp.where(along == k, -1, row)) / pivot
        return pivot, jnp.where(along > k, row, 0), ratios

    # The cross is carried, or XLA would compute it again for every entry of the update.
    def clear(carry: Any, k: Any) -> Any:
        fronts, mass, (pivot, row, ratios) = carry
        fronts = fronts * (along != k).astype(row.dtype)[:, None] - ratios[..., None] * row[:, None]
        mass += jnp.abs(row * ratios)
        return (fronts, mass, cross(fronts, mass, k + 1)), pivot[:, 0]

    (fronts, mass, _), pivots = jax.lax.scan(
        clear, (fronts, mass, cross(fronts, mass, np.int32(0))), along[:p]
    )
    return fronts[:, :p], fronts[:, p:, p:], pivots.T, mass


def _in_panels(fronts: Array, mass: Array, signs: Array) -> tuple[Array, Array, Array, Array]:
    """The same, a panel of pivots at a time, so that nearly all the work is in matrix products."""
    (batch, size, _), p = fronts.shape, signs.shape[1]
    width, along = p // panel_count(p), np.arange(size, dtype=np.int32)

    def one_panel(carry: tuple[Array, Array], first: Any) -> Any:
        fronts, mass = carry
        part = partial(
            jax.lax.dynamic_slice_in_dim, start_index=first, slice_size=width, allow_negative_indices=False
        )
        rows, is_later = part(fronts, axis=1), along >= first + width
        block, _, pivots, _ = _sweep(part(rows, axis=2), part(mass, axis=1), part(signs, axis=1))
        inverse = jnp.eye(width, dtype=fronts.dtype) - jnp.triu(block, 1)
        if width < p:
            rows = jnp.where(along < first, jnp.swapaxes(part(fronts, axis=2), 1, 2), rows)
        # Each row's entries in the panel's columns, as they stand when each column is the pivot's.
        own = jax.lax.dynamic_update_slice_in_dim(
            _contracted(inverse, rows), -jnp.swapaxes(inverse, 1, 2), first, 2
        )
        ratios, later, done = own / pivots[..., None], jnp.where(is_later, own, 0), 0 if width < p else p
        kept = fronts[..., done:] * ((along < first) | is_later).astype(own.dtype)[:, None]
        updated = kept - _contracted(ratios, later[..., done:]) if done < size else kept
        return (
            updated,
            mass
            + jnp.einsum(
                "bk,bkj->bj", jnp.abs(pivots), jnp.where(is_later, ratios**2, 0), precision="highest"
            ),
        ), (own[..., :p], pivots)

    if width < p:
        (fronts, mass), stacked = jax.lax.scan(one_panel, (fronts, mass), along[:p:width])
        columns, pivots = (jnp.swapaxes(each, 0, 1).reshape(batch, p, *each.shape[3:]) for each in stacked)
        fronts = fronts[..., p:]
    else:
        (fronts, mass), (columns, pivots) = one_panel((fronts, mass), 0)
    return jnp.concatenate([jnp.swapaxes(columns, 1, 2), fronts[:, :p]], axis=2), fronts[:, p:], pivots, mass


def _contracted(left: Array, right: Array) -> Array:
    """Σₖ left[b, k, i] right[b, k, j]."""
    if left.shape[1] > _WRITTEN_OUT:
        return jnp.einsum("bki,bkj->bij", left, right, precision="highest")
    return reduce(operator.add, (left[:, k, :, None] * right[:, k, None, :] for k in range(left.shape[1])))


def substitute(schedule: Schedule, factors: Factors, right_side: Array) -> Array:
    """(L D Lᵀ)⁻¹ right_side."""

    def forward(x: Array, step: tuple[Array, Array]) -> tuple[Array, None]:
        slots, inverse = step
        own = jax.lax.dynamic_slice(x, (slots[0, 0],), (math.prod(inverse.shape[:2]),))
        return added(x, slots, _contracted(own.reshape(len(slots), -1, 1), inverse)[:, 0]), None

    def backward(x: Array, step: tuple[Array, Array]) -> tuple[Array, None]:
        slots, inverse = step
        known = take(x, slots)
        own = known[:, : inverse.shape[1]] + jnp.einsum("bkj,bj->bk", inverse, known, precision="highest")
        return jax.lax.dynamic_update_slice(x, own.ravel(), (slots[0, 0],)), None

    x = take(jnp.append(right_side, 0), schedule.nodes)
    steps = [
        (opaque(phase.slots), each) for phase, each in zip(schedule.phases, factors.inverses, strict=True)
    ]
    for each in steps:
        x, _ = jax.lax.scan(forward, x, each)
    x /= factors.pivots
    for each in reversed(steps):
        x, _ = jax.lax.scan(backward, x, each, reverse=True)
    return take(x, schedule.slots)
