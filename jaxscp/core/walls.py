"""A `Polyhedron`'s inequalities under functions that are not quadratic, and so may not be defined outside.

A first stage leaves the functions out, and runs the restoration to a `centre` inside the rows. Each row
that has room there is then a *wall*: its slack is its true room, so steps stop short of it as they do of a
bound. A row that can have no room is in effect an equality, and stays an ordinary row.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..form import StandardForm
from ..numerics import tolerances
from ..numerics.arrays import largest
from ..numerics.indexing import take
from .lagrangian import Lagrangian

# A point that is drawn inside keeps this share of the centre's room in each row.
_ROOM = 0.1


def without_functions(lagrangian: Lagrangian) -> Lagrangian:
    """The same rows and variables, with zero in place of each of the user's functions."""
    form = lagrangian.form.without_kinks()

    def rows(x: Array, _: Array) -> Array:
        return jnp.pad(form.user.domain_rows(x), (form.row_count - form.domain_row_count, 0))

    def weights(x: Array) -> Any:
        assert form.user.fold_weights_at is not None
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(form.user.fold_weights_at, x))

    bare = form.with_functions(
        smooth=lambda x, _: jnp.zeros((), x.dtype),
        rows=rows,
        fold_weights_at=form.user.fold_weights_at and weights,
        tightened=None,
        as_written=None,
    )
    return Lagrangian(bare, lagrangian.structure)


def _rooms(form: StandardForm, x: Array) -> tuple[Array, Array]:
    """Each inequality's room at x, and the rounding error of that."""
    count = form.blocks[-2].size
    domain: Any = form.prox.domain
    size = largest(form.prox.domain_part.take(x))
    return -form.user.domain_rows(x)[:count], tolerances.beyond_rounding(x) * size * domain.row_norms()[
        :count
    ]


def are_walls(lagrangian: Lagrangian, centre: Array) -> Array:
    """For each entry of w, whether it is the multiplier of a wall."""
    form, lifting = lagrangian.form, lagrangian.lifting
    room, rounding = _rooms(form, centre)
    rows = lifting.sources - (form.row_count - form.domain_row_count)
    is_own = (rows >= 0) & (rows < room.size)
    places = np.full(lagrangian.structure.size, room.size, np.int32)
    places[lifting.size + lifting.rows[is_own]] = rows[is_own]
    return take(jnp.pad(room > rounding, (0, 1)), places)


def inside(form: StandardForm, centre: Array, x: Array, needs_room: Any) -> Array:
    """x, drawn towards the centre if it is beyond a wall or, if it `needs_room`, near one."""
    (most, blur), (room, rounding) = _rooms(form, centre), _rooms(form, x)
    is_wall = most > blur
    is_short = is_wall & (room < _ROOM * most)
    share = jnp.min(jnp.where(is_short, (1 - _ROOM) * most / (most - room), 1))
    moves = jnp.any(is_short & (needs_room | (room < -rounding - blur)))
    return jnp.where(moves & form.prox.domain_part.mask, centre + share * (x - centre), x)
