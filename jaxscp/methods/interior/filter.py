"""The filter, and the tests that a trial must pass (section 2.3)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

# The filter has a fixed size, and its oldest entry makes way for a new one.
_CAPACITY = 24
# γ_θ and γ_φ of (18): the least gains in θ and in φ, over θ, that count as progress.
_GAMMA_THETA = 1e-5
_GAMMA_PHI = 1e-8
# γ_α of (23), the safety factor of the least step length.
_GAMMA_ALPHA = 0.05
# s_θ and s_φ, the exponents of the switching condition (19).
_S_THETA = 1.1
_S_PHI = 2.3
# η_φ of Armijo's condition (20).
_ETA = 1e-8
# θ_min, below which Armijo's condition applies, and θ_max of (21). Both are over the filter's scale.
_THETA_MIN = 1e-4
_THETA_MAX = 1e4
# No gain in θ makes up for a rise of φ by this factor.
_STEEPEST_RISE = 1e5
# The filter is emptied if it alone has shortened this many steps in a row (section 3.2).
_BLOCKED = 5
# It is emptied at most this many times.
_RESETS = 5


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
        """The θ and φ of which a trial must better one (18)."""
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
        """The filter with the reference's corner added (22), if `condition` holds."""
        here = (jnp.arange(_CAPACITY) == self.added % _CAPACITY) & condition
        corners = jnp.where(here, reference.corner[:, None], self.corners)
        return self._replace(corners=corners, added=self.added + condition)

    def is_within_reach(self, theta: Array) -> Array:
        return theta <= _THETA_MAX * self.scale

    def admits(self, theta: Array, phi: Array) -> Array:
        is_new = jnp.all((theta <= self.corners[0]) | (phi <= self.corners[1]))
        return is_new & self.is_within_reach(theta)

    def is_sufficient(self, reference: Reference, theta: Array, phi: Array, alpha: Array) -> Array:
        """Whether a trial decreases θ or φ enough (step A-5.4)."""
        switches, descends = reference.descends(phi, alpha)
        corner = reference.corner
        improves = (theta < corner[0]) | (phi <= corner[1])
        improves &= phi - reference.phi <= _STEEPEST_RISE * jnp.maximum(jnp.abs(reference.phi), 10)
        return jnp.where(switches & (reference.theta <= _THETA_MIN * self.scale), descends, improves)

    def alpha_min(self, reference: Reference) -> Array:
        """The step length (23) below which the line search gives up."""
        theta = reference.theta
        fall = jnp.maximum(-reference.slope, 0)
        by_switching = jnp.where(theta <= _THETA_MIN * self.scale, theta**_S_THETA / fall**_S_PHI, 1)
        return _GAMMA_ALPHA * jnp.fmin(_GAMMA_THETA, jnp.fmin(_GAMMA_PHI * theta / fall, by_switching))

    def after_step(self, was_blocked: Array) -> "Filter":
        """`was_blocked` says that only the filter refused the last trial before the step."""
        blocked = (self.blocked + 1) * was_blocked
        resets = (blocked >= _BLOCKED) & (self.resets < _RESETS)
        return self.cleared(resets)._replace(blocked=blocked * ~resets, resets=self.resets + resets)
