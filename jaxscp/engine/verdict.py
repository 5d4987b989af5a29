"""Checking what a round claims, and deciding how the next one starts if the claim does not hold.

A method stops on norms, which one steep or huge entry can decide. So each status that makes a claim about the
problem is checked here, entry by entry and on the functions that the user wrote.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..form import StandardForm
from ..form.certificate import EntryCheck, StartSizes, certify, has_curved_sets, is_spread
from ..form.curvature import curves_down
from ..form.rays import falls_without_limit
from ..numerics import tolerances
from ..numerics.branches import only_if
from ..numerics.trees import select
from ..runtime.compilation import stage
from ..runtime.packing import Packed
from ..status import RUNNING, Status
from . import feasibility
from .loop import Run, Snapshot, warm_start
from .perturbation import Perturbation, lacks_slope, pushed
from .units import rescaling

# A claim is tried in at most this many rounds, or twice as many after a push off a saddle. Each phase of
# `feasibility` starts the count again.
_ROUNDS = 5


class Round(NamedTuple):
    """What one round hands to the next. All is in the variables x / units."""

    run: Run
    units: Array | None
    start: StartSizes
    factors: Array | None  # by which the next round changes the units
    entry_units: Any  # the `EntryUnits` in which it must meet the tolerance
    warm: Any  # its `WarmStart`
    number: Array
    is_fresh: Array  # the next round starts anew, and does not go on from this one's end
    perturbation: Perturbation | None  # if the route may leave a saddle
    phase: Array | None  # of `feasibility`, if the route needs that


class Limits(NamedTuple):
    """What the verdict must know of the solve, beside the round."""

    has_start: Array
    is_warm: Array
    is_measuring: Array  # the round took no step, and only measures the units at the start
    max_steps: Array


@stage("the certificate")
def verdict(
    form: StandardForm, given: Packed[tuple[Round, Limits]], is_lifted: bool, may_be_ray: bool
) -> tuple[Array, Packed[Round]]:
    """Whether another round is due, and this one with its claim checked.

    `is_lifted` says that variables bound some kinks. Unless `may_be_ray`, the checks of INFEASIBLE and
    UNBOUNDED are left out.
    """
    outcome, limits = given.opened()
    run, start, perturbation = outcome.run, outcome.start, outcome.perturbation
    is_farkas = may_be_ray and run.status == Status.INFEASIBLE
    # At the start the cost has not yet fallen by anything that could be its unit.
    assumed = start._replace(objective=start.objective + limits.is_measuring)
    found, hessian = certify(form, run.point, run.assessment, assumed, is_farkas, perturbation is not None)
    run = _unless_certified(form, run, found, outcome.number > 0)
    status, point = run.status, run.point
    holds = (status == Status.CONVERGED) & (jnp.max(found.residuals) <= run.assessment.tol)
    run = _judged(run, found, holds | (may_be_ray and _ray_holds(form, run, found, start)))

    # Decide whether another round could do better.
    changes = None if outcome.units is None else rescaling(form, found, run)
    is_rescaled = changes is not None and jnp.any(changes != 1)
    # Without new units or tighter bounds, a method that has given up would only do so again.
    may_mend = (run.status != status) & ((status != Status.INFEASIBLE) | is_lifted)
    may_go_on = limits.has_start & (
        outcome.number + 1 < _ROUNDS * (1 if perturbation is None else 1 + perturbation.is_taken)
    )
    goes_on = (may_mend | (is_rescaled & (run.status == Status.STALLED))) & may_go_on & point.is_finite
    warm = warm_start(run, Snapshot.of(point, run.assessment), status, changes)
    is_spent = goes_on & (run.steps >= limits.max_steps)
    run = run._replace(status=jnp.where(is_spent, RUNNING, run.status))
    goes_on = (goes_on & ~is_spent) | limits.is_measuring
    judged = outcome._replace(
        run=run,
        factors=changes,
        entry_units=jax.tree.map(lambda each: jnp.where(status == Status.CONVERGED, each, 0), found.units),
        warm=warm,
        number=outcome.number + 1,
        is_fresh=limits.is_measuring,
    )

    # A ray calls for a search for a feasible point, and a saddle for a push.
    is_usual: Any = True
    if outcome.phase is not None:
        goes_on &= outcome.phase != feasibility.FAILED
        phase = jnp.where(goes_on, outcome.phase, feasibility.following(outcome.phase, run))
        judged = select(phase != outcome.phase, _in_next_phase(judged, phase), judged)
        goes_on = goes_on | (phase != outcome.phase)
        is_usual = phase == feasibility.UNASKED
    if perturbation is not None and changes is not None:
        is_saddle = holds & _may_be_saddle(form, run, hessian, changes, limits.is_warm)
        returns = ~goes_on & perturbation.has_failed(run) & is_usual
        leaves = (is_saddle | (lacks_slope(run) & (outcome.number == 0))) & ~returns & ~perturbation.is_over
        leaves &= is_usual & may_go_on & (run.steps < limits.max_steps)
        judged = select(leaves, _pushed_off(form, judged, found), select(returns, _back(judged), judged))
        goes_on |= returns | leaves

    # The Jacobian may be large, and the next round has no use for it.
    run = judged.run._replace(point=judged.run.point._replace(jacobian=None))
    warm = judged.warm._replace(kink_side=point.kink_side / (1 if judged.factors is None else judged.factors))
    return goes_on, Packed(judged._replace(run=run, warm=warm))


def _in_next_phase(last: Round, phase: Array) -> Round:
    """The start of the next phase of `feasibility`. Only multipliers that prove a conflict are kept."""
    point = last.run.point
    warm = jax.tree.map(jnp.zeros_like, last.warm)._replace(
        y=jnp.where(phase == feasibility.FAILED, point.y, 0)
    )
    moved = _moved(last, jnp.where(phase == feasibility.SOUGHT, last.start.x, point.x))
    return moved._replace(warm=warm, phase=phase, number=jnp.int32(1))


def _pushed_off(form: StandardForm, last: Round, found: EntryCheck) -> Round:
    moved = _moved(last, pushed(form, last.run, found))
    return moved._replace(is_fresh=jnp.array(True), perturbation=Perturbation.leaving(form, last.run))


def _back(last: Round) -> Round:
    """The start of a round at the point that a failed perturbation left. That round needs no step."""
    assert last.perturbation is not None and last.units is not None
    moved = _moved(last, last.perturbation.x / last.units)
    return moved._replace(
        warm=last.warm._replace(y=last.perturbation.y), perturbation=last.perturbation.ended()
    )


def _moved(last: Round, x: Array) -> Round:
    """`last`, with the next round to start from `x` in the same units."""
    run = last.run._replace(point=last.run.point._replace(x=x))
    return last._replace(
        run=run, factors=jnp.ones_like(x), entry_units=jax.tree.map(jnp.zeros_like, last.entry_units)
    )


def _may_be_saddle(
    form: StandardForm, run: Run, hessian: Array | None, units: Array, is_warm: Array
) -> Array:
    if hessian is not None:
        return curves_down(form, run.point, run.assessment, hessian, units)
    # A start that needs no step has had no factorisation. It is suspect if it has no slope in some variable.
    is_flat = jnp.any(jnp.abs(run.point.gradient) <= run.assessment.tol * run.assessment.gradient_unit)
    return run.is_indefinite | ((run.steps == 0) & ~is_warm & is_flat)


def _unless_certified(form: StandardForm, run: Run, found: EntryCheck, has_entry_units: Array) -> Run:
    """`run`, CONVERGED if it stalled only on a measure that the certificate finds to be met.

    A method's own measure of complementarity has the last round's units, and ignores the duality gap. Nor do
    its norms know how much cancels in a conic problem's Jᵀy.
    """
    assessment = run.assessment._replace(complementarity=found.residuals[2])
    if has_curved_sets(form) and form.structure.is_quadratic:
        assessment = assessment._replace(stationarity=found.residuals[0])
    is_met = (
        (has_entry_units | has_curved_sets(form)) & (run.status == Status.STALLED) & assessment.is_optimal
    )
    assessment, status = select(
        is_met, (assessment, jnp.int32(Status.CONVERGED)), (run.assessment, run.status)
    )
    return run._replace(assessment=assessment, status=status)


def _ray_holds(form: StandardForm, run: Run, found: EntryCheck, start: StartSizes) -> Array:
    """Whether the evidence bears out a status of UNBOUNDED or INFEASIBLE."""
    status, point = run.status, run.point
    is_unbounded = only_if(
        status == Status.UNBOUNDED, lambda _: falls_without_limit(form, point, start.x), jnp.array(False)
    )
    cancels = found.residuals[0] <= tolerances.farkas_certificate(point.x)
    return is_unbounded | ((status == Status.INFEASIBLE) & cancels)


def _judged(run: Run, found: EntryCheck, holds: Array) -> Run:
    """`run` with the certificate's residuals, and STALLED if it makes a claim that does not hold."""
    status = run.status
    old = run.assessment
    claims = (status == Status.CONVERGED) | (status == Status.INFEASIBLE) | (status == Status.UNBOUNDED)
    stationarity, feasibility, complementarity = jnp.where(status == Status.CONVERGED, found.residuals, 0)
    assessment = old._replace(
        stationarity=jnp.maximum(old.stationarity, stationarity),
        feasibility=jnp.maximum(old.feasibility, feasibility),
        complementarity=jnp.maximum(old.complementarity, complementarity),
    )
    best = select(status == Status.CONVERGED, Snapshot.of(run.point, assessment), run.best)
    status = jnp.where(claims & ~holds, Status.STALLED, status).astype(jnp.int32)
    steps = jnp.where(
        is_spread(found.lengths, run.assessment), found.lengths * (found.lengths / found.cost_change), 0
    )
    return run._replace(assessment=assessment, best=best, status=status, natural_steps=steps)
