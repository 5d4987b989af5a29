"""Functions of a matrix's spectrum, with derivatives that are correct at ties."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from . import tolerances
from .arrays import largest, positive_or

Scalars = Callable[[Array, Array], Array]


def _divided_differences(values: Array, mapped: Array, slopes: Array) -> Array:
    gaps = values[:, None] - values
    tied = jnp.abs(gaps) <= tolerances.gradient_rounding(values) * largest(values)
    quotients = (mapped[:, None] - mapped) / jnp.where(tied, 1, gaps)
    return jnp.where(tied, (slopes[:, None] + slopes) / 2, quotients)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def map_singular_values(function: Scalars, matrix: Array, parameter: Array) -> Array:
    """U function(s, parameter) Vᴴ, for an entrywise `function` that is zero at s = 0."""
    u, s, vh = jnp.linalg.svd(matrix, full_matrices=False)
    return (u * function(s, parameter)) @ vh


@map_singular_values.defjvp
def _map_singular_values_jvp(
    function: Scalars, primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    (matrix, parameter), (change, parameter_change) = primals, tangents
    u, s, vh = jnp.linalg.svd(matrix, full_matrices=False)
    mapped, slopes = jax.jvp(lambda s: function(s, parameter), (s,), (jnp.ones_like(s),))
    _, shift = jax.jvp(lambda p: function(s, p), (parameter,), (parameter_change,))
    left = u.conj().T @ change
    right = change @ vh.conj().T
    core = left @ vh.conj().T
    sums = s[:, None] + s
    skew_gain = jnp.where(sums > 0, (mapped[:, None] + mapped) / positive_or(sums, 1), slopes)
    inside = _divided_differences(s, mapped, slopes) * (core + core.conj().T) / 2
    inside += skew_gain * (core - core.conj().T) / 2 + jnp.diag(shift)
    gain = jnp.diagonal(skew_gain)
    outside = ((right - u @ core) * gain) @ vh + (u * gain) @ (left - core @ vh)
    return (u * mapped) @ vh, u @ inside @ vh + outside


@jax.custom_jvp
def negative_part(matrix: Array) -> Array:
    """A symmetric matrix with its positive eigenvalues set to zero."""
    values, vectors = jnp.linalg.eigh(matrix, symmetrize_input=False)
    return (vectors * jnp.minimum(values, 0)) @ vectors.T


@negative_part.defjvp
def _negative_part_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (matrix,), (change,) = primals, tangents
    values, vectors = jnp.linalg.eigh(matrix, symmetrize_input=False)
    below = jnp.minimum(values, 0)
    # These are the divided differences of min(·, 0), in a form that never divides by a gap.
    gains = -(below[:, None] + below) / positive_or(jnp.abs(values)[:, None] + jnp.abs(values), 1)
    return (vectors * below) @ vectors.T, vectors @ (gains * (vectors.T @ change @ vectors)) @ vectors.T
