"""The filter, and the tests that a trial must pass (section 2.3)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

_CAPACITY = 24
# γ_θ, γ_φ, γ_α, s_θ, s_φ and η_φ.
_GAMMA_THETA, _GAMMA_PHI, _GAMMA_ALPHA, _S_THETA, _S_PHI, _ETA = 1e-5, 1e-8, 0.05, 1.1, 2.3, 1e-8
# θ_min and θ_max, over the filter's scale.
_THETA_MIN, _THETA_MAX = 1e-4, 1e4
# No gain in θ makes up for a rise of φ by this factor.
_STEEPEST_RISE = 1e5
# The filter is emptied if it alone has shortened this many steps in a row, but only this many times (3.2).
_BLOCKED, _RESETS = 5, 5


class Reference(NamedTuple):
    """θ and φ where a line search starts, and the slope of φ."""

    theta: Array
    phi: Array
    slope: Array

    def descends(self, phi: Array, alpha: Array) -> tuple[Array, Array]:
        """The switching condition (19), and Armijo's (20)."""
        switches = alpha * jnp.maximum(-self.slope, 0) ** _S_PHI > self.theta**_S_THETA
        return switches, phi <= self.phi + _ETA * alpha * self.slope

    @property
    def corner(self) -> Array:
        """What a trial must better in one entry (18)."""
        return jnp.stack([(1 - _GAMMA_THETA) * self.theta, self.phi - _GAMMA_PHI * self.theta])


class Filter(NamedTuple):
    corners: Array  # pairs of θ and φ that no later iterate may pass in both
    added: Array
    scale: Array  # θ at the start, or one
    blocked: Array
    resets: Array

    @classmethod
    def empty(cls, theta: Array) -> "Filter":
        corners = jnp.full((2, _CAPACITY), jnp.inf, theta.dtype)
        count = jnp.int32(0)
        return cls(corners, count, jnp.maximum(theta, 1), count, count)

    def cleared(self, condition: Any) -> "Filter":
        return self._replace(corners=jnp.where(condition, jnp.inf, self.corners))

    def augmented(self, condition: Any, reference: Reference) -> "Filter":
        """(22). The oldest corner makes way."""
        here = (jnp.arange(_CAPACITY) == self.added % _CAPACITY) & condition
        corners = jnp.where(here, reference.corner[:, None], self.corners)
        return self._replace(corners=corners, added=self.added + condition)

    def is_within_reach(self, theta: Array) -> Array:
        return theta <= _THETA_MAX * self.scale

    def admits(self, theta: Array, phi: Array) -> Array:
        is_new = jnp.all((theta <= self.corners[0]) | (phi <= self.corners[1]))
        return is_new & self.is_within_reach(theta)

    def is_sufficient(self, reference: Reference, theta: Array, phi: Array, alpha: Array) -> Array:
        """Step A-5.4."""
        switches, descends = reference.descends(phi, alpha)
        corner = reference.corner
        improves = (theta < corner[0]) | (phi <= corner[1])
        improves &= phi - reference.phi <= _STEEPEST_RISE * jnp.maximum(jnp.abs(reference.phi), 10)
        return jnp.where(switches & (reference.theta <= _THETA_MIN * self.scale), descends, improves)

    def alpha_min(self, reference: Reference) -> Array:
        """(23)."""
        theta = reference.theta
        fall = jnp.maximum(-reference.slope, 0)
        by_switching = jnp.where(theta <= _THETA_MIN * self.scale, theta**_S_THETA / fall**_S_PHI, 1)
        return _GAMMA_ALPHA * jnp.fmin(_GAMMA_THETA, jnp.fmin(_GAMMA_PHI * theta / fall, by_switching))

    def after_step(self, was_blocked: Array) -> "Filter":
        """`was_blocked` says that only the filter refused the last trial before the step."""
        blocked = (self.blocked + 1) * was_blocked
        resets = (blocked >= _BLOCKED) & (self.resets < _RESETS)
        return self.cleared(resets)._replace(blocked=blocked * ~resets, resets=self.resets + resets)
