"""Choosing how each of the user's functions runs: compiled, or as it is on the host."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..domains import Box
from ..inputs.foreign import as_jax_sparse
from ..numerics import tolerances
from ..runtime.compilation import compiled
from ..runtime.settings import is_eager
from .purity import is_pure
from .traced import TracedFunction
from .untraced import NumPyFunction, UntracedFunction


class NeedsOwnPrecision(Exception):
    """A function that is written in JAX works only in the precision of its caller."""


class FunctionWrapper:
    """`x0` has the dtype of the solve. If it `is_widened`, the caller works in float32."""

    def __init__(self, x0: Any, box: Box | None, is_widened: bool):
        self.untraced: list[NumPyFunction] = []
        self._x0 = x0
        self._box = box or Box()
        self._is_widened = is_widened
        count = max(np.size(self._box.lower), np.size(self._box.upper))
        if count not in (1, x0.size) and x0.ndim == 1:
            raise ValueError(f"There are {count} bounds for {x0.size} variables.")

    def of(self, function: Callable[..., Any], args: tuple[Any, ...], jac: Any = None) -> Any:
        """`jac` is as in SciPy: a function, True if `function` returns it too, or else not given."""
        if not is_eager() or np.iscomplexobj(self._x0):
            return _traced(function, args, jac is True, self._x0)
        try:
            plain = NumPyFunction(function, args, jac, self._x0, (self._box.lower, self._box.upper))
        except TypeError as error:
            if self._is_widened:
                raise NeedsOwnPrecision from error
            raise
        if is_pure(function, args) and (not callable(jac) or is_pure(jac, args)):
            traced = None
            with contextlib.suppress(Exception):
                traced = _traced(function, args, jac is True, self._x0)
            if traced is not None and self._is_widened and traced.dtype == np.float32:
                raise NeedsOwnPrecision
            if traced is not None and _agree(traced, plain):
                return traced
        self.untraced.append(plain)
        return UntracedFunction(plain)


def _traced(function: Callable[..., Any], args: tuple[Any, ...], has_jac: bool, x0: Any) -> TracedFunction:
    """With the floats and arrays of `args` as data if that works, so that new ones need no new program."""
    data: list[Any] = []
    _with_data(args, lambda leaf: data.append(leaf))

    def call(x: Array, *given: Any) -> Array:
        waiting = iter(given)
        value = function(x, *_with_data(args, lambda leaf: next(waiting, leaf)))
        return jnp.asarray(value[0] if has_jac else value)

    if data:
        with contextlib.suppress(Exception):
            return TracedFunction(call, x0, data)
    return TracedFunction(call, x0, [])


def _with_data(value: Any, replaced: Callable[[Any], Any]) -> Any:
    """Unlike a map over a pytree, this keeps a dictionary's order and leaves other objects alone."""
    if type(value) in (tuple, list):
        return type(value)(_with_data(each, replaced) for each in value)
    if type(value) is dict:
        return {key: _with_data(each, replaced) for key, each in value.items()}
    if hasattr(value, "tocoo"):
        return as_jax_sparse(value)
    is_array = type(value) is np.ndarray or isinstance(value, jax.Array)
    return replaced(value) if isinstance(value, float) or (is_array and value.dtype.kind == "f") else value


def _agree(traced: TracedFunction, plain: NumPyFunction) -> bool:
    """Whether the trace gives the function's values, and its given derivative, at the start and near it."""
    start = plain.start.ravel()
    near = start + 0.1 * _generic(start.size) * np.maximum(np.abs(start), 1e-2)
    near = np.where(plain.clipped(near) == near, near, plain.clipped(2 * start - near))
    try:
        return all(_agree_at(traced, plain, x.astype(start.dtype)) for x in (start, near))
    except Exception:
        return False


def _generic(size: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(-1, 1, size)


def _agree_at(traced: TracedFunction, plain: NumPyFunction, x: np.ndarray) -> bool:
    shaped = x.reshape(plain.start.shape)
    if plain.takes_differences:
        return _is_close(_value(traced, shaped), plain.value(x))
    weights = _generic(int(np.prod(plain.shape))).astype(x.dtype)
    value, gradient = _weighted_gradient(traced, shaped, weights)
    if not _is_close(value, plain.value(x)):
        return False
    return _is_close(gradient, weights @ plain.slopes(x).reshape(-1, x.size))


@compiled
def _value(traced: TracedFunction, x: Array) -> Array:
    return traced(x)


@compiled
def _weighted_gradient(traced: TracedFunction, x: Array, weights: Array) -> tuple[Array, Array]:
    value, pullback = jax.vjp(lambda x: jnp.ravel(traced(x)).astype(x.dtype), x)
    return value, pullback(weights)[0]


def _is_close(ours: Any, theirs: np.ndarray) -> bool:
    ours, theirs = np.ravel(ours), np.ravel(theirs)
    slack = tolerances.same_function(theirs) * np.max(np.abs(theirs), initial=0, where=np.isfinite(theirs))
    return ours.shape == theirs.shape and bool(np.allclose(ours, theirs, 0, slack, equal_nan=True))
