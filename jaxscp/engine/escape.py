"""Leaving a kink that is stationary only for an unlucky choice of subgradient."""

import jax
import jax.numpy as jnp
from jax import Array

from ..form import Point, StandardForm
from ..form.optimality import Assessment
from ..numerics.arrays import epsilon, largest, norm
from ..numerics.probes import probe_like


def steepest_side(form: StandardForm, point: Point, assessment: Assessment) -> Point:
    """`point`, with the subtracted terms differentiated from the side that most breaks stationarity.

    Every subgradient of a subtracted term must balance at a local minimiser, so one that does not
    gives a way down. Finding the worst is combinatorial; these candidates are exact for ℓ1 − ℓ2.
    """
    x = point.x
    step = assessment.step

    def gradient(kink_side: Array) -> Array:
        return jax.grad(form.functions(x, kink_side)[0])(x)

    def mismatch(grad_lag: Array) -> Array:
        return grad_lag + form.prox.subgradient(x, -step * grad_lag, step)

    # Opposite sides cancel in the mean, leaving the gradient of everything but the kink.
    generic = probe_like(x)
    grad_lag = jnp.mean(jax.lax.map(gradient, jnp.stack([generic, -generic])), axis=0) + point.jac_t_y
    downhill = jnp.where(grad_lag == 0, jnp.sign(generic), -jnp.sign(grad_lag))
    # How much steeper a slope each entry would need before P lets it move.
    push = 8 * (assessment.slope + largest(grad_lag))
    resistance = jnp.abs(form.prox.subgradient(x, step * push * downhill, step)) - jnp.abs(grad_lag)
    at_kink = jnp.abs(x) <= epsilon(x) * largest(x)
    easiest = jnp.arange(x.size) == jnp.argmin(jnp.where(at_kink, resistance, jnp.inf))
    gains = jnp.array([1.1, 1.5, 3.0, 10.0, 1e3], x.dtype)
    released = -jax.lax.map(lambda gain: mismatch(gain * grad_lag), gains)
    sides = jnp.concatenate(
        [jnp.stack([point.kink_side, easiest * downhill, -grad_lag, -point.kink_side]), released]
    )
    # A direction along a kink would pick neither of its sides.
    sides += 0.05 * jax.vmap(largest)(sides)[:, None] * generic * (jnp.arange(len(sides)) > 1)[:, None]

    def judged(kink_side: Array) -> tuple[Array, Array]:
        slope = gradient(kink_side)
        return slope, norm(mismatch(slope + point.jac_t_y))

    gradients, sizes = jax.lax.map(judged, sides)
    best = jnp.argmax(jnp.nan_to_num(sizes))
    return point._replace(kink_side=sides[best], gradient=gradients[best])
