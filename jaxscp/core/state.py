"""What the pass is given, and what it keeps. All of it is numbers.

The unknown w holds the variables and then the rows' multipliers, and each entry lies in a box. A row's box
says what the row is: (−∞, ∞) an equality, (0, ∞) an inequality, (−1, 1) a magnitude and (0, 1) a hinge. An
entry whose box is a point is held there, so padding and fixed variables need no code.

An array with a first axis of two has one row for the lower bounds and one for the upper.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .algebra import Algebra
from .lean import all_of

# The phases. `phases.py` says which follows which.
START, ESTIMATE, PATH, RESTORE, POLISH, CHECK, RAY, CENTRE = np.arange(8.0).tolist()
# How a phase stands after a pass.
GOES_ON, SUCCEEDED, FAILED, RESTORED, RAN_AWAY, NOT_CONVEX = np.arange(6.0).tolist()
# ρ of Wächter and Biegler's (30), the restoration's price of a violation.
RHO = 1e3


class Settings(NamedTuple):
    tol: Any
    max_steps: Any
    smoothing: Any
    is_valid: Any
    is_linear: Any  # the cost and every row are
    # Under `jit` these are known while tracing, and the code that they rule out is left out.
    smooths: Any
    is_affine: Any  # every row is
    is_quadratic: Any  # the cost is too


class Programme(NamedTuple):
    """The problem without its functions, in the user's units."""

    algebra: Algebra
    sign: Any  # 1 for a variable, which lowers the Lagrangian, and −1 for a multiplier, which raises it
    is_row: Any
    bounds: Any
    # A variable that an equality of its own fixes has no barrier. A simplex's row or a wall is not relaxed.
    is_exempt: Any
    is_hidden: Any  # a variable that is not the user's, and bounds a term or a kink
    settings: Any

    @property
    def is_wall(self) -> Any:
        """See `walls.py`."""
        return all_of(self.is_exempt, self.is_row, self.bounds[0] == 0.0)


class Answer(NamedTuple):
    """The Lagrangian's derivatives in w, in the user's units."""

    w: Array  # the trial, after the oracle has put it in the domain
    gradient: Array  # whose entries for the multipliers are the rows
    diagonal: Array
    entries: Any  # off the diagonal, as the algebra holds them
    values: Array  # the smooth cost, and the objective and the largest violation as the user wrote them


class Course(NamedTuple):
    """The scalars that change only between phases."""

    kind: Any
    status: Any
    is_warm: Any  # the start's own face is tried first
    given_mu: Any  # at which the path goes on from the start's multipliers, or zero
    measures: Any  # 1 if each variable is to get its own unit, −1 if none is, and 0 if the start decides
    saddle: Any  # the objective at the last one that was left, infinite before any, and NaN if none may be
    phases: Any = 0  # so far
    cost_unit: Any = 1
    predicts: Any = 1  # a quadratic programme takes Mehrotra's steps
    seeks: Any = 0  # 1 while a feasible point is sought from the origin, and then 2, or 3 if it is in doubt
    enters: Any = 0  # that point is all that is wanted, and its steps do not count
    goal: Any = 0  # the violation that ends a restoration, or how far a ray is followed
    push: Any = 1e-2  # κ₁, the share by which a cold start moves off its bounds
    path_mu: Any = 0  # where the path was left
    polishes: Any = 0
    polished_at: Any = np.inf  # the mean product at the last one
    is_spent: Any = 0  # the path can get no further
    restarts: Any = 0
    first_objective: Any = np.nan
    horizon: Any = 0  # beyond this length, in the variables' units, the iterates may be on a ray
    has_run_away: Any = 0  # they have been that far


class Phase(NamedTuple):
    bounds: Any  # scaled, like the points
    has_barrier: Any
    units: Any
    origin: Any  # where the present attempt began, in the user's units
    left: Any  # the point of the path that a polish began from
    course: Any


class Marks(NamedTuple):
    """The scalars that change in each pass, with the names of Wächter and Biegler (2006)."""

    outcome: Any = 0
    steps: Any = 0
    accepted_steps: Any = 0
    was_feasible: Any = 0  # at some point
    is_shown: Any = 0  # the last pass took a point that belongs in the history
    letter: Any = 0  # of the table, for its kind of step
    # Of the last accepted point.
    objective: Any = 0
    stationarity: Any = 0
    feasibility: Any = 0
    complementarity: Any = 0
    violation: Any = 0
    mu: Any = 0
    # The rest begin anew in each phase.
    mean: Any = 0  # of the products of gaps and their multipliers
    theta: Any = 0
    theta_0: Any = 0
    phi: Any = 0
    slope: Any = 0
    balance: Any = 0  # the variables' typical curvature
    alpha: Any = 1
    alpha_z: Any = 1
    step_norm: Any = 0
    delta_w: Any = 0
    last_delta_w: Any = 0  # that was not zero
    iterations: Any = 0
    trials: Any = 0  # that the present step has had refused
    refusals: Any = 0  # since the last whole step
    corrects: Any = 0  # the trial has a second-order correction
    resets: Any = 0  # of the filter
    stalls: Any = 0
    least_error: Any = np.inf
    least_residual: Any = np.inf


class System(NamedTuple):
    """The last KKT matrix that was factored."""

    diagonal: Any
    entries: Any
    weights: Any  # which make the entries of a residual comparable
    factors: Any
    couplings: Any  # how firmly the rows hold each variable, up to one


class Search(NamedTuple):
    """A point or a move has three rows: w, and the multipliers z of its lower and its upper bounds.

    Those of a row's multiplier are that row's slacks.
    """

    trial: Any
    point: Any
    move: Any
    gradient: Any
    diagonal: Any  # of the Hessian
    system: System
    is_held: Any
    filter: Any
    reached: Any  # w at `point`, in the user's units
    best: Any  # the same of the best point so far
    best_values: Any  # its objective, its three residuals and its violation
    marks: Any


class State(NamedTuple):
    phase: Phase
    search: Search


def sided(values: Array) -> Array:
    """The values for the lower bounds, and their negatives for the upper. A move changes the gaps so."""
    return np.array([[1], [-1]], values.dtype) * values


def both(sides: Array) -> Array:
    """The sum over the two bounds, which unlike a reduction is no kernel of its own."""
    return lax.add(*jnp.unstack(sides))


def either(sides: Array) -> Array:
    """The larger of the two bounds' values."""
    return (lax.bitwise_or if sides.dtype == bool else lax.max)(*jnp.unstack(sides))
