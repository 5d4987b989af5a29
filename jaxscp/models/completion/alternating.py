"""Matrix completion's default method: the multiplier method, one factor at a time."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ...form import Point, StandardForm
from ...form.optimality import Assessment
from ...methods import Curvatures, Method
from ...methods.base import Step
from ...numerics import tolerances
from ...numerics.arrays import positive_or
from ...numerics.trees import cast
from ...terms import SCAD
from .samples import Samples

Factors = tuple[Array, Array]

# The paper's loss ϑ₁ − ϑ₂ for a = 4 and ρ = 0.1: slope 1 up to a residual of 4, and none beyond 16.
_KNEE = 4.0
# A step has this many sweeps, so that testing for optimality is a small part of it.
_SWEEPS = 5


def robust_loss() -> Any:
    return SCAD(_KNEE, a=4.0) / _KNEE


class Observations(eqx.Module):
    samples: Samples
    values: Array
    weight: Array  # λ

    def residuals(self, factors: Factors) -> Array:
        return self.samples.entries(*factors) - self.values

    def sweeps(
        self, factors: Factors, y: Array, penalty: Array, is_convex: Any = False
    ) -> tuple[Factors, Array]:
        """A few rounds of updating the outliers, each factor and the multipliers; then a rebalance.

        With `is_convex` the loss is the ℓ1 norm.
        """

        def sweep(_: Any, carry: tuple[Factors, Array, Array]) -> tuple[Factors, Array, Array]:
            (left, right), y, residuals = carry
            y = jnp.clip(y + penalty * residuals, -1, 1)
            concave_slope = jnp.sign(residuals) * jnp.clip(
                (jnp.abs(residuals) - _KNEE) / (3 * _KNEE), 0, jnp.where(is_convex, 0, 1)
            )
            left, change = self._improved(self.samples, left, right, y - concave_slope, penalty)
            right, more = self._improved(
                self.samples.transposed, right, left, y - concave_slope + penalty * change, penalty
            )
            return (left, right), y + penalty * (change + more), residuals + change + more

        factors, y, _ = jax.lax.fori_loop(0, _SWEEPS, sweep, (factors, y, self.residuals(factors)))
        # No multipliers of size at most one can hold a weaker component up against the penalty.
        return balanced(factors, self.weight**2 / y.size), y

    def _improved(
        self, samples: Samples, own: Array, other: Array, slopes: Array, penalty: Array
    ) -> tuple[Array, Array]:
        """One scaled gradient step, of the best length for each row, and the change in the entries.

        With each norm bounded by a quadratic that touches it, the rows' problems are independent.
        """
        ridge = self.weight / positive_or(jnp.linalg.norm(own, axis=1, keepdims=True), 1)
        gradient = samples.against(slopes, other) + ridge * own
        ones = jnp.ones_like(slopes)
        spread = jnp.sum(other**2 * samples.transposed.row_sums(ones), axis=1, keepdims=True) / ones.size
        direction = -gradient / positive_or(penalty * spread * samples.row_sums(ones) + ridge, 1)
        # The change is small beside the entries, so single precision costs those no digit that matters.
        change = samples.entries(*cast((direction, other), jnp.float32)).astype(slopes.dtype)
        curvature = penalty * samples.row_sums(change**2) + jnp.sum(ridge * direction**2, axis=0)
        lengths = -jnp.sum(gradient * direction, axis=0) / positive_or(curvature, 1)
        return own + lengths * direction, lengths[samples.rows] * change


def balanced(factors: Factors, least: Any = 0.0) -> Factors:
    """The factors of the same product with the least penalty: its SVD, split evenly, largest first.

    The loss is blind to this choice, so gradient steps alone would take very long to make it.
    """
    (left, left_core), (right, right_core) = (jnp.linalg.qr(factor.T) for factor in factors)
    u, s, vh = jnp.linalg.svd(left_core @ right_core.T)
    roots = jnp.sqrt(jnp.where(s > jnp.maximum(least, tolerances.dead_component(s) * s[0]), s, 0))[:, None]
    return roots * (left @ u).T, roots * (vh @ right.T)


class Alternating(Method):
    """Its iterates are judged, like any method's, by the optimality residual of model (2)."""

    observations: Observations

    name: ClassVar[str] = "alternating"
    default_max_steps: ClassVar[int] = 2000
    is_first_order: ClassVar[bool] = True

    def init(self, form: StandardForm, point: Point, assessment: Assessment, known: Curvatures) -> Array:
        return positive_or(known.penalty, 1)

    def step(self, form: StandardForm, point: Point, assessment: Assessment, state: Array) -> Step:
        factors, y = self.observations.sweeps(form.layout.unflatten(point.x), point.y, state)
        trial = form.evaluate(form.layout.flatten(factors), y, point.kink_side, near=point)
        # The penalty follows 1 / (the median residual): it stays mild on noisy data and grows on exact.
        close = jnp.mean(state * jnp.abs(trial.rows) < 0.25)
        penalty = state * jnp.where(close > 0.5, 2, jnp.where(close < 0.2, 0.5, 1))
        penalty = jnp.clip(penalty, 1, 1 / assessment.tol)
        return Step(trial, trial.is_finite, penalty, jnp.zeros_like(state), ~trial.is_finite)

    def curvatures(self, state: Array, known: Curvatures) -> Curvatures:
        return known._replace(penalty=state)
