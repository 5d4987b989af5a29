"""A function g of one kink, entry by entry, as a term plus a remainder that is smooth at that kink.

With w the slope of g where the kink k is least, g(k) = w k + (g(k) − w k). This is how Lu (2013) splits
a concave penalty, and how `terms/folded.py` splits the named ones.
"""

from collections.abc import Container
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...numerics import tolerances
from ...numerics.arrays import epsilon, tiny
from ...numerics.trees import is_traced
from ...terms import Summand
from .graph import COPIES
from .monotonicity import Monotonicity
from .recognition import COMPARISONS, PAIR, Kink

_ENTRYWISE = {
    *["add", "sub", "mul", "div", "neg", "abs", "max", "min", "clamp", "select_n", "and", "or", "not"],
    *["pow", "integer_pow", "square", "sqrt", "rsqrt", "cbrt", "exp", "exp2", "expm1", "log", "log1p"],
    *["sin", "cos", "atan", "sinh", "cosh", "tanh", "asinh", "erf", "logistic"],
    *COPIES,
    *COMPARISONS,
}
# How far from the kink g's slope is sampled, to learn by how much g rises.
_DISTANCES = 10.0 ** np.arange(-12, 3, 2)


class FoldedTerm(Summand):
    """The term w k of the fold with this number."""

    number: int = eqx.field(default=0, static=True)


class Fold:
    """The steps from the kink `value` to `root`. Kinks that are `taken` out are not followed."""

    def __init__(self, monotonicity: Monotonicity, value: int, kink: Kink, root: int, taken: Container[int]):
        self.graph = graph = monotonicity.graph
        self.value = value
        self.kink = kink
        self.root = root
        self.steps: list[int] = []
        # Each of these is a function of one entry of the kink, and of nothing else that varies.
        own = {value}
        reached = {value}
        shape = graph.types[value].shape
        self.is_separable = kink.kind != PAIR or not graph.varies[kink.parts[1].value]
        for each in graph.ancestors([root], without=taken):
            step = graph.makers.get(each)
            if each <= value or step is None or not reached.intersection(step.inputs):
                continue
            is_own = [i in own or not graph.varies[i] for i in step.inputs]
            if step.name in _ENTRYWISE and all(is_own) and graph.types[each].shape == shape:
                own.add(each)
            elif not (monotonicity.slopes(each).is_linear or (step.name == "select_n" and is_own[0])):
                self.is_separable = False
            reached.add(each)
            self.steps.append(each)
        self.is_separable &= root in reached

    def has_slope(self) -> bool:
        """Whether the kink survives in g, as it does not in a Huber loss. Data are presumed positive."""

        def presumed(number: int, constant: Any) -> Any:
            like = self.graph.types[number]
            return np.full(like.shape, 1 + 0.1 * number, like.dtype) if is_traced(constant) else constant

        def slopes() -> Array:
            overrides = {i: lambda _, i=i, c=c: presumed(i, c) for i, c in self.graph.constants.items()}
            return self._slopes(np.zeros(1), overrides)

        with jax.core.eval_context():
            return not np.all(np.asarray(jax.jit(slopes)()) <= 100 * tiny(self.graph.types[0]))

    def least(self, overrides: dict[int, Any] | None = None) -> Array:
        """The kink's value on the kink."""
        like = self.graph.types[self.value]
        other = self.kink.parts[-1].value
        if self.kink.kind != PAIR:
            return jnp.zeros(like.shape, like.dtype)
        constant = self.graph.evaluate([other], jnp.zeros(0), overrides or {})[other]
        return jnp.broadcast_to(constant, like.shape).astype(like.dtype)

    def weights(self) -> Array:
        """Any w up to g's slope is sound, and a huge one would cancel the remainder's digits."""
        slopes = self._slopes(np.r_[0, _DISTANCES], {})
        rise = jnp.max(jnp.nan_to_num(slopes[1:].T * _DISTANCES.astype(slopes.dtype), posinf=0), -1).T
        # A cap that the sampled slopes do not call for, since g is flat or falls there, is no cap.
        cap = jnp.where(rise > 0, tolerances.steepest_fold(slopes) * rise, jnp.inf)
        weights = jnp.minimum(slopes[0], cap)
        return jax.lax.stop_gradient(jnp.where((weights > 0) & (weights < jnp.inf), weights, 0))

    def weights_at(self, kink: Array, most: Array) -> Array:
        """g's slopes at these values of the kink, between zero and `most`."""
        slopes = self._slopes(jnp.abs(kink - self.least())[None], {})[0]
        return jnp.where(slopes < most, jnp.maximum(slopes, 0), most)

    def _slopes(self, distances: Any, overrides: dict[int, Any]) -> Array:
        """The root's slopes in each entry of the kink, at these distances just past it."""
        graph = self.graph
        least = self.least(overrides)
        sign = self.kink.convexity
        others = {i for each in self.steps for i in graph.makers[each].inputs} - {self.value, *self.steps}
        # What else varies is only added to g, so it may count as zero.
        known = graph.evaluate([i for i in others if not graph.varies[i]], jnp.zeros(0), overrides)
        known |= {i: graph.zeros(i) for i in others if graph.varies[i]}

        def root(kink: Array) -> Array:
            values = known | {self.value: kink}
            for each in self.steps:
                step = graph.makers[each]
                values.update(zip(step.outputs, step(*(values[i] for i in step.inputs)), strict=True))
            return jnp.sum(values[self.root])

        def slope(distance: Array) -> Array:
            past = distance + 2 * epsilon(least) * jnp.abs(least) + tiny(least)
            return sign * jax.grad(root)(least + sign * past)

        return jax.vmap(slope)(jnp.asarray(distances, least.dtype))
