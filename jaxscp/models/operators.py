"""The kinds of linear operator that the ready models accept, behind one interface."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jax import Array

from ..numerics.arrays import cast, is_traced


def as_data(name: str, value: Any) -> Any:
    """An array of numbers, left on the host if it is there."""
    array = jnp.asarray(value) if is_traced(value) or isinstance(value, jax.Array) else np.asarray(value)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must be an array of numbers, got {type(value).__name__}.")
    return array


class Operator(eqx.Module):
    """A dense matrix with optional leading batch axes, a sparse one, a Lineax operator or a function."""

    action: Any
    input_shape: tuple[int, ...] = eqx.field(static=True)
    output_shape: tuple[int, ...] | None = eqx.field(static=True)  # None until a function is traced
    dtype: Any = eqx.field(static=True)  # None for a function

    @classmethod
    def of(cls, A: Any, input_shape: tuple[int, ...] | None) -> "Operator":
        if isinstance(A, lx.AbstractLinearOperator):
            inputs, outputs = A.in_structure(), A.out_structure()
            if not isinstance(inputs, jax.ShapeDtypeStruct) or not isinstance(outputs, jax.ShapeDtypeStruct):
                raise TypeError("A Lineax operator must map one array to one array.")
            return cls(A, inputs.shape, outputs.shape, inputs.dtype)
        if hasattr(A, "rmatvec"):
            raise TypeError("JAX cannot trace a SciPy LinearOperator; pass A as a function written in JAX.")
        if callable(A):
            if input_shape is None:
                raise ValueError("A is a function, which does not tell the shape of x: pass x_shape or x0.")
            return cls(A, input_shape, None, None)
        if hasattr(A, "tocoo"):
            # Importing JAX's sparse module is slow, so only its users pay for it.
            from jax.experimental import sparse

            coo = A.tocoo()
            A = sparse.BCOO((coo.data, np.stack([coo.row, coo.col], axis=1)), shape=coo.shape)
        elif not hasattr(A, "nse"):
            A = as_data("A", A)
        if len(A.shape) < 2 or 0 in A.shape[-2:] or (hasattr(A, "nse") and len(A.shape) > 2):
            raise ValueError(f"A must be a matrix with at least one entry, but has shape {A.shape}.")
        return cls(A, A.shape[-1:], A.shape[-2:-1], A.dtype)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.action.shape[:-2] if eqx.is_array(self.action) else ()

    def __call__(self, x: Array) -> Array:
        A = self.action
        if isinstance(A, lx.AbstractLinearOperator):
            parts = (x.real, x.imag) if jnp.iscomplexobj(x) and self.dtype.kind != "c" else (x,)
            images = [A.mv(cast(part, jnp.finfo(self.dtype).dtype)) for part in parts]
            return images[0] if len(images) == 1 else images[0] + 1j * images[1]
        if callable(A):
            return A(x)
        return jnp.matmul(A, x, precision="highest") if eqx.is_array(A) else A @ x
