"""The losses of `sparse_recovery`, as functions of z = Ax, the data b and the width gamma."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from ..numerics.arrays import squared


def squares(z: Array, b: Array, gamma: Array) -> Array:
    return jnp.sum(squared(z - b)) / 2


def lorentzian(z: Array, b: Array, gamma: Array) -> Array:
    return jnp.sum(jnp.log1p(squared((z - b) / gamma)))


def logistic(z: Array, b: Array, gamma: Array) -> Array:
    return jnp.sum(jax.nn.softplus(-jnp.where(b == 0, -1, b) * z))


def poisson(z: Array, b: Array, gamma: Array) -> Array:
    return jnp.sum(jnp.exp(z) - b * z)


LOSSES: dict[str, Callable[[Array, Array, Array], Array]] = {
    loss.__name__: loss for loss in (squares, lorentzian, logistic, poisson)
}
# These are zero exactly where Ax = b.
RESIDUAL_LOSSES = ("squares", "lorentzian")
