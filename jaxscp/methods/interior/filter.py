"""The filter line search of Wächter and Biegler (2006), section 2.3, with one more way to pass."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...numerics.trees import select

_CAPACITY = 24


class Filter(NamedTuple):
    """Pairs of a violation and a merit that no later iterate may match in both."""

    violations: Array
    merits: Array
    added: Array
    scale: Array  # the violation at the start, or one
    leeway: Array  # up to this violation, a fall of the Lagrangian is enough

    @classmethod
    def empty(cls, scale: Array) -> "Filter":
        blank = jnp.full(_CAPACITY, jnp.inf, scale.dtype)
        return cls(blank, blank, jnp.int32(0), scale, 0.1 * scale)

    def cleared(self, condition: Array) -> "Filter":
        return self._replace(violations=jnp.where(condition, jnp.inf, self.violations))

    def judged(
        self,
        before: tuple[Array, Array],
        after: tuple[Array, Array],
        promised: Array,
        length: Array,
        noise: tuple[Array, Array],
        weighed: tuple[Array, Array],
    ) -> tuple[Array, "Filter"]:
        """Whether to accept a trial, and the filter if so. `promised` is the merit's slope, and
        `weighed` the violations before and after, summed with the new multipliers."""
        (violation, merit), new_violation, new_merit = (
            before,
            jnp.maximum(after[0] - noise[0], 0),
            after[1] - noise[1],
        )
        is_about_merit = (length * jnp.maximum(-promised, 0) ** 2.3 > violation**1.1) & (
            violation <= 1e-4 * self.scale
        )
        descends = new_merit <= merit + 1e-4 * length * jnp.minimum(promised, 0)
        margins = (1 - 1e-5) * violation, merit - 1e-8 * violation
        improves = ((new_violation <= margins[0]) & (violation > noise[0])) | (new_merit <= margins[1])
        is_new = jnp.all((new_violation < self.violations) | (new_merit < self.merits))
        # No gain in one measure makes up for losing all sense of scale in the other.
        is_bounded = (new_violation <= 1e4 * self.scale) & (
            new_merit - merit <= 1e5 * jnp.maximum(jnp.abs(merit), 10)
        )
        accepted = jnp.where(is_about_merit, descends, improves) & is_new & is_bounded
        here = (jnp.arange(_CAPACITY) == self.added % _CAPACITY) & ~is_about_merit & (violation > noise[0])
        violations, merits = select(here, margins, self[:2])
        # Curved constraints make a good step look bad in both measures, and the Lagrangian sees through that.
        change, slope = after[1] - merit + weighed[1] - weighed[0], promised - weighed[0]
        is_excused = (slope < 0) & (change <= 0.1 * length * slope) & (new_violation <= self.leeway)
        return accepted | is_excused, Filter(
            violations,
            merits,
            self.added + jnp.any(here),
            self.scale,
            self.leeway * jnp.where(accepted, 1, 0.7),
        )
