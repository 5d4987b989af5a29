from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from ..numerics import tolerances
from ..numerics.arrays import largest
from ..numerics.spectral import map_singular_values
from .base import ScalarWeighted


def _shrink(s: Array, threshold: Array) -> Array:
    return jnp.where(s < threshold, 0, s - threshold)


def _clip(s: Array, threshold: Array) -> Array:
    return jnp.where(s < threshold, s, threshold)


def _nonzero(s: Array, precision: Array) -> Array:
    return (s > precision * largest(s)).astype(s.dtype)


@jax.custom_jvp
def _nuclear_norm(x: Array) -> Array:
    return jnp.sum(jnp.linalg.svdvals(x))


@_nuclear_norm.defjvp
def _nuclear_norm_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), (change,) = primals, tangents
    gradient = map_singular_values(_nonzero, x, jnp.asarray(tolerances.sum_rounding(x), x.real.dtype))
    return _nuclear_norm(x), jnp.sum(gradient.conj() * change).real


class Nuclear(ScalarWeighted):
    """w times the sum of a matrix's singular values."""

    homogeneous: ClassVar[bool] = True

    def value(self, x: Array) -> Array:
        if x.ndim != 2:
            raise ValueError(
                f"Nuclear applies to one matrix, but got shape {x.shape}. "
                "Pick the matrix with `.on(...)`, as in `.on(lambda x: x.reshape(rows, -1))`."
            )
        return self.weight * _nuclear_norm(x)

    def prox(self, x: Array, step: Array) -> Array:
        return map_singular_values(_shrink, x, jnp.asarray(step * self.weight))

    def envelope_gradient(self, x: Array, step: Array) -> Array:
        return map_singular_values(_clip, x / step, jnp.asarray(self.weight))
