"""Whether solves with a tilted cost move x as the derivative says."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..engine.loop import Run, Settings, conclude, warm_start
from ..engine.stages import run_methods
from ..form import StandardForm
from ..methods import Algorithm
from ..numerics.arrays import inner, largest, positive_or
from ..runtime.turns import taking_turns
from ..status import Status

# The tilt's share of the cost's slope is this many tolerances, so that the solve's error does not hide it.
_LEAST_TILT = 30
# If more, it is this share of the tolerance's root, which balances that error against the curvature's.
_ROOT_TILT = 0.1
# A move may be off by this share of the predicted one, and by this many tolerances of x.
_NONLINEARITY = 0.2
_NOISE = 3
# From the solution, a solve that needs more steps has moved far.
_STEPS = 300


class _Tilted(eqx.Module):
    smooth: Callable[[Array, Any], Array]
    tilt: Array

    def __call__(self, x: Array, remainders: Any) -> Array:
        return self.smooth(x, remainders) - inner(self.tilt, x)


def follows_tilts(
    form: StandardForm, methods: tuple[Algorithm, ...], run: Run, rhs: Array, move: Array, is_wanted: Array
) -> Array:
    """Whether x moves as predicted when the cost is tilted by a multiple of `rhs`, in both directions.

    `move` is the derivative's answer to `rhs`, and both are in the units of `run`.
    """
    units = 1 if form.units is None else form.units
    tol = run.assessment.tol
    share = jnp.maximum(_LEAST_TILT * tol, _ROOT_TILT * jnp.sqrt(tol))
    # Near a free minimiser the slope has faded, and a share of it would move x by less than its error.
    slopes = run.assessment.slope, jnp.maximum(run.assessment.slope, run.scales.gradient)
    least, most = (slope / positive_or(largest(rhs), 1) for slope in slopes)
    tilt = share * jnp.clip(run.assessment.length / largest(move), least, most)
    x = run.point.x * units
    plain = form.in_units(None).with_functions(recovery=None, as_written=None)
    warm = warm_start(run, *conclude(form, run), form.units)
    predicted = tilt * move
    noise = _NOISE * tol * run.assessment.length
    allowed = _NONLINEARITY * (jnp.abs(predicted) + _NONLINEARITY**2 * largest(predicted)) + noise

    def one_side(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        side = carry[0]
        tilted = plain.with_functions(smooth=_Tilted(plain.user.smooth, side * tilt * rhs / units))
        end, own_units = run_methods(tilted, methods, x, warm, True, Settings(tol, jnp.int32(_STEPS)))
        reached = end.point.x * (1 if own_units is None else own_units)
        errors = jnp.abs((reached - x) / units - side * predicted)
        return side + 2, (end.status == Status.CONVERGED) & jnp.all(errors <= allowed)

    first = -jnp.ones_like(tol), is_wanted
    return taking_turns(
        lambda: jax.lax.while_loop(lambda carry: carry[1] & (carry[0] < 2), one_side, first)[1]
    )
