"""The units of the variables: when a solve needs other ones, and which."""

import jax.numpy as jnp
from jax import Array

from ..domains import Box
from ..form import Point, StandardForm
from ..form.certificate import EntryCheck, is_spread
from ..numerics import limits
from ..numerics.arrays import tiny
from .loop import Run

# Sizes with this standard deviation, in decades, may be in different units. Chance alone gives half a decade.
_DECADES = 1.5


def looks_unscaled(form: StandardForm, point: Point) -> Array:
    """Whether the start or the widths of the bounds, or else the slopes, suggest very different units.

    Slopes come last, since a small regulariser makes them differ in any units.
    It is only a reason to measure them, which the certificate does from the second derivatives too.
    """
    signs = [point.gradient, point.x]
    domain = form.prox.domain
    if isinstance(domain, Box):
        signs.append(form.prox.domain_part.put(0 * point.x, domain.upper - domain.lower))
    sizes = jnp.abs(jnp.stack(signs))
    is_known = (sizes > 0) & (sizes < limits.INFINITE)
    is_wide = jnp.std(jnp.log10(jnp.where(is_known, sizes, 1)), axis=1, where=is_known) > _DECADES
    return jnp.where(jnp.any(is_known[1:]), jnp.any(is_wide[1:]), is_wide[0])


def rescaling(form: StandardForm, found: EntryCheck, run: Run) -> Array:
    """New units, as powers of two, which change no digit of x. They are one unless the lengths are spread."""
    lengths = jnp.clip(form.prox.pool(found.lengths), tiny(found.lengths), 1 / tiny(found.lengths))
    return jnp.where(is_spread(lengths, run.assessment), lengths / jnp.frexp(lengths)[0], 1)
