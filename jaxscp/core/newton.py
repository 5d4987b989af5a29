"""The Newton step: the KKT matrix with the right inertia, its solves, and the fraction to the boundary."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..numerics import tolerances
from ..numerics.arrays import tiny
from .algebra import Algebra
from .lean import all_of, any_of, clip, maximum, minimum, opened, packed, quotients, reduced, where
from .state import Programme, System, both, either, sided

# A shift distorts only a few modes, so this many refinements remove nearly all of its error.
_REFINEMENTS = 4
# This share of a row's shift stays in the system, so that refinement cannot run far along a null space.
_TRACE = 1e-4
# A column that is almost zero is not scaled up to one, since it may be only rounding error.
_LEAST_COUPLING = 1e-6
# δ_w^0, the first regularisation that is ever tried, and δ_w^min, the least.
FIRST_DELTA_W = 1e-4
_LEAST_DELTA_W = 1e-20
# κ_w^−, κ_w^+ and κ̄_w^+: where a search for δ_w begins, and how it rises with and without an earlier one.
_FALL = 1 / 3
_RISE = 8.0
_FIRST_RISE = 100.0
# The factors are shifted, so a singular matrix shows as equations that keep this share of the right side.
_UNSOLVED = 1e-3
# After a shorter predictor its whole second-order term would block the corrector too, so it is damped.
# The length is that of Salahi, Peng and Terlaky (2007).
_TRUSTED_PREDICTOR = 0.1


def refined(
    algebra: Algebra,
    system: System,
    right_side: Array,
    accuracy: float,
    most: int = _REFINEMENTS,
    fall: float = 0.8,
    omitted: Callable[[Array], Array] | None = None,
) -> tuple[Array, Array]:
    """A solution and its weighted residual, by one solve and then generalised conjugate residuals.

    It stops at a step that leaves more than `fall` of the squared residual. `omitted` is the product with
    any part of the matrix that the system leaves out.
    """
    weights = system.weights
    dtype = right_side.dtype

    def step(carry: Any) -> Any:
        x, residual, basis, counts = carry
        count, first, _ = jnp.unstack(counts)
        move = algebra.solve(system.factors, system.entries, residual / weights)
        by_variables, by_rows = algebra.products(system.entries, move, lambda entries: entries)
        image = system.diagonal * move + by_variables + by_rows
        image = weights * (image if omitted is None else image + omitted(move))
        kept = jnp.unstack(basis)
        overlaps, _ = reduced([each * image for each in kept[1::2]])
        for overlap, old_move, old_image in zip(overlaps, kept[::2], kept[1::2], strict=True):
            move, image = move - overlap * old_move, image - overlap * old_image
        (length, along, before), _ = reduced([image * image, image * residual, residual * residual])
        # The first solve is taken whole. It is a proximal step, and good even where the residual stays.
        is_first = count == 0.0
        inverse = where(is_first | (length == 0.0), 0, lax.rsqrt(length))
        share = where(is_first, 1, along * inverse * inverse)
        residual -= share * image
        (after,), _ = reduced([residual * residual])
        first = where(is_first, before, first)
        goes_on = (after > accuracy**2 * first) & (is_first | (after < fall * before)) & (count < float(most))
        basis = jnp.concatenate([inverse * jnp.stack([move, image]), basis[:-2]])
        return x + share * move, residual, basis, packed([count + 1.0, first, goes_on], dtype)

    blank = jnp.zeros((2 * (_REFINEMENTS - 1), right_side.size), dtype)
    start = jnp.zeros_like(right_side), weights * right_side, blank, np.array([0, 0, 1], dtype)
    return lax.while_loop(lambda carry: carry[3][2] > 0.0, step, start)[:2]


def gaps(w: Array, bounds: Array, has_barrier: Any) -> Array:
    """The distance to each bound that has a barrier, which rounding must not make zero, or else one."""
    least = tolerances.last_place(w) / 4 * abs(bounds) + tiny(w) ** 1.5
    return where(has_barrier, maximum(sided(w - bounds), least), 1)


class Request(NamedTuple):
    """The step that a pass asks for. Each barrier has a gap and a multiplier z, whose product is to be mu."""

    is_wanted: Any
    w: Array
    has_barrier: Array
    gap: Array
    z: Array
    gradient: Array
    residual: Array  # of stationarity and of the rows
    diagonal: Array  # of the KKT matrix, with the barriers
    is_held: Array
    balance: Array  # the curvature that a variable with none is taken to have
    proximal: Array  # it stays on the diagonal, with each entry's sign
    mu: Array
    tau: Array
    is_convex: Any  # as far as is known
    predicts: Any
    first_delta_w: Any
    last_delta_w: Array
    most_delta_w: Array
    checks_rank: Any


class Step(NamedTuple):
    """The scalars of a step."""

    alpha: Array
    alpha_z: Array
    slope: Array  # of the barrier function
    norm: Array
    reach: Array  # the largest relative change of a variable, a gap or a multiplier
    doubt: Array  # near one if some pair does not yet show which of its two sides will vanish
    target: Array  # the next mean product, if the step is a predictor
    is_flat: Array  # the variables' equations could not be solved
    is_dependent: Array  # or the rows'
    solves: Array  # that are still to be made


# Its target is never read. With only zeros it would need a kernel.
_NO_STEP = np.array([name == "target" for name in Step._fields])


def newton_step(
    programme: Programme, request: Request, old: System, move: Array
) -> tuple[Array, Step, System, Array, Array]:
    """The move, its scalars, its system, δ_w, and whether that gave the inertia of a minimum (Algorithm IC).

    `old` has the matrix's entries. Its factors and `move` come back as they are unless the step is wanted.
    """
    algebra, sign, is_row = programme.algebra, programme.sign, programme.is_row
    balance, last, like = request.balance, request.last_delta_w, request.w
    magnitudes = where(request.is_held, 1 / tiny(like), abs(request.diagonal))
    # Each pivot's natural size. A row's comes from the variables that are eliminated before it.
    # A barrier's curvature falls with mu, and a row's shift must grow in step or it would round that away.
    least = tolerances.variable_shift(like) * balance
    curvatures = magnitudes + where(all_of(request.is_convex, either(request.has_barrier)), least, balance)
    # The same product gives the columns' sizes, which serve the next pass.
    freedom = where(programme.is_exempt, np.asarray(tolerances.pinned(like), like.dtype), 1) / curvatures
    through, columns = algebra.products(old.entries, where(is_row, 1, freedom), jnp.square)
    schur = magnitudes + through
    couplings = where(is_row, 1, clip(columns, _LEAST_COUPLING, 1))
    # A row whose variables are all held has only their traces.
    scales = where(is_row, where(schur > tiny(like) ** 0.75, schur, 1.0 / balance), curvatures)
    weights = lax.rsqrt(scales)
    # There is no pivoting, so a variable without curvature gets some, which refinement then takes back.
    flat = where(is_row, 0, maximum(least - magnitudes, 0))
    least_share, retry_share = tolerances.least_shift(like), tolerances.row_shift(like)
    kept = where(is_row, -_TRACE * least_share * scales, 0) + sign * request.proximal
    undamped = where(request.is_held, sign * magnitudes, request.diagonal + kept)

    def attempt(carry: Any) -> Any:
        move, _, _, found = carry
        _, _, delta_w, delta_c, share, _ = jnp.unstack(found)
        diagonal = undamped + where(is_row, -delta_c, delta_w)
        factors, has_inertia = algebra.factor(diagonal + sign * (share * scales + flat), old.entries)
        move, scalars = _solved(
            programme, request, System(diagonal, old.entries, weights, factors, None), move, has_inertia
        )
        step = opened(Step, scalars)
        adds_delta_c = all_of(request.checks_rank, step.is_dependent > 0.0, delta_c == 0.0)
        # Among many dependent rows, the least shift lets rounding spoil the inertia. So each retry has a
        # larger one, and a convex problem needs no more than that.
        only_shifts = all_of(request.is_convex, ~has_inertia, share < retry_share)
        raises = all_of(~has_inertia, ~only_shifts)
        raises |= all_of(request.checks_rank, step.is_flat > 0.0, ~adds_delta_c)
        first = where(last == 0.0, FIRST_DELTA_W, maximum(_LEAST_DELTA_W, _FALL * last))
        raised = where(1e5 * last < delta_w, _FIRST_RISE * delta_w, _RISE * delta_w)
        next_w = where(raises, where(delta_w == 0.0, first, raised), delta_w)
        next_c = where(adds_delta_c, tolerances.dependent_rows(like) * request.mu**0.25, delta_c)
        goes_on = any_of(raises, adds_delta_c, only_shifts) & (next_w <= request.most_delta_w)
        found = packed([delta_w, has_inertia, next_w, next_c, retry_share, goes_on], like.dtype)
        return move, scalars, factors, found

    delta_w = request.first_delta_w
    # A shift hides an ill-conditioned Jacobian. So where a poor solve is retried, the first has hardly any.
    share = where(
        request.checks_rank, tolerances.gradient_rounding(like), np.asarray(least_share, like.dtype)
    )
    first = packed([delta_w, 1, delta_w, 0, share, request.is_wanted], like.dtype)
    start = move, _NO_STEP.astype(like.dtype), old.factors, first
    move, scalars, factors, found = lax.while_loop(lambda carry: carry[3][-1] > 0.0, attempt, start)
    return (
        move,
        opened(Step, scalars),
        System(undamped, old.entries, weights, factors, couplings),
        found[0],
        found[1] > 0.0,
    )


def _solved(
    programme: Programme, request: Request, system: System, move: Array, has_inertia: Array
) -> tuple[Array, Array]:
    """The step towards products of mu or, if it `predicts`, Mehrotra's predictor and corrector."""
    is_row = programme.is_row
    w, has_barrier, gap, z, mu = request.w, request.has_barrier, request.gap, request.z, request.mu

    def solve(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        move, last = carry[0], opened(Step, carry[1])
        is_predictor = all_of(request.predicts, last.solves > 1.0)
        share = minimum(minimum(last.alpha, last.alpha_z) / _TRUSTED_PREDICTOR, 1)
        corrected = last.target - share * sided(move[:1]) * move[1:]
        target = where(request.predicts, where(is_predictor, 0, corrected), mu)
        wanted = where(has_barrier, target / gap - z, 0)
        right_side = where(request.is_held, 0, programme.sign * both(sided(wanted)) - request.residual)
        d, missed = refined(programme.algebra, system, right_side, tolerances.newton_solve(w))
        d = where(request.is_held, 0, d)
        d_gap = where(has_barrier, sided(d), 0)
        gap_fall = -d_gap / gap
        d_z = wanted + z * gap_fall
        z_fall = where(has_barrier, -d_z / z, 0)

        # A row's slack is a primal quantity, and its multiplier's gap is a dual one.
        primal_fall, dual_fall = where(is_row, z_fall, gap_fall), where(is_row, gap_fall, z_fall)
        products = gap * z
        # The cost's slope is the Lagrangian's, less the multipliers times the rows' true change.
        row_fall = request.residual + missed / system.weights + (system.diagonal - request.diagonal) * d
        slopes = where(is_row, w * row_fall + both(gap * d_z), request.gradient * d) + mu * both(primal_fall)
        # Dependent rows are met only through their shift's trace.
        by_trace = where(is_row, _TRACE * tolerances.least_shift(w) * d / system.weights, 0)
        unsolved = missed * missed + by_trace * by_trace
        weighted = system.weights * right_side
        sums = [both(products * each) for each in (primal_fall, dual_fall, primal_fall * dual_fall)]
        sums += [both(products), slopes, where(is_row, 0, unsolved), unsolved, weighted * weighted]
        norm = where(is_row, 0, abs(d))
        maxima = [
            either(primal_fall),
            either(dual_fall),
            norm,
            maximum(either(maximum(abs(gap_fall), abs(z_fall))), norm / (1.0 + abs(w))),
            either(where(has_barrier, 1.0 - abs(gap_fall - z_fall), 0)),
        ]
        (primal, dual, cross, total, slope, flat, unsolved, whole), (*steepest, norm, reach, doubt) = reduced(
            sums, maxima
        )
        tau = where(is_predictor, 1, request.tau)
        alpha, alpha_z = quotients(*((tau, maximum(each, tau)) for each in steepest))
        ratio = clip(1.0 - (alpha * primal + alpha_z * (dual - alpha * cross)) / (total + tiny(w)), 0, 1)
        lower = maximum(mu * ratio**3, tolerances.degenerate_mu(w))
        allowed = _UNSOLVED**2 * whole
        step = Step(
            alpha,
            alpha_z,
            slope,
            norm,
            reach,
            doubt,
            lower,
            ~(flat <= allowed),
            unsolved - flat > allowed,
            last.solves - 1.0,
        )
        return jnp.concatenate([d[None], d_z]), packed(step, w.dtype)

    solves = has_inertia.astype(w.dtype)
    first = jnp.pad(where(request.predicts, 2.0 * solves, solves)[None], (len(Step._fields) - 1, 0))
    return lax.while_loop(lambda carry: carry[1][-1] > 0.0, solve, (move, first))
