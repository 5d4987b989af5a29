"""Numeric parameters of terms, domains and methods, and the conditions they must meet."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..numerics.trees import is_traced
from ..runtime.settings import own_settings
from .foreign import as_numpy

Requirements = Iterator[tuple[Any, str]]


def as_data(name: str, value: Any) -> Any:
    """An array of numbers, left on the host if it is there."""
    array = jnp.asarray(value) if is_traced(value) or isinstance(value, jax.Array) else as_numpy(value)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must be a number or an array of numbers, got {type(value).__name__}.")
    return array


def as_parameter(value: Any) -> Any:
    """A floating-point array, so that a new value is new data and never a new program."""
    if callable(value):
        raise TypeError("A parameter cannot be a function. To apply a term to one, write `L1(w).of(F)`.")
    array = as_data("A parameter", value)
    # A weakly typed array would be traced apart from an ordinary one.
    dtype = array.dtype if array.dtype.kind in "fc" else float
    # The copy lets the caller overwrite its array.
    return array.astype(dtype, copy=isinstance(array, np.ndarray))


def as_optional_parameter(value: Any) -> Any:
    return None if value is None else as_parameter(value)


def nonnegative(name: str, value: Any) -> tuple[Any, str]:
    return (value >= 0) & (value < np.inf), f"{name} must be finite and nonnegative"


def above(name: str, value: Any, bound: float) -> tuple[Any, str]:
    return (value > bound) & (value < np.inf), f"{name} must be finite and greater than {bound:g}"


def scalar(name: str, value: Any) -> tuple[Any, str]:
    return np.ndim(value) == 0, f"{name} must be a scalar, but has shape {np.shape(value)}"


def require_broadcast(name: str, value: Any, shape: tuple[int, ...]) -> None:
    """Refuse a `value` that does not broadcast to `shape`, or that would enlarge it."""
    own = np.shape(value)
    if len(own) > len(shape) or any(a not in (1, b) for a, b in zip(own[::-1], shape[::-1], strict=False)):
        raise ValueError(f"{name} has shape {own}, but it applies to an array of shape {shape}.")


class Checked(eqx.Module):
    """A module that refuses bad concrete parameters when built, and reports bad traced ones."""

    def requirements(self) -> Requirements:
        """Pairs of a condition on the parameters and the words for it."""
        yield from ()

    def __check_init__(self) -> None:
        with jax.ensure_compile_time_eval(), own_settings():
            for holds, message in self.requirements():
                if not is_traced(holds) and not np.all(holds):
                    raise ValueError(f"{type(self).__name__}: {message}.")


def requirements_hold(tree: Any) -> jax.Array:
    """Whether every `Checked` module anywhere in `tree` meets its requirements."""
    holds = jnp.array(True)
    for node in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Checked)):
        if isinstance(node, Checked):
            for condition, _ in node.requirements():
                holds &= jnp.all(condition)
            holds &= requirements_hold(eqx.tree_flatten_one_level(node)[0])
    return holds
