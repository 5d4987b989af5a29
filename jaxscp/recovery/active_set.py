"""An exact start for the squares loss with few rows, by a primal active-set method.

Given the support S and its signs s, the minimiser is x = G⁻¹(A_Sᵀb − level × s), where G = A_SᵀA_S
and the level, which is one over the multiplier, puts the loss at delta. Each step moves there, or as
far as the signs allow, and then one column enters or leaves. That takes about one pass over A for
each nonzero, whatever the conditioning.
"""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..form.recovery import SparseRecovery
from ..numerics import limits, tolerances
from ..numerics.arrays import all_finite, inner, largest, norm, positive_or
from ..numerics.branches import any_member
from ..numerics.trees import select
from ..solution import WarmStart
from .base import Start

# While the set cannot reach delta, the level falls to this share of the largest outside correlation.
_CONTINUATION = 0.5
_dot = partial(jnp.matmul, precision="highest")


class _Set(NamedTuple):
    """The support, in a fixed number of slots. An empty slot has sign zero."""

    indices: Array
    signs: Array
    values: Array
    columns: Array  # one in each row
    inverse: Array  # G⁻¹, with zeros for the empty slots
    is_member: Array  # for each column of A

    @classmethod
    def empty(cls, slots: int, A: Array) -> "_Set":
        zeros = partial(jnp.zeros, dtype=A.dtype)
        arrays = zeros(slots), zeros(slots), zeros((slots, len(A))), zeros((slots, slots))
        return cls(jnp.zeros(slots, jnp.int32), *arrays, jnp.zeros(A.shape[1], bool))

    def widened(self, slots: int) -> "_Set":
        more = (0, slots - self.signs.size)
        indices, signs, values = (jnp.pad(vector, more) for vector in self[:3])
        columns = jnp.pad(self.columns, (more, (0, 0)))
        inverse = jnp.pad(self.inverse, more)
        return _Set(indices, signs, values, columns, inverse, self.is_member)

    def holding(self, A: Array, x: Array) -> "_Set":
        """This empty set with the nonzeros of `x`, if they leave a slot free."""

        def insert(carry: tuple[_Set, Array]) -> tuple[_Set, Array]:
            support, rest = carry
            index = jnp.argmax(jnp.abs(rest)).astype(jnp.int32)
            support = support.changed(A, index, jnp.sign(rest[index]), rest[index], jnp.int32(-1))
            return support, jnp.where(support.is_member, 0, rest)

        fits = (jnp.count_nonzero(x) < self.signs.size) & all_finite(x)
        return jax.lax.while_loop(
            lambda carry: jnp.any(carry[1] != 0), insert, (self, jnp.where(fits, x, 0))
        )[0]

    @property
    def has_room(self) -> Array:
        return jnp.any(self.signs == 0)

    def changed(self, A: Array, index: Array, sign: Array, value: Any, leaving: Array) -> "_Set":
        """Without the slot `leaving` if that is not −1, and else with column `index` if `sign` is not 0."""
        leaves = leaving >= 0
        slot = jnp.where(leaves, leaving, jnp.argmin(jnp.abs(self.signs)))
        here = jnp.arange(self.signs.size) == slot
        sign = jnp.where(leaves, 0, sign)
        column = jax.lax.dynamic_index_in_dim(A, index, 1, keepdims=False)
        columns = jax.lax.dynamic_update_index_in_dim(self.columns, column, slot, 0)
        overlaps = _dot(columns, column)
        # Either change adds a matrix of rank one to the inverse.
        change = _dot(self.inverse, jnp.where(leaves, here, overlaps))
        # The ridge lets a dependent column in; the step then runs along the null space until one leaves.
        ridge = tolerances.column_tie(A) * overlaps[slot]
        pivot = jnp.where(
            leaves, -change[slot], jnp.maximum(overlaps[slot] - inner(overlaps, change), 0) + ridge
        )
        change = jnp.where(leaves, change, change - here)
        scaled = jnp.where(leaves | (sign != 0), change / pivot, 0)
        signs = jnp.where(here, sign, self.signs)
        index = jnp.where(leaves, self.indices[slot], index)
        return _Set(
            jnp.where(here, index, self.indices),
            signs,
            jnp.where(here, jnp.abs(sign) * value, self.values),
            columns,
            (self.inverse + scaled[:, None] * change) * jnp.abs(signs[:, None] * signs),
            jnp.where((jnp.arange(A.shape[1]) == index) & (leaves | (sign != 0)), ~leaves, self.is_member),
        )


class _Search(NamedTuple):
    support: _Set
    level: Array  # infinite before the first step
    floor: Array  # the level is held above this
    leaving: Array  # the slot whose value the last step took to zero, or −1
    changes: Array
    passes: Array
    solved: Array
    failed: Array


def suits_active_set(data: SparseRecovery) -> bool:
    is_real = eqx.is_array(data.A.action) and "c" not in (np.dtype(data.A.dtype).kind, data.b.dtype.kind)
    most_rows = limits.EXACT_ACTIVE_SET_ROWS if data.is_rough else limits.ACTIVE_SET_ROWS
    return data.loss == "squares" and is_real and data.b.shape[-1] <= most_rows and not data.keeps_start


def active_set_start(data: SparseRecovery, x: Array, warm: WarmStart | None, tol: Any, limit: Any) -> Start:
    """The solution for mu = 0, or else the start as given. Each change of the support is a step."""
    A = jnp.asarray(data.A.action, x.dtype)
    given = Start.at(x, warm)
    # One slot is spare, for a column that is about to replace another.
    slots = min(A.shape) + 1

    def unfinished(search: _Search) -> Array:
        can_change = search.support.has_room | (search.leaving >= 0)
        within_limits = (search.changes < limit) & (search.passes < 8 * slots + 64)
        return ~search.solved & ~search.failed & can_change & within_limits

    def searched(search: _Search) -> _Search:
        return jax.lax.while_loop(unfinished, partial(_step, A, data.b, data.delta), search)

    def result(search: _Search) -> Start:
        support = search.support
        found = jnp.zeros_like(x).at[support.indices].add(support.values)
        y = jnp.where(search.level > search.floor, data.loss_unit / search.level, 0)
        usable = (search.solved | (search.changes >= limit)) & (search.passes > 0) & all_finite(found, y)
        start = select(usable, given._replace(x=found, warm=given.warm._replace(y=y[None])), given)
        return start._replace(steps=search.changes, accepted_steps=search.changes)

    infinite = jnp.full((), jnp.inf, x.dtype)
    count = jnp.int32(0)
    needless = ~(inner(data.b, data.b) > 2 * data.delta)
    first = _Search(
        _Set.empty(slots, A), infinite, infinite, count - 1, count, count, jnp.array(False), needless
    )
    if warm is not None:
        return result(
            searched(first._replace(support=first.support.holding(A, x), floor=jnp.zeros_like(infinite)))
        )
    if slots <= 32:
        return result(searched(first))
    # The work of a step grows with the slots, and most solutions need under half of them.
    narrow = searched(first._replace(support=_Set.empty(slots // 16 * 8, A)))
    return jax.lax.cond(
        any_member(~narrow.solved & ~narrow.failed),
        lambda: result(searched(narrow._replace(support=narrow.support.widened(slots)))),
        lambda: result(narrow),
    )


def fitted_on_support(data: SparseRecovery, x: Array) -> Array:
    """`x`, moved on its own support until the loss falls to delta; `x` itself if a sign would change.

    A solution moves along a straight line as delta vanishes, so this is usually the solution there.
    """
    A = jnp.asarray(data.A.action, x.dtype)
    indices = jax.lax.top_k(jnp.abs(x), min(A.shape))[1]
    residual = data.b - _dot(A, x)
    values = x[indices]
    share = 1 - jnp.sqrt(2 * data.delta) / positive_or(norm(residual), 1)
    columns = jnp.nan_to_num(A[:, indices] * (values != 0))
    moved = values + share * jnp.linalg.lstsq(columns, residual)[0]
    moved = jnp.where(jnp.abs(moved) > tolerances.prox_rounding(x) * largest(x), moved, 0)
    return jnp.where(jnp.all(moved * values >= 0), x.at[indices].set(moved), x)


def _step(A: Array, b: Array, delta: Array, search: _Search) -> _Search:
    support = search.support
    is_blocked = search.leaving >= 0
    residual = b - _dot(support.values, support.columns)
    correlations = _dot(residual, A)
    # A column that ties with the members, as a copy of one does, has nothing to add yet.
    drift = largest(support.signs * correlations[support.indices] - search.level * jnp.abs(support.signs))
    ties = (
        jnp.abs(jnp.abs(correlations) - search.level) <= 2 * drift + tolerances.column_tie(b) * search.level
    )
    outside = jnp.where(support.is_member | (ties & jnp.isfinite(search.level)), 0, jnp.abs(correlations))
    index = jnp.argmax(outside).astype(jnp.int32)
    top = outside[index]
    is_at_delta = search.level > search.floor
    violates = top > search.level
    # A large violation is repaired before the level falls any further.
    rests = is_blocked | (top > 2 * search.level)
    floor = jnp.where(rests, search.floor, _CONTINUATION * jnp.minimum(top, search.level))
    enters = violates | (~is_at_delta & (jnp.count_nonzero(support.signs) < len(A)) & (top > 0))
    support = support.changed(A, index, enters * jnp.sign(correlations[index]), 0, search.leaving)

    own = correlations[support.indices]
    to_fit = _dot(support.inverse, own)
    shrinkage = _dot(support.inverse, support.signs)
    # The level adds level² × bias to the least squared residual that this support can reach.
    spare = 2 * delta - inner(residual, residual) + inner(own, to_fit)
    bias = inner(support.signs, shrinkage)
    level = jnp.maximum(jnp.sqrt(jnp.maximum(spare, 0) / positive_or(bias, jnp.inf)), floor)
    move = to_fit - level * shrinkage
    lengths = jnp.where(move * support.signs < 0, -support.values / move, jnp.inf)
    first = jnp.argmin(lengths).astype(jnp.int32)
    length = jnp.clip(lengths[first], 0, 1)
    changes = is_blocked | enters
    is_exact = drift < tolerances.level_drift(b) * level
    return _Search(
        support._replace(values=support.values + length * move),
        level,
        floor,
        leaving=jnp.where(length < 1, first, -1),
        changes=search.changes + changes,
        passes=search.passes + 1,
        solved=~changes & is_at_delta & is_exact & (level > floor) & (length == 1),
        failed=~(level**2 * positive_or(bias, jnp.inf) > tolerances.vanishing_level(b) * inner(b, b)),
    )
