"""The structure of a sparse recovery, which the engine has its own starts for."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..inputs.operators import Operator
from ..inputs.parameters import Checked, Requirements, above, nonnegative
from ..numerics import tolerances
from ..numerics.arrays import largest, positive_or
from ..numerics.trees import replace, stop_gradient
from ..problem import Inequality, Problem
from ..terms import L1, L2, Expression
from .losses import LOSSES


class SparseRecovery(Checked):
    """The data of one instance, or of a batch. Called, it is the function of the problem's constraint."""

    A: Operator
    b: Any
    delta: Any
    mu: Any  # None for zero, which spares the solve the subtracted term
    gamma: Any
    loss: str = eqx.field(static=True)
    keeps_start: bool = eqx.field(static=True)  # the caller's start chooses among the local minima
    is_rough: bool = eqx.field(static=True)  # delta stands for zero, and another solve will finish

    def __call__(self, x: Array, _: None) -> Array:
        return (self.loss_of(x) - self.delta) / self.loss_unit

    @property
    def problem(self) -> Problem:
        return Problem(nonsmooth=self.objective, constraints=[Inequality(self)])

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

    @property
    def needs_graduation(self) -> bool:
        """From afar a narrow Lorentzian takes most residuals for outliers, and a solve crawls or ends in
        a poor local minimum. A wider one with the same delta relaxes the constraint and has neither fault.
        """
        return self.loss == "lorentzian" and not self.keeps_start and not self.is_rough

    @property
    def first_width(self) -> Array:
        """A width of the Lorentzian at which x = 0 nearly meets the bound."""

        def too_narrow(width: Array) -> Array:
            violated = replace(self, gamma=width).loss_at(0 * self.b) > 1.5 * self.delta
            return violated & (width > 0) & (width < largest(self.b))

        return jax.lax.while_loop(too_narrow, lambda width: 2 * width, self.gamma)

    def loss_at(self, z: Array) -> Array:
        return LOSSES[self.loss](z, self.b, self.gamma)

    def loss_of(self, x: Array) -> Array:
        return self.loss_at(self.A(x))

    def smallest_delta(self, b_norm: Any, eps: float) -> Any:
        """Below this the loss's gradient is mostly rounding error, so ‖Ax − b‖ is bounded instead."""
        radius = tolerances.smallest_radius(eps) * b_norm
        if self.loss == "squares":
            return radius**2 / 2
        quadratic = (radius / self.gamma) ** 2
        limit = tolerances.quadratic_loss(eps)
        return quadratic * limit / (quadratic + limit)
