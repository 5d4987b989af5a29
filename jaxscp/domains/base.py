"""The interface of a domain."""

import abc
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..inputs.parameters import Checked, as_parameter, require_broadcast
from ..inputs.variables import Where, as_one_array, is_number_list
from ..numerics.trees import replace


class Domain(Checked):
    """A closed convex set that the variables are kept in, with the exceptions that the manual lists."""

    where: Where | None = eqx.field(default=None, static=True, kw_only=True)

    def on(self, where: Where) -> Self:
        """Limit this to part of `x`, given by a key or by a function such as `lambda x: x.weight`."""
        return replace(self, where=where)

    @abc.abstractmethod
    def fitted(self, x: Any) -> "Domain":
        """This domain with parameters shaped like `as_one_array(x)`, or an error if they disagree."""

    @abc.abstractmethod
    def project(self, x: Array) -> Array:
        """The nearest point of a fitted domain."""

    @abc.abstractmethod
    def drawn_in(self, x: Array, share: Any, unit: Array) -> Array:
        """A point of a fitted domain, moved off its edge by this share of its size, or of `unit`."""

    def overshoot(self, x: Array, move: Array) -> Array:
        """x + move − project(x + move). Override it where a formula avoids rounding the sum."""
        return x + move - self.project(x + move)


def as_parameter_tree(value: Any) -> Any:
    return jax.tree.map(as_parameter, value, is_leaf=is_number_list)


def spread_over(name: str, value: Any, x: Any) -> Array:
    """A scalar, an array or a pytree prefix of `x`, broadcast to the shape of `as_one_array(x)`."""
    whole = as_one_array(x)
    if eqx.is_array(value):
        require_broadcast(name, value, whole.shape)
        return jnp.broadcast_to(value, whole.shape)

    def fill(part: Array, subtree: Any) -> Any:
        for leaf in jax.tree.leaves(subtree):
            require_broadcast(name, part, leaf.shape)
        return jax.tree.map(lambda leaf: jnp.broadcast_to(part, leaf.shape), subtree)

    if eqx.is_array(x) and isinstance(value, list | tuple):
        return spread_over(name, jnp.asarray(value), x)
    arrays = eqx.filter(x, eqx.is_inexact_array)
    structure: Any = jax.tree.structure(value)
    try:
        subtrees = structure.flatten_up_to(arrays)
    except ValueError:
        raise ValueError(
            f"{name} has the structure {structure}, but x has {jax.tree.structure(arrays)}."
        ) from None
    return as_one_array([fill(*pair) for pair in zip(jax.tree.leaves(value), subtrees, strict=True)])


def require_real(domain: Domain, x: Any) -> None:
    if jnp.iscomplexobj(as_one_array(x)):
        raise TypeError(f"{type(domain).__name__} needs real variables, but x is complex.")
