"""The covariance of a fit's parameters, and which of them the data determine."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...numerics import tolerances
from ...numerics.arrays import positive_or
from ...runtime.turns import taking_turns


class Uncertainty(NamedTuple):
    inverse: Array  # the pseudo-inverse of JᵀJ on the face
    is_determined: Array
    rank: Array  # of J on the face


def on_face(jacobian: Array, is_held: Array, normals: Array) -> Uncertainty:
    """The face keeps the parameters that are held, and the products with the rows of `normals`, as they are.

    JᵀJ is never factored, since it has half of J's digits.
    """
    jacobian = jnp.where(is_held, 0, jacobian)
    eye = jnp.eye(is_held.size, dtype=jacobian.dtype)
    units = 1 / positive_or(jnp.linalg.norm(jax.lax.stop_gradient(jacobian), axis=0), 1)
    scaled = jacobian * units
    free = eye * ~is_held
    if len(normals):
        normals = jnp.where(is_held, 0, normals * units)
        normals /= positive_or(jnp.linalg.norm(jax.lax.stop_gradient(normals), axis=1, keepdims=True), 1)
        free -= _inverse_gram(normals.T, normals.T)[0]
        scaled = jnp.matmul(scaled, free)
    # The directions off the face get rows of their own, so that only undetermined ones are singular.
    inverse, unseen = _inverse_gram(jnp.concatenate([scaled, eye - free]), units[:, None] * free)
    rank = jnp.round(jax.lax.stop_gradient(jnp.trace(free)) - jnp.sum(unseen)).astype(jnp.int32)
    return Uncertainty(inverse, unseen <= tolerances.undetermined(unseen), rank)


def _inverse_gram(matrix: Array, outer: Array) -> tuple[Array, Array]:
    """outer (MᵀM)⁺ outerᵀ, and the diagonal of the projection onto M's null space, if M is not wide."""
    fixed = jnp.nan_to_num(jax.lax.stop_gradient(matrix))
    # A batched call to LAPACK waits for XLA's threads, and two at once can hold them all for ever.
    _, values, directions = taking_turns(
        lambda: tuple(jnp.linalg.svd(jnp.linalg.qr(fixed, mode="r"), full_matrices=False))
    )
    is_seen = values > tolerances.undetermined(values)
    basis = directions.T * jnp.where(is_seen, 1 / values, 0)
    # One Newton step for the inverse changes no value, and has a derivative even where the SVD has none.
    image = jnp.matmul(matrix, basis)
    basis = jnp.matmul(outer, basis)
    inverse = 2 * jnp.eye(values.size, dtype=values.dtype) - jnp.matmul(image.T, image)
    return basis @ inverse @ basis.T, (~is_seen).astype(values.dtype) @ directions**2
