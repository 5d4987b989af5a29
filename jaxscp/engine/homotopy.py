"""Running a route several times, on forms that differ in one number."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..form import StandardForm
from ..form.hinges import Hinges
from ..numerics.arrays import norm, positive_or
from ..numerics.trees import replace, select
from ..runtime.packing import while_loop
from ..status import RUNNING, Status
from ..trace.unfolding.folding import FoldedTerm
from .loop import Run, Settings, moved_to, reopened

# Runs a route. Its last argument says whether the run starts where a solve ended.
Solving = Callable[[StandardForm, Run, Settings, Any], Run]

_SHRINK = 0.25  # the σ of the SSQP paper
# The first stages choose among the local minima, so this many are each taken in two halves.
_CAREFUL_STAGES = 3
# The solves with tangents and without the subtracted terms only give starts, so they get this many steps.
ROUGH_STEPS = 100
# The second solve, from such a start, gets this many.
RESTART_STEPS = 500


def _in_phases(start: Any, stop: Any, phase: Callable[[Array, Any], Any], carry: Any) -> Any:
    first = jnp.asarray(start, jnp.int32), carry
    return while_loop(lambda each: each[0] < stop, lambda each: (each[0] + 1, phase(*each)), first)[1]


def final_smoothing(hinges: Hinges, x: Array, tol: Array) -> Array:
    """mu = tol, unless the hinges' rows are far from unit size; then it is in their units."""
    t, linear_part = jax.jvp(hinges.rows, (x,), (x,))
    size = positive_or(jnp.mean(jnp.abs(t - linear_part)), positive_or(jnp.mean(jnp.abs(t)), 1))
    return tol * jnp.where((size >= 0.1) & (size <= 100), 1, size)


def lower_smoothing(route: Solving, form: StandardForm, run: Run, settings: Settings, is_warm: Array) -> Run:
    """Steps 5 and 6 of SSQP: solve at each mu, as loosely as mu is large, down to the final one."""
    hinges = form.hinges
    assert hinges is not None
    final = hinges.mu
    # (5.9), raised where the start's rows are large, since a step moves a row by about mu.
    first = jnp.maximum(final / settings.tol * _SHRINK, jnp.mean(jnp.maximum(hinges.rows(run.point.x), 0)))
    stages = jnp.ceil(jnp.log(first / final) / -jnp.log(_SHRINK))
    # A warm start keeps its basin, and one that is optimal already needs no step.
    stages = jnp.where(is_warm, jnp.where(run.assessment.is_optimal, 0, jnp.minimum(stages, 4)), stages)
    stages = jnp.clip(jnp.nan_to_num(stages), 0, 60)

    def stage(carry: tuple[Run, Array]) -> tuple[Run, Array]:
        run, left = carry
        growth = _SHRINK**-left
        current = replace(form, hinges=replace(hinges, mu=final * growth))
        # The residual is a largest entry, and (5.36) a Euclidean norm.
        tol = jnp.where(
            left > 0, jnp.minimum(settings.tol * growth, 0.02), settings.tol / run.point.x.size**0.5
        )
        loose = settings._replace(tol=tol)
        fall = jnp.where((left > stages - _CAREFUL_STAGES) & jnp.logical_not(is_warm), 0.5, 1)
        return route(current, reopened(current, run, loose), loose, is_warm), left - fall

    def unfinished(carry: tuple[Run, Array]) -> Array:
        run, left = carry
        return (left >= 0) & jnp.isin(run.status, jnp.array([RUNNING, Status.CONVERGED, Status.STALLED]))

    return while_loop(unfinished, stage, (run, stages))[0]


def hinge_epsilon(form: StandardForm, run: Run) -> Array:
    """The least ε ≥ mu that bounds (5.36). With the multipliers (5.44), (5.35) then holds too."""
    assert form.hinges is not None
    point = run.point
    grad_lag = point.grad_lag
    residual = grad_lag + form.prox.subgradient(point.x, -grad_lag, jnp.ones_like(point.objective))
    return jnp.maximum(form.hinges.mu, norm(residual))


def with_tangents(form: StandardForm, weights: list[Array], is_tangent: Array) -> StandardForm:
    """`form`, in which if it `is_tangent` a term of these weights replaces each concave penalty."""

    def is_folded(node: Any) -> bool:
        return isinstance(node, FoldedTerm)

    def reweighted(node: Any) -> Any:
        if not is_folded(node):
            return node
        own = node.term.weight
        weight = jnp.where(is_tangent, weights[node.number].reshape(own.shape), own).astype(own.dtype)
        return replace(node, term=replace(node.term, weight=weight))

    # The constraints' own blocks come first, and keep their terms.
    count = len(form.user.constraint_layouts)
    prox, blocks = jax.tree.map(reweighted, (form.prox, form.blocks[count:]), is_leaf=is_folded)
    current = replace(form, prox=prox, blocks=form.blocks[:count] + blocks)
    return current.with_functions(remainders=jnp.logical_not(is_tangent).astype(form.layout.dtype))


def from_tangents(route: Solving, form: StandardForm, run: Run, settings: Settings, is_warm: Array) -> Run:
    """Solve with each concave function of a kink replaced by its tangent at the start, and then as it is.

    This is the local linear approximation of Zou and Li (2008). Without it, the full slope on the kink would
    catch every entry that has to change its sign.
    """
    assert form.user.fold_weights_at is not None
    weights = form.user.fold_weights_at(form.prox.unscaled(run.point.x))

    def phase(index: Array, last: Run) -> Run:
        is_tangent = index == 0
        current = with_tangents(form, weights, is_tangent)
        budget = jnp.minimum(settings.max_steps // 2, run.steps + ROUGH_STEPS)
        limited = settings._replace(
            tol=jnp.where(is_tangent, settings.tol**0.5, settings.tol),
            max_steps=jnp.where(is_tangent, budget, settings.max_steps),
        )
        moved = reopened(current, run._replace(point=last.point, steps=last.steps), limited)
        # A tangent bounds only a concave function from above, so its solution may be no better.
        is_better = (moved.point.objective < run.point.objective) | (
            run.assessment.feasibility > settings.tol
        )
        is_better &= moved.point.is_finite & jnp.isin(last.status, jnp.array([RUNNING, Status.CONVERGED]))
        uses = (run.status == RUNNING) & (is_tangent | (is_better & ~is_warm))
        start = select(uses, moved, run._replace(steps=last.steps))
        return route(current, start, limited, is_warm | (uses & ~is_tangent))

    # A warm start keeps its basin, and so skips the tangents.
    return _in_phases(is_warm, 2, phase, run)


def restart_from_relaxation(
    route: Solving, form: StandardForm, run: Run, settings: Settings, is_near: Array, is_warm: Any
) -> Run:
    """Solve; go on without the subtracted terms; solve again from there; and keep the better.

    A subtracted maximum splits the space into pieces, each with its own local minimum, and the
    start decides the piece. The minimiser of what is left without it is a second, impartial start.
    A solve that `is_warm` keeps its piece.
    """

    def phase(index: Array, carry: tuple[Run, Run]) -> tuple[Run, Run]:
        first, last = carry
        relaxed = index == 1
        current = form.with_functions(kink_weight=jnp.where(relaxed, 0, form.user.kink_weight))
        budget = jnp.minimum(settings.max_steps, last.steps + jnp.where(relaxed, ROUGH_STEPS, RESTART_STEPS))
        limit = jnp.where(
            index == 0, settings.max_steps, jnp.where(first.status == Status.CONVERGED, budget, 0)
        )
        limited = settings._replace(tol=jnp.where(relaxed, settings.tol**0.5, settings.tol), max_steps=limit)
        start = select(index == 0, last, reopened(current, last, limited))
        last = route(current, start, limited, is_near & (index == 0))
        return select(index == 0, last, first), last

    first, last = _in_phases(0, jnp.where(is_warm, 1, 3), phase, (run, run))
    gain = first.point.objective - last.point.objective
    better = (last.status == Status.CONVERGED) & (gain > settings.tol**0.5 * jnp.abs(first.point.objective))
    adopted = moved_to(form, first._replace(scales=last.scales), last.point, settings)
    return select(better & (first.status == Status.CONVERGED), adopted, first)._replace(steps=last.steps)
