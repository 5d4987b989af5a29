"""The model for noisy values: offsets and factors under ridges, and a Huber loss."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ...form import Point, StandardForm
from ...form.optimality import Assessment
from ...methods import Curvatures, Method
from ...methods.base import Step
from ...numerics.arrays import positive_or
from .alternating import Factors, balanced
from .samples import Samples

# In units of the noise. At this knee Huber's loss is 96% as efficient as squares on normal noise.
_KNEE = 1.5
# A step has this many sweeps over both factors, each with this many steps of conjugate gradients.
_SWEEPS = 4
_CG_STEPS = 2
# Over the noise: a component with a smaller norm predicts nothing.
_FAINT = 0.1


def huber(residuals: Array) -> Array:
    clipped = jnp.clip(residuals, -_KNEE, _KNEE)
    return clipped * (residuals - clipped / 2)


def huber_weights(residuals: Array) -> Array:
    """Of the squares that touch the loss from above."""
    return _KNEE / jnp.maximum(jnp.abs(residuals), _KNEE)


class Ratings(eqx.Module):
    """The first component of each factor holds the offsets."""

    samples: Samples
    values: Array  # less their centre, in units of the noise
    is_fitted: Array  # the others are held out
    ridge: Array
    offset_ridges: Array  # of the rows and of the columns

    def residuals(self, factors: Factors) -> Array:
        left, right = factors
        return self.samples.entries(left.at[0].set(0), right) + self._offsets(factors) - self.values

    def _offsets(self, factors: Factors) -> Array:
        return factors[0][0][self.samples.rows] + factors[1][0][self.samples.cols]

    def _ridges(self, side: int, width: int) -> Array:
        return jnp.full((width, 1), self.ridge).at[0].set(self.offset_ridges[side])

    def rescaled(self, factors: Factors, power: int) -> Factors:
        """A solve sees the factors over their standard errors, so that its tolerance is a share of those."""
        sides = (self.samples, self.samples.transposed)
        ones = jnp.ones_like(self.values)
        left, right = (
            own * (1 + each.row_sums(ones)) ** (power / 2) for own, each in zip(factors, sides, strict=True)
        )
        return left, right

    def objective(self, factors: Factors) -> Array:
        ridges = sum(jnp.sum(self._ridges(side, len(own)) * own**2) for side, own in enumerate(factors))
        return jnp.sum(jnp.where(self.is_fitted, huber(self.residuals(factors)), 0)) + ridges / 2

    def sweeps(self, factors: Factors, least: float = 0.0) -> Factors:
        """Rounds of improving each side in turn; then a rebalance, which drops components below `least`."""

        def sweep(_: Any, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            left, right, residuals = carry
            left, residuals = self._improved(0, left, right, residuals)
            right, residuals = self._improved(1, right, left, residuals)
            return left, right, residuals

        left, right, _ = jax.lax.fori_loop(0, _SWEEPS, sweep, (*factors, self.residuals(factors)))
        rest = balanced((left[1:], right[1:]), least)
        return left.at[1:].set(rest[0]), right.at[1:].set(rest[1])

    def _improved(self, side: int, own: Array, other: Array, residuals: Array) -> tuple[Array, Array]:
        """Conjugate gradients on each row's own reweighted ridge regression, all rows at once."""
        samples = self.samples.transposed if side else self.samples
        other = other.at[0].set(1)
        ridges = self._ridges(side, len(own))
        weights = jnp.where(self.is_fitted, huber_weights(residuals), 0)
        diagonal = ridges + jnp.mean(other**2, axis=1, keepdims=True) * samples.row_sums(weights)

        def step(_: Any, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            own, residuals, search, previous = carry
            gradient = samples.against(weights * residuals, other) + ridges * own
            size = jnp.sum(gradient**2 / diagonal, axis=0)
            search = size / positive_or(previous, jnp.inf) * search - gradient / diagonal
            change = samples.entries(search, other)
            curvature = samples.row_sums(weights * change**2) + jnp.sum(ridges * search**2, axis=0)
            lengths = size / positive_or(curvature, jnp.inf)
            return own + lengths * search, residuals + lengths[samples.rows] * change, search, size

        return jax.lax.fori_loop(0, _CG_STEPS, step, (own, residuals, 0 * own, 0 * own[0]))[:2]


class Reweighted(Method):
    """Alternating reweighted least squares, judged like any method by the optimality residual."""

    ratings: Ratings

    name: ClassVar[str] = "reweighted"
    default_max_steps: ClassVar[int] = 2000
    is_first_order: ClassVar[bool] = True

    def init(self, form: StandardForm, point: Point, assessment: Assessment, known: Curvatures) -> None:
        return None

    def step(self, form: StandardForm, point: Point, assessment: Assessment, state: None) -> Step:
        factors = self.ratings.sweeps(self.ratings.rescaled(form.layout.unflatten(point.x), -1), _FAINT)
        x = form.layout.flatten(self.ratings.rescaled(factors, 1))
        trial = form.evaluate(x, point.y, point.kink_side, near=point)
        return Step(trial, trial.is_finite, None, jnp.ones_like(self.ratings.ridge), ~trial.is_finite)
