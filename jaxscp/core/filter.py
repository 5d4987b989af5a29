"""The filter line search of Wächter and Biegler (2006), sections 2.3 and 3.2, and their rule for mu."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..numerics import tolerances
from ..numerics.arrays import epsilon
from .lean import clip, maximum, minimum, where
from .measures import Measures
from .state import Marks

# The filter has a fixed size, and its oldest entry makes way for a new one.
SIZE = 16
# γ_θ and γ_φ of (18), η_φ of (20), s_θ and s_φ of (19), and γ_α of (23).
_GAMMA_THETA = 1e-5
_GAMMA_PHI = 1e-8
_ETA = 1e-8
_S_THETA = 1.1
_S_PHI = 2.3
_GAMMA_ALPHA = 0.05
# θ_min and θ_max, over θ at the start or one.
_THETA_MIN = 1e-4
_THETA_MAX = 1e4
# No gain in θ makes up for a rise of φ by this factor.
_STEEPEST_RISE = 1e5
# The filter is emptied if it alone blocks a step that has been shortened this often, at most so many times.
_BLOCKED = 4.0
_RESETS = 5.0
# The same is done for a whole step after this many refusals in a row of shortened steps, which would creep
# along curved rows. It is the watchdog of Chamberlain and others (1982), without its way back.
_CREEPING = 10.0
# κ_ε: a barrier problem counts as solved once its error is this many times mu.
_KAPPA_EPSILON = 10.0
# κ_μ of (7), and the steepest fall of mu that shifted factors can follow.
_KAPPA_MU = 0.2
_STEEPEST_FALL = 1e-3


class Judgement(NamedTuple):
    passes: Array
    is_f_type: Array  # it passes for the objective's sake, and so adds nothing to the filter
    resets: Array
    is_too_short: Array  # half this step would be under α_min of (23)


def judged(corners: Array, k: Marks, at: Measures) -> Judgement:
    """Step A-5.4, for a trial with the measures `at`."""
    # Rounding error is not held against a trial. But it must not pass one that keeps a real violation.
    theta = maximum(at.theta - at.theta_noise, 0)
    was_feasible = k.theta - at.theta_noise <= tolerances.real_violation(theta)
    phi = at.cost - k.mu * at.logs - where(was_feasible, at.phi_noise, 0)
    fall = maximum(-k.slope, 0)
    switching = jnp.exp(_S_THETA * jnp.log(k.theta) - _S_PHI * jnp.log(fall))
    switches = k.alpha > switching
    is_small = k.theta <= _THETA_MIN * k.theta_0
    descends = phi <= k.phi + _ETA * k.alpha * k.slope
    improves = (theta < (1 - _GAMMA_THETA) * k.theta) | (phi <= k.phi - _GAMMA_PHI * k.theta)
    improves &= phi - k.phi <= _STEEPEST_RISE * maximum(abs(k.phi), 10)
    is_sufficient = where(switches & is_small, descends, improves) & (theta <= _THETA_MAX * k.theta_0)
    thetas, phis = jnp.unstack(corners)
    is_new = jnp.all((theta <= thetas) | (phi <= phis))
    is_trusted = (k.refusals >= _CREEPING) & (k.trials == 0.0) & is_small & (theta <= k.theta_0)
    resets = is_sufficient & ~is_new & (k.trials >= _BLOCKED) & (k.resets < _RESETS)
    resets |= is_trusted & (k.resets < 3 * _RESETS)
    shortest = minimum(_GAMMA_THETA, _GAMMA_PHI * k.theta / fall, where(is_small, switching, 1))
    is_too_short = k.alpha < 2 * _GAMMA_ALPHA * where(fall > 0.0, shortest, _GAMMA_THETA)
    return Judgement((is_sufficient & is_new) | resets, switches & descends, resets, is_too_short)


def updated(corners: Array, k: Marks, is_added: Array, is_emptied: Array) -> Array:
    """The filter, with the corner (22) of the point that was left."""
    corner = jnp.stack([(1 - _GAMMA_THETA) * k.theta, k.phi - _GAMMA_PHI * k.theta])
    longer = jnp.concatenate([corner[:, None], corners[:, :-1]], axis=1)
    return where(is_emptied, np.inf, where(is_added, longer, corners))


def lowered_mu(k: Marks, at: Measures, length: Array) -> Array:
    """Step A-3. mu falls once its barrier problem is nearly solved, and may do so twice."""
    mu = k.mu
    error = maximum(at.dual, at.primal)
    # Section 3.9: after a step within rounding, no better solution of this barrier problem is to be had.
    is_solved = (k.step_norm < 10 * epsilon(mu) * length) & (k.stalls > 0.0)
    # The error may be down to rounding while a degenerate pair, with √mu on both sides, still needs less.
    floor = where((k.delta_w > 0.0) & (k.stalls == 0.0), 0, np.asarray(tolerances.near_path(mu), mu.dtype))
    for is_second in (False, True):
        root = jnp.sqrt(mu)
        allowed = _KAPPA_EPSILON * mu
        is_near = (error <= maximum(allowed, minimum(root, floor))) & (at.product <= mu + allowed)
        lower = maximum(mu * clip(root, _STEEPEST_FALL, _KAPPA_MU), tolerances.degenerate_mu(mu))
        mu = where(is_near if is_second else is_near | is_solved, lower, mu)
    return mu
