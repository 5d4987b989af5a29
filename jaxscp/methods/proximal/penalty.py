"""The augmented Lagrangian's scales and value, shared by the methods that descend on it."""

import jax
import jax.numpy as jnp
from jax import Array

from ...form import Point, StandardForm
from ...form.optimality import Assessment
from ...numerics.arrays import largest, positive_or


def first_penalty(form: StandardForm) -> float:
    """Relative to the objective's curvature.

    A constraint such as a cardinality bound holds on to whichever piece it first sees. Starting it
    weak lets the objective choose the piece.
    """
    return 0.03 if form.rows_have_kinks else 10.0


def reach(form: StandardForm, point: Point, assessment: Assessment) -> Array:
    """The size of x, or of the way to feasibility where a start near zero understates it."""
    distances = form.violation(point.rows) / positive_or(point.row_norms, jnp.inf)
    return jnp.maximum(assessment.length, jnp.minimum(largest(distances), 1))


def row_weights(form: StandardForm, point: Point, length: Array) -> Array:
    """1 / ‖Jᵢ‖², where a row whose gradient vanishes is scaled by its value instead."""
    norms = jnp.maximum(point.row_norms, 0.1 * form.pool(jnp.abs(point.rows)) / length)
    weights = positive_or(norms, 1) ** -2
    return jnp.where(jnp.isfinite(weights) & (weights > 0), weights, 1)


def penalised(form: StandardForm, center: Array, penalty: Array, *candidates: Array) -> Array:
    """The blocks' share of the augmented Lagrangian at each of `candidates`, less a constant."""

    def envelope(rows: Array) -> Array:
        y = form.dual(rows, center, penalty)
        excess = (y - center) / penalty
        quadratic = jnp.where(form.in_domain_rows, 0, excess * (y + center) / 2)
        return form.block_value(rows - excess) + jnp.sum(quadratic)

    return jax.vmap(envelope)(jnp.stack(candidates))
