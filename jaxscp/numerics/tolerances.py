"""Every tolerance and safeguard that depends on the precision, with its reason.

Each is a function of an array of the solve's dtype, or of its machine precision eps, and gives factor ×
eps^power. A remark that begins "over" names the size that the tolerance is relative to.
"""

from collections.abc import Callable
from typing import Any

from .arrays import epsilon


def _of_eps(factor: float, power: float = 1) -> Callable[[Any], float]:
    return lambda like: factor * (like if isinstance(like, float) else epsilon(like)) ** power


_eps = _of_eps(1)


def is_double(like: Any) -> bool:
    return _eps(like) < 1e-10


def default_tolerance(like: Any, has_hinges: bool) -> float:
    if has_hinges:
        # The smoothed hinge's curvature is ε^(q − 2), and it multiplies every rounding error.
        return 1e-5 if is_double(like) else 3e-3
    return 1e-8 if is_double(like) else 1e-4


# Rounding errors, by how much arithmetic lies behind a number.
last_place = _of_eps(2)  # one operation
sum_rounding = _of_eps(4)  # a sum or a product of vectors
value_rounding = _of_eps(8)  # a value of the user's function
gradient_rounding = _of_eps(16)  # a gradient, a constraint, or a matrix's spectrum
solve_rounding = _of_eps(32)  # the result of a linear solve
beyond_rounding = _of_eps(64)  # a change that is surely real
prox_rounding = _of_eps(1, 0.8)  # a prox taken with a long step, over the size of x

# Telling two things apart.
distinct = _of_eps(1, 0.5)  # two gradients, or a matrix and its transpose, differ by more than rounding
cancelling_move = _of_eps(8, 0.5)  # over x: across a shorter move, the objective's values cancel
real_violation = _of_eps(1, 0.4)  # a smaller violation is no evidence of infeasibility
farkas = _of_eps(1, 0.25)  # the share of a violation that a move may repair, for it to prove infeasibility
farkas_certificate = _of_eps(1, 0.45)  # how nearly the rows' slopes must then cancel, in each variable
runaway = _of_eps(1, -1.25)  # over the start: an x this large has lost every digit of it
dead_component = _of_eps(1, 0.75)  # over the largest singular value

same_function = _of_eps(1, 0.5)  # over the largest value: how far rounding may part a function from its trace
tie_break = _of_eps(1, 0.8)  # over a bound on a kink: the slack that settles a tie with another

# Steps and models.
steepest_fold = _of_eps(1, -0.4)  # over the rise of a function of a kink: the weight of its term
least_curvature = _of_eps(1, 0.5)  # over slope / length: below it, a model's prox rounds x away
least_damping = _of_eps(1e-2)  # over the gradient's unit: keeps Newton's matrix from being exactly singular
hopeless_curvature = _of_eps(1, -2)  # over the least: no step is left at this curvature
largest_penalty = _of_eps(1, -0.45)  # over the curvature: more amplifies rounding past `tol`
largest_first_penalty = _of_eps(0.1, -0.25)  # on a model's exact parts, which leaves room to raise it
largest_inner_penalty = _of_eps(0.1, -0.5)  # at this, the model's matrix keeps half its digits
stagnant_gradient = _of_eps(10, 0.5)  # a model's gradient that stops falling below this is rounding error
least_proximal_weight = _of_eps(1, 0.75)  # keeps iLPA's dual Hessian positive definite
repair_depth = _of_eps(10, 0.5)  # how far inside the constraints a repaired start must lie to stay there
subgradient_step = _of_eps(1, 0.25)  # a prox step short enough to give a subgradient at x itself

# Saddles.
negative_curvature = _of_eps(1, 0.37)  # over the largest: any weaker may be the solution's own error
saddle_push = _of_eps(0.5, 0.13)  # over x: the slope after it must be well above the tolerance

# Fits.
undetermined = _of_eps(1, 2 / 3)  # a singular value of a Jacobian with unit columns that is only rounding
short_series = _of_eps(1, 0.2)  # below this, five terms of a power series are exact

# The interior method, in the units of its equilibration.
least_mu = _of_eps(1e-2)  # products of slacks and multipliers seldom need to be less
degenerate_mu = _of_eps(1e-10)  # they are never driven below this
near_path = _of_eps(1, 0.38)  # a barrier problem need not be solved further, however small mu is
face_mu = _of_eps(1, 0.62)  # below this, the active pairs can usually be told from the others
first_proximal = _of_eps(1, 0.38)  # the proximal weight at the start of a convex quadratic problem
least_shift = _of_eps(1, 0.82)  # keeps dependent rows from making a zero pivot
flat_shift = _of_eps(1, 0.575)  # where variables have no curvature, smaller pivots lose too many digits
row_shift = _of_eps(1, 0.7)  # over a row's Schur complement: less would round its variables' curvatures away
variable_shift = _of_eps(1, 0.45)  # over the typical curvature, which may have either sign
retry_shift = _of_eps(1, 0.17)  # over the rows' shift: a derivative's second try, if J is ill-conditioned
newton_solve = _of_eps(1, 0.6)  # over its right side: the residual at which a Newton step is exact enough
least_error = _of_eps(1, 0.75)  # an optimality error that says no more about progress
least_excuse = _of_eps(1, 0.3)  # the share of a curvature's excuse that is left beside small multipliers
near_start = _of_eps(1, -0.25)  # within this, a relative violation is as telling as an absolute one
pinned = _of_eps(1, 0.5)  # how much a variable that an equality fixes counts in the scale of a row
closed_gap = _of_eps(1, 0.6)  # a gap this small cannot be seen to fall any further
horizon = _of_eps(1, -0.5)  # a variable that has grown to this may be running along a ray
far_out = _of_eps(1, -0.75)  # a variable this large leaves its rows few digits
scaled_rounding = _of_eps(1, 0.7)  # a dual error that a path in float64 can always reach
vanished_tau = _of_eps(1, -0.55)  # over the first mu: at this κ / τ the embedding has found a ray
restored_mu = _of_eps(1, 0.8)  # at this mu the restoration phase has found its least violation
nearly_restored_mu = _of_eps(1, 0.5)  # and at this one, if its line search fails
dependent_rows = _of_eps(1, 0.5)  # δ̄_c of Wächter and Biegler, for a Jacobian without full rank
condensed_shift = _of_eps(1, 0.65)  # a dense row's weight is at most one over this
condensed_softening = _of_eps(1, 0.25)  # and a dense equality's, whose Schur complement carries the rest
hopeless_damping = _of_eps(1, -1.25)  # no step is left at this damping

# The derivative's linear solve.
factored_derivative = _of_eps(1, 0.36)  # the residual at which shifted factors have answered it
central_step = _of_eps(1, 0.3)  # over the slacks: the last of Newton's steps to the central path
loosest_derivative = _of_eps(1, 0.44)  # its residual, however loose the solve was
largest_equilibration = _of_eps(1, -0.375)  # a row that would need more scaling is rounding error

# Derivatives by differences.
difference_step = _of_eps(1, 1 / 3)  # over x: balances the errors of truncation and of rounding
differenced = _of_eps(1, 0.385)  # the default tolerance, which must lie well above the gradient's error

# Sparse recovery.
column_tie = _of_eps(1, 0.6)  # correlations this close are equal, and such columns dependent
level_drift = _of_eps(1, 0.4)  # an updated inverse that misses the level by more is not trusted
vanishing_level = _of_eps(1, 1.5)  # over ‖b‖²: the active set cannot reach delta
rounded_step = _of_eps(32)  # over the distance from the point whose products are exact
least_level = _of_eps(1, 0.7)  # over the first: the working set cannot reach the bound
smallest_radius = _of_eps(3, 0.4)  # over ‖b‖: at a smaller residual the loss's gradient is mostly rounding
quadratic_loss = _of_eps(1, 0.5)  # below this the Lorentzian loss is quadratic, to rounding

# Admission control: keeps rounding from leaving a link just under its target.
target_margin = _of_eps(1, 0.7)
