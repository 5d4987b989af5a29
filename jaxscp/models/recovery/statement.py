"""One recovery as a problem: with a bound on the loss or, where delta vanishes, on the residual."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...engine.options import Options
from ...form.losses import RESIDUAL_LOSSES
from ...form.recovery import SparseRecovery
from ...inputs.operators import precision_of
from ...inputs.parameters import requirements_hold
from ...methods import Curvatures
from ...numerics.arrays import epsilon, norm, positive_or, safe_sqrt
from ...numerics.branches import any_member
from ...numerics.flat import to_real
from ...numerics.trees import cast, is_traced, replace, select, stop_gradient
from ...plan import takes_active_set
from ...problem import Inequality, Problem
from ...recovery.active_set import fitted_on_support
from ...solution import Remarks, Solution, WarmStart
from ...solver import attempt
from ...terms import L2


def exactness(data: SparseRecovery) -> tuple[bool, bool]:
    """Whether delta may vanish, and whether it surely does. Each stage takes time to compile."""
    if data.loss not in RESIDUAL_LOSSES:
        return False, False
    if is_traced((data.delta, data.gamma)):
        return True, False
    b_norm = 1.0
    if not is_traced(data.b):
        own_axes = tuple(range(-len(data.A.output_shape or ()), 0))
        squares = np.abs(np.nan_to_num(np.asarray(data.b))) ** 2.0
        b_norm = np.sqrt(np.max(np.sum(squares, own_axes), initial=0))
    eps = float(jnp.finfo(precision_of(data.A, data.b)).eps)
    known = replace(data, gamma=np.asarray(data.gamma))
    delta = np.asarray(data.delta)
    return bool(np.any(delta < np.max(known.smallest_delta(b_norm, eps), initial=0))), not delta.any()


def recover(
    data: SparseRecovery, x: Any, warm: WarmStart | None, options: Options, may_be_exact: bool, is_lazy: bool
) -> tuple[Solution, Remarks]:
    dtype = precision_of(data.A, data.b)
    data = replace(data, b=data.b if jnp.iscomplexobj(data.b) else data.b.astype(jnp.finfo(dtype).dtype))
    data = replace(cast(replace(data, A=None), jnp.finfo(dtype).dtype), A=data.A)
    x = jnp.zeros(data.A.input_shape, dtype) if x is None else x
    x = x.astype(jnp.result_type(dtype, 1j) if jnp.iscomplexobj(x) else dtype)
    if not may_be_exact:
        return _solve_bounded_loss(data, x, warm, options, is_lazy)
    floor = stop_gradient(data.smallest_delta(norm(1.0 * data.b), epsilon(x)))
    exact = (data.delta >= 0) & ((data.delta < floor) | data.is_rough)
    tol, limit = options.limits(epsilon(x))
    # For a vanishing delta, a rough solve at the floor is only the start of the second stage.
    has_support = takes_active_set(data, options.method)
    rough_limit = limit // 2 if has_support else jnp.minimum(limit // 2, 600)
    rough = options._replace(tol=jnp.where(exact, 1e-3, tol), max_steps=jnp.where(exact, rough_limit, limit))
    is_lazy &= has_support
    first, _ = _solve_bounded_loss(
        replace(data, delta=jnp.where(exact, floor, data.delta)), x, warm, rough, is_lazy
    )
    rest = options._replace(tol=tol, max_steps=jnp.where(exact, limit - first.stats.steps, 0))

    def second() -> Solution:
        frozen = stop_gradient((data, first.x))
        x = fitted_on_support(*frozen) if has_support else frozen[1]
        return select(exact, _solve_bounded_residual(data, x, first, rest, is_lazy), first)

    return jax.lax.cond(any_member(exact), second, lambda: first), Remarks(is_lazy)


def _solve_bounded_loss(
    data: SparseRecovery, start: Array, warm: WarmStart | None, options: Options, is_lazy: bool
) -> tuple[Solution, Remarks]:
    unit = data.loss_unit
    solution, remarks = attempt(data.problem, start, warm, None, options, is_lazy)
    history = solution.history
    return replace(
        solution,
        multipliers=(solution.multipliers[0] / unit,),
        residuals=replace(solution.residuals, violation=solution.residuals.violation * unit),
        history=history and replace(history, violation=history.violation * unit),
    ), remarks


def _solve_bounded_residual(
    data: SparseRecovery, x: Array, first: Solution, options: Options, is_lazy: bool
) -> Solution:
    """‖Ax − b‖ ≤ radius, which has a multiplier even when the radius is zero.

    It starts from `x`, with the multipliers of `first`, a solution at a larger delta.
    """
    loss_factor = 1 / 2 if data.loss == "squares" else 1 / data.gamma**2
    radius = safe_sqrt(data.delta / loss_factor)
    unit = stop_gradient(positive_or(norm(1.0 * data.b), 1))

    def residual(x: Array, _: None) -> Array:
        return (data.A(x) - data.b) / unit

    bound = Inequality(lambda x, _: -radius / unit, nonsmooth=L2().of(residual))
    problem = Problem(nonsmooth=data.objective, constraints=[bound])
    dual = stop_gradient(2 * loss_factor * first.multipliers[0] * unit**2 * to_real(residual(first.x, None)))
    warm = first._warm_start._replace(
        y=jnp.where(first.success, jnp.concatenate([norm(dual)[None], dual]), 0)
    )
    warm = warm._replace(
        curvatures=Curvatures.unknown(warm.y), scales=warm.scales._replace(curvature=0 * unit)
    )
    second, _ = attempt(problem, x, warm, None, options, is_lazy, requirements_hold(data), is_polish=True)
    reached = radius + second.residuals.violation * unit
    return replace(
        second,
        multipliers=(second.multipliers[0] / unit / positive_or(2 * loss_factor * radius, 1),),
        residuals=replace(second.residuals, violation=stop_gradient(loss_factor * (reached**2 - radius**2))),
        stats=replace(second.stats, method=first.stats.method).after(
            first.stats.steps, first.stats.accepted_steps
        ),
        history=first.history,
        _warm_start=first._warm_start,
    )
