"""Folded concave penalties Σ h(|xᵢ|), each split as h′(0)‖x‖₁ minus a convex function (Lu, 2013)."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..inputs.parameters import Requirements, above, as_parameter, nonnegative, require_broadcast
from ..numerics.arrays import direction, magnitude
from ..numerics.trees import replace
from .base import Expression, Summand, Term
from .l1 import L1


class FoldedPenalty(Expression):
    """A penalty whose parameters are scalars or broadcast against `x`."""

    weight: Any = eqx.field(default=1.0, converter=as_parameter)

    def slope(self) -> Any:
        """h′(0), the least ℓ1 weight that leaves a convex remainder."""
        return self.weight

    @abc.abstractmethod
    def remainder(self, size: Array) -> Array:
        """h′(0) size − h(size)."""

    def requirements(self) -> Requirements:
        yield nonnegative("weight", self.weight)

    def _concave_part(self) -> Term:
        return _SmoothRemainder(self)

    def summands(self) -> tuple[Summand, ...]:
        return Summand(replace(L1(), weight=self.slope())), Summand(self._concave_part(), subtracted=True)


class _Remainder(Term):
    penalty: Any

    def value(self, x: Array) -> Array:
        for name, parameter in vars(self.penalty).items():
            require_broadcast(f"{type(self.penalty).__name__}'s {name}", parameter, x.shape)
        return jnp.sum(self.penalty.remainder(magnitude(x)))


class _SmoothRemainder(_Remainder):
    differentiable: ClassVar[bool] = True


class _CappedRemainder(_Remainder):
    separable: ClassVar[bool] = True
    sign_invariant: ClassVar[bool] = True

    def prox(self, x: Array, step: Array) -> Array:
        excess = magnitude(x) - self.penalty.eta
        return x - direction(x) * jnp.clip(excess, 0, step * self.penalty.weight)


class SCAD(FoldedPenalty):
    """The penalty of Fan and Li: slope w up to |x| = w, falling linearly to zero at |x| = a w."""

    a: Any = eqx.field(default=3.7, converter=as_parameter)

    def requirements(self) -> Requirements:
        yield from super().requirements()
        yield above("a", self.a, 1)

    def remainder(self, size: Array) -> Array:
        w, a = self.weight, self.a
        curved = jnp.where(size <= w, 0, (size - w) ** 2 / (2 * (a - 1)))
        return jnp.where(size <= a * w, curved, w * size - (a + 1) * w**2 / 2)


class MCP(FoldedPenalty):
    """Zhang's minimax concave penalty: w|x| − x²/(2 gamma) up to |x| = gamma w, then constant."""

    gamma: Any = eqx.field(default=3.0, converter=as_parameter)

    def requirements(self) -> Requirements:
        yield from super().requirements()
        yield above("gamma", self.gamma, 0)

    def remainder(self, size: Array) -> Array:
        w, gamma = self.weight, self.gamma
        return jnp.where(size <= gamma * w, size**2 / (2 * gamma), w * size - gamma * w**2 / 2)


class CappedL1(FoldedPenalty):
    """Σ w min(|xᵢ|, eta)."""

    eta: Any = eqx.field(default=1.0, converter=as_parameter)

    def requirements(self) -> Requirements:
        yield from super().requirements()
        yield above("eta", self.eta, 0)

    def remainder(self, size: Array) -> Array:
        return jnp.where(size < self.eta, 0, self.weight * (size - self.eta))

    def _concave_part(self) -> Term:
        return _CappedRemainder(self)


class LogPenalty(FoldedPenalty):
    """Σ w log(1 + |xᵢ|/eps)."""

    eps: Any = eqx.field(default=0.1, converter=as_parameter)

    def requirements(self) -> Requirements:
        yield from super().requirements()
        yield above("eps", self.eps, 0)

    def slope(self) -> Any:
        return self.weight / self.eps

    def remainder(self, size: Array) -> Array:
        return self.weight * (size / self.eps - jnp.log1p(size / self.eps))


class Lq(FoldedPenalty):
    """Σ w (|xᵢ| + eps)^q for 0 < q ≤ 1. The shift `eps` keeps the slope at zero finite."""

    q: Any = eqx.field(default=0.5, converter=as_parameter)
    eps: Any = eqx.field(default=0.01, converter=as_parameter)

    def requirements(self) -> Requirements:
        yield from super().requirements()
        yield (self.q > 0) & (self.q <= 1), "q must lie in (0, 1]"
        yield above("eps", self.eps, 0)

    def slope(self) -> Any:
        return self.weight * self.q * self.eps ** (self.q - 1)

    def remainder(self, size: Array) -> Array:
        return self.slope() * size - self.weight * (size + self.eps) ** self.q
