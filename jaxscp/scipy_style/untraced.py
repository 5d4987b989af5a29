"""Functions that JAX cannot trace. They run on the host, with the user's Jacobian or with differences."""

import itertools
import weakref
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from ..numerics import tolerances
from ..runtime.host import on_host

# A program looks its function up by number, so that one program serves all functions of a shape.
_FUNCTIONS: "weakref.WeakValueDictionary[int, NumPyFunction]" = weakref.WeakValueDictionary()
_NUMBERS = itertools.count()


class NumPyFunction:
    def __init__(self, function: Callable[..., Any], jacobian: Any, x0: np.ndarray, bounds: tuple[Any, Any]):
        self._function, self._jacobian = function, jacobian
        self._lower, self._upper = (np.broadcast_to(bound, x0.shape).ravel() for bound in bounds)
        self.error: BaseException | None = None
        self.calls, self._x_shape = [0, 0], x0.shape
        self._last: dict[int, tuple[bytes, np.ndarray]] = {}
        self.shape, self.number = np.shape(function(np.clip(x0, *bounds))), next(_NUMBERS) % 2**31
        _FUNCTIONS[self.number] = self

    @property
    def takes_differences(self) -> bool:
        return self._jacobian is None

    def derivative(self, order: int, x: np.ndarray) -> np.ndarray:
        """After an exception all is NaN, which ends the solve, and `error` can be raised as it was."""
        shape = self.shape + (x.size,) * order
        if self.error is None and np.isfinite(x).all() and self._last.get(order, (None,))[0] != x.tobytes():
            try:
                with jax.enable_x64(True), np.errstate(all="ignore"):
                    self._last[order] = (
                        x.tobytes(),
                        (self._slopes(x) if order else self._value(x)).reshape(shape),
                    )
            except BaseException as error:
                self.error = error
        return self._last[order][1] if self.error is None and np.isfinite(x).all() else np.full(shape, np.nan)

    def _value(self, x: np.ndarray) -> np.ndarray:
        self.calls[0] += 1
        return np.array(self._function(x.reshape(self._x_shape).copy()), float)

    def _slopes(self, x: np.ndarray) -> np.ndarray:
        self.calls[1] += 1
        if self._jacobian is None:
            return np.stack([self._difference(x, i) for i in range(x.size)], -1)
        matrix = self._jacobian(x.reshape(self._x_shape).copy())
        return np.array(matrix.toarray() if hasattr(matrix, "toarray") else matrix, float)

    def _difference(self, x: np.ndarray, i: int) -> np.ndarray:
        """Of second order, and inside the bounds."""
        unit, step = np.arange(x.size) == i, tolerances.difference_step(x) * max(abs(x[i]), 1)
        below, above = x[i] - self._lower[i], self._upper[i] - x[i]
        if min(below, above) >= step:
            return (self._value(x + step * unit) - self._value(x - step * unit)) / (2 * step)
        step = min(step, above / 2) if above >= below else -min(step, below / 2)
        if step == 0:
            return np.zeros(self.shape)
        near, far = (self._value(np.clip(x + k * step * unit, self._lower, self._upper)) for k in (1, 2))
        return (4 * near - far - 3 * self.derivative(0, x)) / (2 * step)


class UntracedFunction(eqx.Module):
    number: Any
    shape: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, function: NumPyFunction):
        self.number, self.shape = np.int32(function.number), function.shape

    def __call__(self, x: Array, _: None = None) -> Array:
        return _value(self.shape, x.ravel(), self.number)


def _derivative(order: int, x: np.ndarray, number: np.ndarray) -> np.ndarray:
    return _FUNCTIONS[int(number)].derivative(order, x)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _value(shape: tuple[int, ...], x: Array, number: Array) -> Array:
    return on_host(partial(_derivative, 0), shape, x, number)


@_value.defjvp
def _value_jvp(shape: tuple[int, ...], primals: Any, tangents: Any) -> tuple[Array, Array]:
    x, number = primals
    return _value(shape, x, number), _slopes(shape, x, number) @ tangents[0]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _slopes(shape: tuple[int, ...], x: Array, number: Array) -> Array:
    return on_host(partial(_derivative, 1), (*shape, x.size), x, number)


@_slopes.defjvp
def _slopes_jvp(shape: tuple[int, ...], primals: Any, tangents: Any) -> tuple[Array, Array]:
    # Numbers cross to the host as integers, whose derivative JAX would take for zero.
    raise TypeError("A NumPy function has no second derivative.")
