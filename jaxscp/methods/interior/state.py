"""What the interior method remembers between passes, and the problem as it sees it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ...form import StandardForm
from ...kkt import KKT, Derivatives, Units, assembled
from ...kkt.lifting import Lifting
from .barrier import RELAXATION, BarrierProblem, BoundPairs, Iterate, Values
from .direction import Search
from .filter import Filter, Reference

# What the oracle is asked about: a cold start, a warm one, the iterate itself, or a trial of the line search.
COLD, WARM, REFRESH, SEARCH = range(4)
# The line search has failed, or no regularisation has given it a direction.
FAILED = 4
# What the KKT matrix is to be factored for. The oracle is then asked about a polish's step too.
ESTIMATE, DIRECTION, POLISH = range(5, 8)
# Whether a feasible point has been seen. One is sought first if the steps jam, or run away, without one.
UNSEEN, SOUGHT, SEEN = range(3)
# The method is exhausted after this many directions without progress. Some events count as several.
PATIENCE = 30
# κ₁ and κ₂, by which a start is pushed off its bounds.
PUSH = 1e-2


class Origin(NamedTuple):
    """Where the line search began. A failed correction, watchdog or polish returns to it."""

    it: Iterate
    values: Values
    search: Search
    reference: Reference
    error: Array  # `Errors.total`


class Trials(NamedTuple):
    """The counts of the present line search, and of the last few."""

    refused: Array  # since the last step
    was_blocked: Array  # only the filter refused the last one
    corrections: Array  # how many second-order corrections the present one has had
    correction: Array  # c_soc − c
    theta_soc: Array
    shortened: Array  # steps in a row that the line search shortened
    tentative: Array  # steps that the watchdog has let pass
    soft: Array  # steps in a row that were judged by the optimality error

    @classmethod
    def none(cls, y: Array) -> "Trials":
        count = jnp.int32(0)
        return cls(
            count, jnp.array(False), count, jnp.zeros_like(y), jnp.zeros((), y.dtype), count, count, count
        )


class Restoration(NamedTuple):
    """The regular phase, as it was left."""

    is_on: Array
    anchor: Array
    theta: Array
    filter: Filter
    mu: Array


class Polish(NamedTuple):
    """The attempts to end on a face."""

    # Each pair's eliminated side over its own, and the mean product, at the last two falls of that by ten.
    ratios: Array
    means: Array
    tried: Array  # the mean product at the last attempt
    outward: Array  # how far the last step would have gone past the bounds, which keeps those active
    errors: Array  # the least residual of this attempt, and its least violation
    steps: Array
    slow_steps: Array  # steps that gained too little
    failures: Array  # −1 while a warm start's own face is tried


class Endgame(NamedTuple):
    """The steps of a conic problem after its duality gap has closed. Each number is a residual."""

    best: Iterate
    least: Array  # at `best`
    centring: Array  # before the last step, if that only centred
    centred: Array  # before the last fall of mu
    is_over: Array


class Log(NamedTuple):
    """The last step, for the iteration table."""

    mu: Any
    step_norm: Any
    regularisation: Any
    alpha_z: Any
    alpha: Any
    step_kind: Any
    trials: Any
    is_restoring: Any


class State(NamedTuple):
    """All that the method keeps between passes. `it` is the iterate."""

    stage: Array
    query: Any  # a `Query`, which travels apart between two passes
    is_convex: Array  # so far, the predictor-corrector steps serve
    feasibility: Array  # UNSEEN, SOUGHT or SEEN
    first_x: Array
    length: Array  # the typical size of a variable
    push: Array  # the share by which the start moves off its bounds
    units: Units
    sides: BoundPairs
    it: Iterate
    values: Values
    derivatives: Any  # those that vary, at `it`. They are kept out of branches, which would copy them.
    secant: tuple[Array, Array] | None  # for BFGS updates: x and ∇f at `it`
    mu: Array
    first_mu: Array
    kappa: Array  # κ / τ of the homogeneous embedding
    endgame: Any  # an `Endgame`, or None without an embedding
    ray: Any  # along which the embedding has found the cost to fall, or zeros; None without an embedding
    search: Search
    origin: Origin
    trials: Trials
    filter: Filter
    delta_w: Array  # that of the last direction, and the last that was not zero
    restoration: Restoration
    polish: Polish
    best_errors: Array  # the least of `Errors.largest`, and of the engine's residual
    stall_count: Array  # directions since the last progress, to be compared with `PATIENCE`
    step_kind: Array  # the table's letter for how the last trial was accepted, or zero if it was not
    log: Array

    @property
    def is_near(self) -> Array:
        """Whether the path starts from a nearly optimal point, with its multipliers."""
        return self.push < PUSH

    def at(self, stage: Any, it: Iterate) -> "State":
        """This state at a new iterate, with no line search under way."""
        return self._replace(stage=jnp.int32(stage), it=it, trials=Trials.none(it.y))

    def restarted(self, condition: Array, seeks_feasibility: Any) -> "State":
        """Back at the start, for the filter method, if `condition` holds."""
        seeks = condition & seeks_feasibility & (self.feasibility == UNSEEN)
        v = jnp.pad(self.first_x, (0, self.it.v.size - self.first_x.size)) / self.units.variables
        return self._replace(
            stage=jnp.where(condition, COLD, self.stage),
            push=jnp.where(condition, PUSH, self.push),
            is_convex=self.is_convex & ~condition,
            feasibility=jnp.where(seeks, SOUGHT, self.feasibility),
            it=self.it._replace(v=jnp.where(condition, v, self.it.v)),
            stall_count=self.stall_count * ~condition,
        )


class LiftedProblem:
    """A form without its functions, lifted, with the derivatives that are the same at every point."""

    def __init__(self, form: StandardForm):
        self.form = form
        self.structure = form.structure
        self.lifting = Lifting(form, form.structure.groups)
        self.may_be_convex = form.structure.is_quadratic and not form.has_kinks

    def sides(self, units: Units, is_restoring: Any) -> BoundPairs:
        return BoundPairs.of(self.lifting, self.structure.is_pinned, units, is_restoring)

    def barrier(self, state: State) -> BarrierProblem:
        is_on, anchor = state.restoration[:2]
        # Rounding alone may close a row's interior, and its multiplier would then grow without limit.
        rounding = state.values.noise[0] / max(self.lifting.row_count, 1)
        relaxation = jnp.where(is_on | state.is_convex, 0, jnp.maximum(RELAXATION * state.mu, rounding))
        return BarrierProblem(
            self.lifting, state.units, state.sides, is_on, anchor, relaxation, ~state.is_convex
        )

    def kkt(self, state: State, is_curved: Any = True) -> KKT:
        jacobian, hessian = state.derivatives.filled_from(self.form.entries)
        if self.structure.is_quadratic:
            is_curved &= ~state.restoration.is_on
        if self.form.lacks_curvature:
            first = jnp.diag((state.units.gradients / state.units.variables)[: len(hessian)])
            hessian = jnp.where(jnp.any(hessian != 0), hessian, first)
        return assembled(
            self.structure, self.lifting, Derivatives(jacobian, jnp.where(is_curved, hessian, 0)), state.units
        )
