"""Functions that are called as they are, on the host, with the user's Jacobian or with differences."""

import itertools
import weakref
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..numerics import limits, tolerances
from ..runtime.host import on_host

# A program looks its function up by number, so that one program serves all functions of a shape.
_FUNCTIONS: "weakref.WeakValueDictionary[int, NumPyFunction]" = weakref.WeakValueDictionary()
_NUMBERS = itertools.count()


class NumPyFunction:
    """A function as SciPy calls it, but never twice at one point. `start` has the dtype of the solve."""

    def __init__(self, function: Any, args: tuple[Any, ...], jac: Any, start: Any, bounds: tuple[Any, Any]):
        self._function = function
        self._args = args
        self._jac = jac
        self._lower, self._upper = (np.broadcast_to(bound, start.shape).ravel() for bound in bounds)
        self.start = self.clipped(np.ravel(start)).reshape(start.shape).astype(start.dtype)
        self.takes_differences = not (jac is True or callable(jac))
        self.error: BaseException | None = None
        self.calls = [0, 0]
        # The program may call from another thread, which has none of the caller's settings.
        self._has_x64 = jax.enable_x64.value
        self._on_errors: Any = {name: "ignore" if how == "warn" else how for name, how in np.geterr().items()}
        self._as_array: Callable[[Any], Any] = np.array
        self._results: tuple[dict[bytes, Any], dict[bytes, Any]] = {}, {}
        try:
            self.shape = self.value(self.start).shape
        except (AttributeError, TypeError):
            # It may use what only JAX's arrays have, such as `x.at`.
            self._as_array = jnp.array
            self.shape = self.value(self.start).shape
        self.number = next(_NUMBERS) % 2**31
        _FUNCTIONS[self.number] = self

    def clipped(self, x: np.ndarray) -> np.ndarray:
        return np.clip(x, self._lower, self._upper)

    def derivative(self, order: int, x: np.ndarray) -> np.ndarray:
        """After an exception all is NaN, which ends the solve, and `error` can be raised as it was."""
        shape = self.shape + (x.size,) * order
        if self.error is None and np.isfinite(x).all():
            try:
                return (self.slopes(x) if order else self.value(x)).reshape(shape)
            except BaseException as error:
                self.error = error
        return np.full(shape, np.nan)

    def value(self, x: np.ndarray) -> np.ndarray:
        return self._once(0, x, self._evaluated)[0]

    def slopes(self, x: np.ndarray) -> np.ndarray:
        return self._once(1, x, self._differentiated)[0]

    def _once(self, order: int, x: np.ndarray, compute: Callable[[np.ndarray], list[np.ndarray]]) -> Any:
        # Adding zero makes −0 and 0 one point.
        x = np.ravel(x).astype(self.start.dtype) + 0
        known = self._results[order]
        if (results := known.pop(x.tobytes(), None)) is None:
            self.calls[order] += 1
            results = compute(x)
        known[x.tobytes()] = results
        if len(known) > 2 + limits.REMEMBERED_ENTRIES // (x.size + sum(map(np.size, results))):
            del known[next(iter(known))]
        return results

    def _called(self, function: Callable[..., Any], x: np.ndarray) -> Any:
        with jax.enable_x64(self._has_x64), np.errstate(**self._on_errors):
            return function(self._as_array(x.reshape(self.start.shape)), *self._args)

    def _evaluated(self, x: np.ndarray) -> list[np.ndarray]:
        result = self._called(self._function, x)
        return [self._copied(part) for part in (result[:2] if self._jac is True else [result])]

    def _differentiated(self, x: np.ndarray) -> list[np.ndarray]:
        if self.takes_differences:
            return [np.stack([self._difference(x, i) for i in range(x.size)], -1)]
        return (
            self._once(0, x, self._evaluated)[1:]
            if self._jac is True
            else [self._copied(self._called(self._jac, x))]
        )

    def _copied(self, result: Any) -> np.ndarray:
        if result is None:
            raise ValueError("A function that `minimize` was given returned None, and must return numbers.")
        return np.array(result.toarray() if hasattr(result, "toarray") else result, self.start.dtype)

    def _difference(self, x: np.ndarray, i: int) -> np.ndarray:
        """Of second order, and inside the bounds."""
        unit = np.arange(x.size) == i
        step = tolerances.difference_step(x) * max(abs(x[i]), 1)
        below = x[i] - self._lower[i]
        above = self._upper[i] - x[i]
        if min(below, above) >= step:
            return (self.value(x + step * unit) - self.value(x - step * unit)) / (2 * step)
        step = min(step, above / 2) if above >= below else -min(step, below / 2)
        if step == 0:
            return np.zeros(self.shape)
        near, far = (self.value(self.clipped(x + k * step * unit)) for k in (1, 2))
        return (4 * near - far - 3 * self.value(x)) / (2 * step)


class UntracedFunction(eqx.Module):
    number: Any
    shape: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, function: NumPyFunction):
        self.number = np.int32(function.number)
        self.shape = function.shape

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
