"""The evidence that a problem is unbounded: a ray of feasible points along which the objective falls."""

import jax
import jax.numpy as jnp
from jax import Array

from ..numerics import tolerances
from ..numerics.arrays import largest
from .point import Point
from .standard import StandardForm

# The ray is followed this many times, each a hundred times as far. In float32 that is where squares overflow.
_PROBES = 8


def falls_without_limit(form: StandardForm, point: Point, start: Array) -> Array:
    """Whether the objective keeps falling, at feasible points, on the ray from `start` through `point`."""
    move = point.x - start
    # Entries that have settled would only climb if they were carried along.
    has_left = jnp.abs(move) > tolerances.runaway(move) ** 0.5 * jnp.maximum(jnp.abs(start), 1)
    direction = jnp.where(has_left | ~jnp.any(has_left), move, 0)
    f, rows_at = form.functions(point.x, point.kink_side)

    def further(carry: tuple[Array, Array, Array], _: None) -> tuple[tuple[Array, Array, Array], None]:
        stretch, lowest, holds = carry
        wanted = point.x + stretch * direction
        has_overflowed = ~(largest(wanted) < jnp.inf) | (lowest == -jnp.inf)
        x = form.prox.project(jnp.where(has_overflowed, point.x, wanted))
        # So far out, a row keeps few digits. It is enough that the ray's direction is feasible.
        allowed = tolerances.farkas(x) * stretch * (point.row_spreads + jnp.abs(point.rows))
        if form.structure is not None and form.structure.is_affine:
            # An interior step keeps digits only of the largest entries.
            allowed += tolerances.farkas(x) ** 0.5 * stretch * point.row_norms * largest(direction)
        x = form.inside_or(x, point.x, allowed[form.in_domain_rows])
        rows = rows_at(x)
        value = f(x) + form.prox.value(x) + form.block_value(rows)
        falls = (value < lowest) & jnp.all(form.violation(rows) <= form.violation(point.rows) + allowed)
        # Two parts of a falling sum may overflow with opposite signs.
        has_overflowed |= jnp.isnan(value) & (stretch > 100)
        return (100 * stretch, jnp.fmin(value, lowest), holds & (falls | has_overflowed)), None

    first = jnp.full_like(point.objective, 100), point.objective, jnp.array(True)
    return jax.lax.scan(further, first, length=_PROBES)[0][2]
