"""Leaving a kink that is stationary only for an unlucky choice of subgradient."""

import jax
import jax.numpy as jnp
from jax import Array

from ..form import Point, StandardForm
from ..form.optimality import Assessment
from ..numerics.arrays import epsilon, largest, norm
from ..numerics.probes import probe_like


def steepest_lean(form: StandardForm, point: Point, assessment: Assessment) -> Point:
    """`point`, with the subtracted terms differentiated from the side that most breaks stationarity.

    Every subgradient of a subtracted term must balance at a local minimiser, so one that does not
    gives a way down. Finding the worst is combinatorial; these candidates are exact for ℓ1 − ℓ2.
    """
    x, step = point.x, assessment.step

    def gradient(lean: Array) -> Array:
        return jax.grad(form.functions(x, lean)[0])(x)

    def mismatch(pull: Array) -> Array:
        return pull + form.prox.subgradient(x, -step * pull, step)

    # Opposite leans cancel in the mean, leaving the pull of everything but the kink.
    generic = probe_like(x)
    pull = jnp.mean(jax.lax.map(gradient, jnp.stack([generic, -generic])), axis=0) + point.reaction
    downhill = jnp.where(pull == 0, jnp.sign(generic), -jnp.sign(pull))
    # How much more pull each entry would need before P lets it move.
    push = 8 * (assessment.slope + largest(pull))
    resistance = jnp.abs(form.prox.subgradient(x, step * push * downhill, step)) - jnp.abs(pull)
    at_kink = jnp.abs(x) <= epsilon(x) * largest(x)
    easiest = jnp.arange(x.size) == jnp.argmin(jnp.where(at_kink, resistance, jnp.inf))
    gains = jnp.array([1.1, 1.5, 3.0, 10.0, 1e3], x.dtype)
    released = -jax.lax.map(lambda gain: mismatch(gain * pull), gains)
    leans = jnp.concatenate([jnp.stack([point.lean, easiest * downhill, -pull, -point.lean]), released])
    # A lean along a kink would leave it a kink.
    leans += 0.05 * jax.vmap(largest)(leans)[:, None] * generic * (jnp.arange(len(leans)) > 1)[:, None]

    def judged(lean: Array) -> tuple[Array, Array]:
        slope = gradient(lean)
        return slope, norm(mismatch(slope + point.reaction))

    gradients, sizes = jax.lax.map(judged, leans)
    best = jnp.argmax(jnp.nan_to_num(sizes))
    return point._replace(lean=leans[best], gradient=gradients[best])
