"""The face of a lifted problem that a point and its multipliers indicate: what is held, and what is slack.

On it the optimality conditions are smooth equations, and their Newton step is the semismooth one.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..form import StandardForm
from ..numerics.lorentz import Frame
from . import Diagonals, Units
from .lifting import HEAD, Duals, Lifting


class Sides(NamedTuple):
    """−1 at the lower end, 1 at the upper, 0 between: for v, and for the multipliers before the cones'."""

    variables: Array
    rows: Array


class Face(NamedTuple):
    diagonals: Diagonals
    v: Array  # with the held entries on their bounds
    y: Array  # with the idle rows' multipliers at the ends of their ranges


def multiplier_ranges(lifting: Lifting) -> tuple[np.ndarray, np.ndarray]:
    """For the rows before the cones."""
    equal, below, kinks = lifting.counts[:HEAD]
    low = np.r_[np.full(equal, -np.inf), np.zeros(below), lifting.slopes]
    return low.astype(lifting.dtype), np.repeat([np.inf, 1], [equal + below, kinks]).astype(lifting.dtype)


def _bounds(lifting: Lifting) -> tuple[Array, Array]:
    extra = 0, lifting.size - lifting.lower.size
    return jnp.pad(lifting.lower, extra, constant_values=-np.inf), jnp.pad(
        lifting.upper, extra, constant_values=np.inf
    )


def sides_at(lifting: Lifting, units: Units, v: Array, y: Array, rows: Array, pull: Array) -> Sides:
    (lower, upper), (low, high) = _bounds(lifting), multiplier_ranges(lifting)
    move, updated = (
        -pull / units.pulls * units.variables,
        (y + rows / units.rows * units.multipliers)[: low.size],
    )
    return Sides(
        jnp.where((v - lower) + move <= 0, -1, jnp.where((v - upper) + move >= 0, 1, 0)),
        jnp.where(updated <= low, -1, jnp.where(updated >= high, 1, 0)),
    )


def face_with(lifting: Lifting, units: Units, v: Array, y: Array, rows: Array, sides: Sides) -> Face:
    (lower, upper), (low, high), cones = _bounds(lifting), multiplier_ranges(lifting), lifting.cones
    held, stiffness = (sides.variables != 0) | (lower == upper), units.multipliers / units.rows
    larger, smaller, axis = cones.spectrum((y + stiffness * rows)[low.size :])
    on_boundary = (larger > 0) & (smaller < 0)
    across = jnp.where(on_boundary, larger / -smaller, 0) / stiffness[lifting.span(HEAD)]
    frame = Frame(axis, jnp.where(on_boundary, jnp.inf, across), across, jnp.zeros_like(across))
    idle = jnp.concatenate([sides.rows != 0, cones.on_rows(smaller >= 0)])
    ends = jnp.pad(jnp.where(sides.rows < 0, low, high), (0, y.size - low.size))
    diagonals = Diagonals(jnp.zeros_like(v), jnp.zeros_like(low), frame, held, idle)
    return Face(
        diagonals, jnp.where(held, jnp.where(sides.variables < 0, lower, upper), v), jnp.where(idle, ends, y)
    )


def lifted_multipliers(
    form: StandardForm, lifting: Lifting, x: Array, y: Array, pull: Array, step: Array
) -> Array:
    """R's multipliers, from a point of the standard form and its Lagrangian's gradient."""
    return lifting.multipliers(Duals(y, form.prox.subgradients(x, -step * pull, step)))
