"""The objects of pandas and SciPy, as JAX can take them. Neither library is imported to recognise them."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..numerics.flat import to_real
from ..numerics.trees import replace
from ..runtime.host import host_product


def is_table(value: Any) -> bool:
    """A `DataFrame`, a `Series`, or the like."""
    return hasattr(value, "to_numpy") and getattr(value, "ndim", 0) > 0


def as_numpy(value: Any) -> np.ndarray:
    """With NaN for None, `pd.NA` and whatever else marks a missing number."""
    array = np.asarray(value)
    if array.dtype != object or not array.ndim:
        return array
    is_missing = (
        np.asarray(value.isna()) if hasattr(value, "isna") else np.vectorize(_is_missing, [bool])(array)
    )
    if any(isinstance(item, str) for item in array[~is_missing]):
        return array
    try:
        return np.where(is_missing, np.nan, array).astype(float)
    except (TypeError, ValueError):
        return array


def _is_missing(item: Any) -> bool:
    return item is None or type(item).__name__ == "NAType"


def table_values(table: Any) -> np.ndarray:
    array = as_numpy(table)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"A {type(table).__name__} must hold only numbers. Select its numeric columns first.")
    return array


def as_jax_sparse(matrix: Any) -> Any:
    """A SciPy sparse matrix as a JAX one."""
    # Importing JAX's sparse module is slow, so only its users pay for it.
    from jax.experimental import sparse

    # Even under `jit` the indices stay known, so that a pattern can be read from them.
    with jax.ensure_compile_time_eval():
        return sparse.BCOO.from_scipy_sparse(matrix.copy())


def is_jax_sparse(value: Any) -> bool:
    return hasattr(value, "nse")


def is_scipy_operator(value: Any) -> bool:
    return hasattr(value, "rmatvec") and hasattr(value, "shape") and not isinstance(value, eqx.Module)


class HostOperator(eqx.Module):
    """A SciPy `LinearOperator`, whose products are made on the host."""

    operator: Any = eqx.field(static=True)
    is_adjoint: bool = eqx.field(static=True, default=False)

    __array_ufunc__ = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.operator.shape[:: -1 if self.is_adjoint else 1]

    @property
    def H(self) -> "HostOperator":
        return replace(self, is_adjoint=not self.is_adjoint)

    @property
    def T(self) -> "HostOperator":
        if self._is_complex:
            raise TypeError("Use `.H` for a complex LinearOperator.")
        return self.H

    @property
    def _is_complex(self) -> bool:
        return np.dtype(self.operator.dtype).kind == "c"

    def __call__(self, x: Array) -> Array:
        x = jnp.asarray(x)
        if x.ndim not in (1, 2) or len(x) != self.shape[1]:
            raise ValueError(
                f"A LinearOperator of shape {self.shape} cannot multiply an array of shape {x.shape}."
            )
        if x.ndim == 2:
            return jax.vmap(self, 1, 1)(x)
        forward, back = (self.operator.matvec, self.operator.rmatvec)[:: -1 if self.is_adjoint else 1]
        if not (self._is_complex or jnp.iscomplexobj(x)):
            return host_product(1.0 * x, forward, back, self.shape[0])
        parts = host_product(
            to_real(x + 0j), partial(_on_parts, forward), partial(_on_parts, back), 2 * self.shape[0]
        )
        return jax.lax.complex(*jnp.split(parts, 2))

    __matmul__ = matvec = dot = __call__

    def rmatvec(self, y: Array) -> Array:
        return self.H(y)

    def __rmatmul__(self, y: Array) -> Array:
        return self.H(jnp.conj(y).T).conj().T


def _on_parts(product: Any, parts: np.ndarray) -> np.ndarray:
    real, imaginary = np.split(parts, 2)
    image = product(real + 1j * imaginary)
    return np.r_[image.real, image.imag]


def as_args(args: Any) -> Any:
    """`args` with arrays for its tables, and JAX's kinds for its SciPy matrices and operators."""

    def converted(leaf: Any) -> Any:
        if is_table(leaf):
            return table_values(leaf)
        if hasattr(leaf, "tocoo"):
            return as_jax_sparse(leaf)
        return HostOperator(leaf) if is_scipy_operator(leaf) else leaf

    leaves, structure = jax.tree.flatten(args)
    return jax.tree.unflatten(structure, [leaf if eqx.is_array(leaf) else converted(leaf) for leaf in leaves])
