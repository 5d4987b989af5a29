"""Robust losses, each written as the square of a shrunken residual so that a fit stays a sum of squares.

With s the squared residual over the squared scale, a loss is the scale's square times ρ(s), as in SciPy.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from ...numerics import tolerances


def _huber(s: Array) -> Array:
    large = jnp.where(s > 1, s, 1)
    return (2 * jnp.sqrt(large) - 1) / large


def _over_s(rho: Callable[[Array], Array], series: list[float]) -> Callable[[Array], Array]:
    """ρ(s) / s, by its `series` near zero, where the quotient's derivatives would cancel."""

    def share(s: Array) -> Array:
        is_small = s < tolerances.short_series(s)
        small, large = jnp.where(is_small, s, 0), jnp.where(is_small, 1, s)
        return jnp.where(is_small, sum(a * small**k for k, a in enumerate(series)), rho(large) / large)

    return share


# ρ(s) / s.
LOSSES: dict[str, Callable[[Array], Array] | None] = {
    "squares": None,
    "soft_l1": lambda s: 2 / (1 + jnp.sqrt(1 + s)),
    "huber": _huber,
    "cauchy": _over_s(jnp.log1p, [1, -1 / 2, 1 / 3, -1 / 4, 1 / 5]),
    "arctan": _over_s(jnp.arctan, [1, 0, -1 / 3, 0, 1 / 5]),
}


def shrunken(loss: str, scale: Array, residuals: Array) -> Array:
    """The numbers whose squares are the residuals' losses."""
    share = LOSSES[loss]
    return residuals if share is None else residuals * jnp.sqrt(share((residuals / scale) ** 2))


def variance(loss: str, scale: Array, residuals: Array, is_known: Array, freedom: Array) -> Array:
    """The factor of (JᵀJ)⁻¹ in the covariance: Σψ² / freedom over the squared mean of ψ′ (Huber, 1981, 7.6).

    ψ is half the loss's slope. For squares this is the reduced chi-square.
    """
    influence = jax.grad(lambda r: jnp.sum(shrunken(loss, scale, r) ** 2) / 2)
    psi, slopes = jax.jvp(influence, (residuals,), (is_known.astype(residuals.dtype),))
    return jnp.sum(psi**2) / freedom / (jnp.sum(slopes) / jnp.sum(is_known)) ** 2
