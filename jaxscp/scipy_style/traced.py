"""Functions that are traced on every call, and compiled only if the trace is new.

SciPy's users expect a function to see the present values of what it closes over, so its identity is no key.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from ..numerics import limits
from ..numerics.trees import Keyed, is_traced
from ..runtime.fingerprint import Contents, structure_of
from ..runtime.jaxprs import traced_apart


class _Program(Keyed):
    """A jaxpr with the constants that are part of it, equal to any other that computes the same."""

    def __init__(self, jaxpr: Any, fixed: list[Any]):
        self.jaxpr = jaxpr
        self.fixed = fixed
        self._key = structure_of(jaxpr), *(None if a is None else Contents(a) for a in fixed)


class TracedFunction(eqx.Module):
    data: list[Any]
    program: _Program = eqx.field(static=True)

    def __init__(self, function: Callable[..., Array], x: Array, given: list[Any]):
        """`function` takes x and then `given`."""
        jaxpr, constants, _ = traced_apart(lambda *inputs: function(*inputs), x, *given)
        fixed = [np.array(a) if _is_mostly_zero(a) else None for a in constants]
        self.data = [*(a for a, kept in zip(constants, fixed, strict=True) if kept is None), *given]
        self.data = [
            np.asarray(a) if not is_traced(a) and not isinstance(a, jax.Array | float) else a
            for a in self.data
        ]
        self.program = _Program(jaxpr, fixed)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.program.jaxpr.outvars[0].aval.shape

    @property
    def dtype(self) -> Any:
        return self.program.jaxpr.outvars[0].aval.dtype

    def __call__(self, x: Array, _: None = None) -> Array:
        data = iter(self.data)
        constants = [next(data) if a is None else a for a in self.program.fixed]
        return jax.core.eval_jaxpr(self.program.jaxpr, constants, x, *data)[0]


def _is_mostly_zero(array: Any) -> bool:
    """Its zeros are a structure, which is lost if it becomes data."""
    is_matrix = not is_traced(array) and np.ndim(array) > 1 and np.size(array) > limits.FEW_UNKNOWNS**2
    return bool(is_matrix and np.count_nonzero(array) < limits.SPARSE_SHARE * np.size(array))
