"""The units of the variables: when a solve needs other ones, and which."""

import jax.numpy as jnp
from jax import Array

from ..domains import Box
from ..form import Point, StandardForm
from ..form.certificate import Certificate, is_spread
from ..numerics import limits
from ..numerics.arrays import tiny
from .loop import Run

# Sizes with this standard deviation, in decades, may be in different units. Chance alone gives half a decade.
_DECADES = 1.5


def looks_unscaled(form: StandardForm, point: Point) -> Array:
    """Whether the start, the widths of the bounds or the slopes suggest units of very different sizes.

    It is only a reason to measure them, which the certificate does from the second derivatives too.
    """
    signs, domain = [point.x, point.gradient], form.prox.domain
    if isinstance(domain, Box):
        signs.append(form.prox.domain_part.put(0 * point.x, domain.upper - domain.lower))
    sizes = jnp.abs(jnp.stack(signs))
    is_known = (sizes > 0) & (sizes < limits.INFINITE)
    return jnp.any(jnp.std(jnp.log10(jnp.where(is_known, sizes, 1)), axis=1, where=is_known) > _DECADES)


def rescaling(form: StandardForm, found: Certificate, run: Run) -> Array:
    """Powers of two, which change no digit of x. They are all one unless the lengths call for new units."""
    lengths = jnp.clip(form.prox.pool(found.lengths), tiny(found.lengths), 1 / tiny(found.lengths))
    return jnp.where(is_spread(lengths, run.assessment), lengths / jnp.frexp(lengths)[0], 1)
