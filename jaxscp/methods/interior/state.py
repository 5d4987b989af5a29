"""What the interior method remembers between passes."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...kkt import Derivatives, Units
from ...numerics.arrays import positive_or
from .barrier import Iterate, Values
from .filter import Filter

# A pass moves the start off its bounds; estimates the multipliers; follows the central path; or
# takes a Newton step on a face.
START, ESTIMATE, PATH, FACE = range(4)
# The method is exhausted after this many directions without progress.
PATIENCE = 60


class Search(NamedTuple):
    """A direction, and the line search along it."""

    move: Iterate
    length: Array
    dual_length: Array
    violation: Array
    merit: Array
    slope: Array  # of the merit
    is_sound: Array  # the matrix had the inertia of a minimum
    backtracks: Array  # −1 if a new direction is needed


class Measures(NamedTuple):
    """What the last derivatives told of the problem's scales."""

    units: Units  # NaN until the first derivatives
    row_norms: Array
    row_spreads: Array
    curvature: Array


class Damping(NamedTuple):
    """A multiple of the identity that is added to the Hessian until the inertia is right."""

    value: Array
    needed: Array  # the last value that had to be tried, or zero

    def after(self, is_sound: Array, least: Array) -> "Damping":
        """It rises as in Wächter and Biegler. It falls by steps, since each try costs a factorisation."""
        growth = jnp.where(self.needed > self.value / 2, 8, 100)
        raised = jnp.where(self.value > 0, growth * self.value, positive_or(self.needed / 3, least))
        lowered = jnp.where(self.value < 0.05 * self.needed, 0, self.value / 3)
        has_helped = is_sound & (self.value > 0) & (self.needed == 0)
        needed = jnp.where(
            has_helped | (~is_sound & (self.needed > 0)), jnp.where(is_sound, self.value, raised), self.needed
        )
        return Damping(jnp.where(is_sound, lowered, raised), needed)


class Finish(NamedTuple):
    """The attempts to end on a face."""

    path: tuple[Iterate, Values]  # where to go on if this one fails
    # Each pair's z / s when mu was larger, and when it last fell. Those of the active pairs grow.
    ratios: Array
    ratios_mean: Array
    due: Array  # the mean product at which to try next
    outward: Array  # a force that pushes the entries that are on their bounds against them
    error: Array  # the least residual of this attempt
    steps: Array
    strikes: Array  # steps that did not halve it
    failures: Array  # −1 while a warm start's own face is tried


class State(NamedTuple):
    mode: Array
    # A convex quadratic problem needs no line search, and mu may fall as fast as the steps allow.
    is_bold: Array
    softness: Array  # while feasibility is being restored, the violation when that began; else zero
    it: Iterate
    values: Values
    constants: Derivatives  # those that are the same at every point
    measures: Measures
    search: Search
    filter: Filter
    damping: Damping
    relief: Array  # the share of the usual shift that the rows get
    finish: Finish
    mu: Array  # over the objective's unit
    first_mu: Array
    error: Array  # of the optimality conditions, in the units
    best_error: Array
    restored_violation: Array  # a restoration ends at this
    troubles: Array  # consecutive steps that were very short, or heavily damped
    idle: Array

    @property
    def units(self) -> Units:
        return self.measures.units
