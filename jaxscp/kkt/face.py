"""The face of a lifted problem that a point and its multipliers indicate: what is held, and what is slack.

On it the optimality conditions are smooth equations, and their Newton step is the semismooth one. The
unknowns w are v and then the multipliers before the cones', and each lies between two bounds.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..form import StandardForm
from .lifting import Duals, Lifting
from .system import Diagonals, Units


class Face(NamedTuple):
    diagonals: Diagonals
    v: Array  # with the held entries on their bounds
    y: Array  # with the slack rows' multipliers at the ends of their ranges
    dual_shift: Array  # D y


def bounds_of(lifting: Lifting, units: Units) -> Array:
    """The lower and the upper bounds of w."""
    ranges = lifting.ranges / units.multipliers[: lifting.first_cone]
    return jnp.concatenate([lifting.bounds / units.variables, ranges], axis=1)


def sides_at(bounds: Array, v: Array, y: Array, rows: Array, grad_lag: Array) -> Array:
    """−1 for each entry of w that a gradient step takes to its lower bound, 1 for its upper, or else 0."""
    w, move = (jnp.concatenate(pair)[: bounds.shape[1]] for pair in ((v, y), (-grad_lag, rows)))
    return jnp.where((w - bounds[0]) + move <= 0, -1, jnp.where((w - bounds[1]) + move >= 0, 1, 0))


def face_with(lifting: Lifting, bounds: Array, v: Array, y: Array, rows: Array, sides: Array) -> Face:
    cones, first_cone = lifting.cones, lifting.first_cone
    is_held = (sides != 0) | (bounds[0] == bounds[1])
    w = jnp.where(is_held, jnp.where(sides < 0, bounds[0], bounds[1]), jnp.concatenate([v, y[:first_cone]]))
    own = cones.face(rows[first_cone:], y[first_cone:])
    diagonals = Diagonals(
        jnp.zeros_like(v), jnp.zeros_like(y[:first_cone]), own.frames, jnp.append(is_held, own.is_held)
    )
    return Face(
        diagonals, w[: v.size], jnp.append(w[v.size :], own.y), jnp.pad(own.dual_shift, (first_cone, 0))
    )


def lifted_multipliers(
    form: StandardForm, lifting: Lifting, x: Array, y: Array, grad_lag: Array, step: Array
) -> Array:
    """R's multipliers, from a point of the standard form and its Lagrangian's gradient."""
    return lifting.multipliers(Duals(y, form.prox.subgradients(x, -step * grad_lag, step)))
