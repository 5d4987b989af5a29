"""The covariance of a fit's parameters, and which of them the data determine."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...linear.maps import matmul
from ...numerics import tolerances
from ...numerics.arrays import positive_or


class Uncertainty(NamedTuple):
    inverse: Array  # the pseudo-inverse of JᵀJ on the face
    is_determined: Array
    rank: Array  # of J on the face


def on_face(jacobian: Array, is_held: Array, normals: Array) -> Uncertainty:
    """The face keeps the parameters that are held, and the products with the rows of `normals`, as they are.

    JᵀJ is never factored, since it has half of J's digits.
    """
    jacobian, eye = jnp.where(is_held, 0, jacobian), jnp.eye(is_held.size, dtype=jacobian.dtype)
    units = 1 / positive_or(jnp.linalg.norm(jax.lax.stop_gradient(jacobian), axis=0), 1)
    scaled, free, cutoff = jacobian * units, eye * ~is_held, tolerances.undetermined(jacobian)
    if len(normals):
        normals = jnp.where(is_held, 0, normals * units)
        normals /= positive_or(jnp.linalg.norm(jax.lax.stop_gradient(normals), axis=1, keepdims=True), 1)
        free -= matmul(jnp.linalg.pinv(normals, rtol=cutoff), normals)
        scaled = matmul(scaled, free)
    # The directions off the face get rows of their own, so that only undetermined ones are singular.
    whole = jnp.concatenate([scaled, eye - free])
    fixed = jnp.nan_to_num(jax.lax.stop_gradient(whole))
    _, values, directions = jnp.linalg.svd(jnp.linalg.qr(fixed, mode="r"))
    is_seen = values > cutoff
    basis = directions.T * jnp.where(is_seen, 1 / values, 0)
    # One Newton step for the inverse changes no value, and has a derivative even where the SVD has none.
    image, basis = matmul(whole, basis), units[:, None] * matmul(free, basis)
    inverse = matmul(matmul(basis, 2 * eye - matmul(image.T, image)), basis.T)
    unseen = jnp.sum(jnp.where(is_seen[:, None], 0, directions**2), axis=0)
    rank = jnp.sum(is_seen) - jnp.round(jnp.trace(jax.lax.stop_gradient(eye - free))).astype(int)
    return Uncertainty(inverse, unseen <= cutoff, rank)
