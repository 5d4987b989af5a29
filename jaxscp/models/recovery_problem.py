"""One sparse-recovery instance, and the two ways to state it as a `Problem`."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..methods import Curvatures
from ..numerics.arrays import norm, positive_or, replace, safe_sqrt, stop_gradient, to_real
from ..parameters import Checked, Requirements, above, nonnegative, requirements_hold
from ..problem import Inequality, Problem
from ..solution import Solution, WarmStart
from ..solver import Options, solve_traced
from ..terms import L1, L2, Expression
from .losses import LOSSES
from .operators import Operator


class SparseRecovery(Checked):
    """The data of one instance, or of a batch."""

    A: Operator
    b: Any
    delta: Any
    mu: Any  # None for zero, which spares the solve the subtracted term
    gamma: Any
    loss: str = eqx.field(static=True)

    def requirements(self) -> Requirements:
        if self.loss == "poisson":
            yield abs(self.delta) < np.inf, "delta must be finite"
            yield ~(self.b < 0), "b must hold counts, which are not negative, for the Poisson loss"
        else:
            yield nonnegative("delta", self.delta)
        if self.mu is not None:
            yield (self.mu >= 0) & (self.mu <= 1), "mu must lie in [0, 1]"
        yield above("gamma", self.gamma, 0)

    @property
    def objective(self) -> Expression:
        return L1() if self.mu is None else L1() - replace(L2(), weight=self.mu)

    @property
    def loss_unit(self) -> Array:
        """Dividing the constraint by this makes the tolerance on it relative to delta."""
        return stop_gradient(
            jnp.ones_like(self.delta) if self.loss == "poisson" else positive_or(self.delta, 1)
        )

    def loss_at(self, z: Array) -> Array:
        return LOSSES[self.loss](z, self.b, self.gamma)

    def loss_of(self, x: Array) -> Array:
        return self.loss_at(self.A(x))

    def smallest_delta(self, b_norm: Any, eps: float) -> Any:
        """Below this the loss's gradient is mostly rounding error, so ‖Ax − b‖ is bounded instead."""
        radius = 3 * eps**0.4 * b_norm
        if self.loss == "squares":
            return radius**2 / 2
        # The Lorentzian loss is quadratic, to rounding, only while it is this small.
        quadratic = (radius / self.gamma) ** 2
        return quadratic * eps**0.5 / (quadratic + eps**0.5)


def solve_bounded_loss(
    data: SparseRecovery, start: Array, warm: WarmStart | None, options: Options
) -> Solution:
    unit = data.loss_unit

    def excess(x: Array, _: None) -> Array:
        return (data.loss_of(x) - data.delta) / unit

    problem = Problem(nonsmooth=data.objective, constraints=[Inequality(excess)])
    solution = solve_traced(problem, start, warm, None, options, requirements_hold(data))
    history = solution.history
    return replace(
        solution,
        multipliers=(solution.multipliers[0] / unit,),
        residuals=replace(solution.residuals, violation=solution.residuals.violation * unit),
        history=history and replace(history, violation=history.violation * unit),
    )


def solve_bounded_residual(data: SparseRecovery, x: Array, first: Solution, options: Options) -> Solution:
    """‖Ax − b‖ ≤ radius, which has a multiplier even when the radius is zero.

    It starts from `x`, with the multipliers of `first`, a solution at a larger delta.
    """
    stiffness = 1 / 2 if data.loss == "squares" else 1 / data.gamma**2
    radius, unit = safe_sqrt(data.delta / stiffness), stop_gradient(positive_or(norm(1.0 * data.b), 1))

    def residual(x: Array, _: None) -> Array:
        return (data.A(x) - data.b) / unit

    bound = Inequality(lambda x, _: -radius / unit, nonsmooth=L2().of(residual))
    problem = Problem(nonsmooth=data.objective, constraints=[bound])
    pull = stop_gradient(2 * stiffness * first.multipliers[0] * unit**2 * to_real(residual(first.x, None)))
    warm = first._warm_start._replace(
        y=jnp.where(first.success, jnp.concatenate([norm(pull)[None], pull]), 0)
    )
    warm = warm._replace(
        curvatures=Curvatures.unknown(warm.y), scales=warm.scales._replace(curvature=0 * unit)
    )
    second = solve_traced(problem, x, warm, None, options, requirements_hold(data))
    reached = radius + second.residuals.violation * unit
    return replace(
        second,
        multipliers=(second.multipliers[0] / unit / positive_or(2 * stiffness * radius, 1),),
        residuals=replace(second.residuals, violation=stop_gradient(stiffness * (reached**2 - radius**2))),
        stats=replace(second.stats, method=first.stats.method).after(
            first.stats.steps, first.stats.accepted_steps
        ),
        history=first.history,
        _warm_start=first._warm_start,
    )
