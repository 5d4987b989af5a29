"""The objective's `LqHinge` terms, smoothed as in (4.1) of Liu, Ma, Dai and Zhang."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.interpreters import partial_eval

from ..numerics.arrays import inner, positive_or
from ..numerics.flat import join, split
from ..numerics.roots import decreasing_root
from ..terms import LqHinge, Summand


class Hinges(eqx.Module):
    """Σ wᵢ max(tᵢ, 0)^qᵢ for affine t(x). A two-sided term has a row for each sign."""

    rows: Callable[[Array], Array]
    weights: Array
    powers: Array
    mu: Array
    # Each term's shape, and whether it is two-sided.
    kinds: tuple[tuple[tuple[int, ...], bool], ...] = eqx.field(static=True)

    @classmethod
    def gather(cls, terms: list[tuple[Summand, Callable[[Array], Array]]], like: Any, hoist: Any) -> "Hinges":
        maps = []
        weights = []
        powers = []
        kinds = []
        for part, operand in terms:
            term = part.term
            assert isinstance(term, LqHinge)
            if part.subtracted:
                raise ValueError("LqHinge cannot be subtracted; `Lq` can.")
            if not _is_affine(operand, like):
                raise ValueError(
                    "LqHinge.of(F) needs an affine F. For a nonlinear F use `Lq().of(F)` or `Hinge().of(F)`."
                )
            value = jax.eval_shape(operand, like)
            jax.eval_shape(lambda z, part=part: part.value(z), value)
            kinds.append((value.shape, term.two_sided))
            for sign in (1, -1)[: 1 + term.two_sided]:
                maps.append((sign, operand))
                weights.append(jnp.broadcast_to(part.scale * term.weight, value.shape))
                powers.append(jnp.broadcast_to(term.q, value.shape))

        def rows(x: Array) -> Array:
            values = {operand: operand(x) for _, operand in terms}
            return join([sign * values[operand] for sign, operand in maps], x.dtype)

        one = jnp.ones((), like.dtype)
        return cls(hoist(rows, 1), join(weights, like.dtype), join(powers, like.dtype), one, tuple(kinds))

    def smoothed(self, t: Array) -> Array:
        theta = jnp.where(t > self.mu, t, jnp.where(t <= 0, 0, t) ** 2 / (2 * self.mu) + self.mu / 2)
        # Less its value at zero, which is large beside the changes that a line search must see.
        return inner(self.weights, jnp.exp(self.powers * jnp.log(theta)) - (self.mu / 2) ** self.powers)

    def exact(self, t: Array) -> Array:
        return inner(self.weights, jnp.where(t > 0, positive_or(t, 1) ** self.powers, 0))

    def curvatures(self, t: Array) -> Array:
        """The weighted κ of (4.5), which bounds the smoothing's second derivative nearby."""
        near = (t >= -self.mu) & (t <= 2 * self.mu)
        return jnp.where(near, 4 * self.weights * self.powers * self.mu ** (self.powers - 2), 0)

    def best_length(self, x: Array, move: Array, predicted: Array) -> tuple[Array, Array]:
        """How far to go along a Newton step that promises `predicted`, and the change to expect.

        A quadratic model cannot see a kink ahead of it, and the smoothed ones are too narrow to hit
        by halving the step. The rows are affine, so the true hinges are cheap to follow instead.
        """
        t, change = jax.jvp(self.rows, (x,), (move,))

        def along(length: Array) -> Array:
            return self.smoothed(t + length * change)

        zero = jnp.zeros_like(predicted)
        (value, slope), (_, curvature) = jax.jvp(jax.value_and_grad(along), (zero,), (zero + 1,))

        def total(length: Array) -> Array:
            unseen = along(length) - value - length * (slope + length * curvature / 2)
            return predicted * length * (2 - length) + unseen

        slack = 0.1 * jnp.abs(predicted)
        length = decreasing_root(lambda a: -jax.grad(total)(a) - slack, zero + 1, 1.0, 2 * slack)
        blocked = (predicted < 0) & (total(zero + 1) > predicted / 2) & (total(length) < 0)
        return jnp.where(blocked, length, 1), jnp.where(blocked, total(length), predicted)

    def multipliers(self, x: Array) -> tuple[Array, ...]:
        """(5.44) for each term, zero on rows farther than mu from their kink; signed if two-sided."""
        t = self.rows(x)
        slopes = jnp.where(t <= self.mu, jax.grad(lambda t: self.smoothed(t))(t), 0)
        sizes = [math.prod(shape) * (1 + two_sided) for shape, two_sided in self.kinds]
        parts = zip(split(slopes, sizes), self.kinds, strict=True)
        sides = [part.reshape(-1, *shape) for part, (shape, _) in parts]
        return tuple(side[0] - side[1:].sum(axis=0) for side in sides)


def _is_affine(function: Callable[[Array], Array], like: Any) -> bool:
    """Whether the function's derivative can be computed without knowing the point."""
    jaxpr = jax.make_jaxpr(lambda x, v: jax.jvp(function, (x,), (v,))[1])(like, like).jaxpr
    return not partial_eval.dce_jaxpr(jaxpr, [True])[1][-2]
