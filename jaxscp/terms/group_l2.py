from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..inputs.parameters import Requirements, as_parameter, nonnegative, require_broadcast
from ..numerics.arrays import safe_sqrt, squared
from ..numerics.trees import is_traced
from .base import Term
from .l2 import removed_fraction


class GroupL2(Term):
    """The sum of the groups' Euclidean norms, Σ w_g‖x_g‖₂, with one weight or one for each group.

    `groups` is an integer label from 0 for each entry of `x`, or the size of consecutive groups.
    By default each row (each slice along the last axis) is a group. For overlapping groups, add
    `L2().on(...)` terms.
    """

    weight: Any
    labels: Any
    group_size: int | None = eqx.field(static=True)
    group_count: int | None = eqx.field(static=True)

    homogeneous: ClassVar[bool] = True
    sign_invariant: ClassVar[bool] = True

    def __init__(self, weight: Any = 1.0, groups: Any = None):
        self.weight = as_parameter(weight)
        if groups is None or isinstance(groups, int | np.integer):
            self.labels = None
            self.group_count = None
            self.group_size = None if groups is None else int(groups)
            return
        self.labels = groups if is_traced(groups) else np.array(groups)
        if self.labels.dtype.kind not in "iu":
            raise TypeError(f"GroupL2: groups must be integer labels, got {self.labels.dtype}.")
        self.group_size = None
        if is_traced(groups):
            self.group_count = self.weight.size if self.weight.ndim else self.labels.size
        else:
            self.group_count = int(self.labels.max(initial=0)) + 1

    def requirements(self) -> Requirements:
        yield nonnegative("weight", self.weight)
        yield self.group_size is None or self.group_size > 0, "the group size must be positive"
        if self.labels is not None:
            yield (self.labels >= 0) & (self.labels < self.group_count), "group labels must start at 0"

    def _lengths(self, x: Array) -> Array:
        if self.labels is not None:
            if self.labels.shape not in (x.shape, (x.size,)):
                raise ValueError(f"GroupL2: groups has shape {self.labels.shape}, but x has {x.shape}.")
            return safe_sqrt(jax.ops.segment_sum(squared(x).ravel(), self.labels.ravel(), self.group_count))
        if self.group_size is not None:
            if x.size % self.group_size:
                raise ValueError(f"GroupL2: groups of {self.group_size} do not divide {x.size} entries.")
            x = x.reshape(-1, self.group_size)
        elif x.ndim < 2:
            raise ValueError(f"GroupL2: x has shape {x.shape} and so no rows to group; pass `groups`.")
        return safe_sqrt(jnp.sum(squared(x), axis=-1))

    def _removed(self, x: Array, step: Array) -> Array:
        fractions = removed_fraction(self._lengths(x), step * self.weight).ravel()
        if self.labels is not None:
            return fractions[self.labels].reshape(x.shape)
        return jnp.repeat(fractions, x.size // fractions.size).reshape(x.shape)

    def value(self, x: Array) -> Array:
        lengths = self._lengths(x)
        require_broadcast("GroupL2's weight", self.weight, lengths.shape)
        return jnp.sum(self.weight * lengths)

    def prox(self, x: Array, step: Array) -> Array:
        return x * (1 - self._removed(x, step))

    def envelope_gradient(self, x: Array, step: Array) -> Array:
        return x * (self._removed(x, step) / step)
