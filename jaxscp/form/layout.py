"""The user's pytree of variables as the flat real vector that the methods work on."""

import copy
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..inputs.variables import Where, pick
from ..numerics.flat import from_real, join, real_size, to_real
from ..numerics.trees import Keyed, is_traced


class Layout:
    """Where each array of a pytree lies in a flat real vector."""

    def __init__(self, tree: Any):
        arrays, self._fixed = eqx.partition(tree, eqx.is_inexact_array)
        leaves, self._structure = jax.tree.flatten(arrays)
        if not sum(leaf.size for leaf in leaves):
            raise ValueError(f"x0 holds no variables: {tree!r}.")
        self.leaves = [jax.ShapeDtypeStruct(leaf.shape, jnp.result_type(leaf)) for leaf in leaves]
        precisions = [jnp.finfo(leaf.dtype) for leaf in self.leaves]
        self.epsilon = max(float(info.eps) for info in precisions)
        if self.epsilon > 1e-6:
            raise TypeError("x0 must be float32 or float64 (or their complex types), not half precision.")
        self.dtype = jnp.result_type(*(info.dtype for info in precisions))
        self._edges = np.cumsum([0, *map(real_size, self.leaves)]).tolist()
        self.size: int = self._edges[-1]
        self.own_size = self.size  # which `extended` leaves as it is
        self.is_complex = any(leaf.dtype.kind == "c" for leaf in self.leaves)

    def extended(self, size: int) -> "Layout":
        """With more entries at the end, which are no part of the pytree."""
        layout = copy.copy(self)
        layout.size = size
        return layout

    @property
    def like(self) -> jax.ShapeDtypeStruct:
        """The type of the flat vector."""
        return jax.ShapeDtypeStruct((self.size,), self.dtype)

    @property
    def flat(self) -> "Layout":
        """The layout of the vector itself. It is one object for all pytrees of this size."""
        return _flat(self.size, self.own_size, self.dtype)

    def flatten(self, tree: Any) -> Array:
        leaves = jax.tree.leaves(eqx.filter(tree, eqx.is_inexact_array))
        return join([*map(to_real, leaves), jnp.zeros(self.size - self._edges[-1], self.dtype)], self.dtype)

    def arrays(self, flat: Array) -> Any:
        """The pytree, with `None` in place of whatever is not a variable."""
        spans = zip(self.leaves, self._edges, self._edges[1:], strict=False)
        leaves = [from_real(flat[start:stop], leaf).astype(leaf.dtype) for leaf, start, stop in spans]
        return jax.tree.unflatten(self._structure, leaves)

    def unflatten(self, flat: Array) -> Any:
        return eqx.combine(self.arrays(flat), self._fixed)

    def select(self, where: Where | None) -> "Selection":
        """The entries that `where` picks, found by applying it to the entries' positions."""
        positions = self._picked(np.arange(self.size, dtype=float) + 1, where)
        real = positions.real.astype(int) - 1
        imaginary = positions.imag.astype(int) - 1
        if np.iscomplexobj(positions) and np.any(imaginary < 0):
            raise ValueError("One term cannot cover both real and complex leaves; split it with `.on(...)`.")
        indices = np.concatenate([real.ravel(), imaginary.ravel()[: real.size * np.iscomplexobj(positions)]])
        if where is not None:
            # Indexing commutes with relabelling the entries, and arithmetic does not.
            labels = np.random.default_rng(0).permutation(self.size) + 1.0
            picked = self._picked(labels, where).real.ravel()
            in_range = indices.size and indices.min() >= 0 and indices.max() < self.size
            distinct = np.unique(indices).size == indices.size
            if not (in_range and distinct and np.array_equal(picked, labels[real.ravel()])):
                raise ValueError("`.on` must pick distinct entries of x; to compute with them use `.of`.")
        dtype = jnp.result_type(self.dtype, 1j) if np.iscomplexobj(positions) else self.dtype
        return Selection(indices, jax.ShapeDtypeStruct(positions.shape, dtype), self.size)

    def _picked(self, labels: np.ndarray, where: Where | None) -> np.ndarray:
        leaves = []
        for leaf, start, stop in zip(self.leaves, self._edges, self._edges[1:], strict=False):
            part = labels[start:stop]
            if leaf.dtype.kind == "c":
                part = part[: leaf.size] + 1j * part[leaf.size :]
            leaves.append(part.reshape(leaf.shape))
        with jax.ensure_compile_time_eval():
            picked = pick(eqx.combine(jax.tree.unflatten(self._structure, leaves), self._fixed), where)
        if is_traced(picked):
            raise ValueError("`.on` must pick fixed entries of x; for traced indices use `.of`.")
        arrays = [np.asarray(a) for a in jax.tree.leaves(picked) if eqx.is_inexact_array(a)]
        return arrays[0] if len(arrays) == 1 else np.concatenate([np.zeros(0), *map(np.ravel, arrays)])


@functools.lru_cache(maxsize=1024)
def _flat(size: int, own_size: int, dtype: Any) -> Layout:
    return Layout(np.empty(own_size, dtype)).extended(size)


class Selection(Keyed):
    """Some entries of the flat vector, seen as one array."""

    def __init__(self, indices: np.ndarray, like: jax.ShapeDtypeStruct, total: int):
        self.like = like
        self.indices = indices.astype(np.int32)
        self.mask = np.zeros(total, bool)
        self.mask[indices] = True
        contiguous = bool(np.all(np.diff(indices) == 1))
        self._index = slice(int(indices[0]), int(indices[-1]) + 1) if contiguous else indices
        self._whole = contiguous and indices.size == total
        self._key = self.indices.tobytes(), like, total

    def take(self, flat: Array) -> Array:
        return from_real(flat[self._index], self.like)

    def put(self, flat: Array, values: Array) -> Array:
        return to_real(values) if self._whole else flat.at[self._index].set(to_real(values))

    def overlaps(self, other: "Selection") -> bool:
        return bool(np.any(self.mask & other.mask))

    def within(self, other: "Selection") -> bool:
        return not np.any(self.mask & ~other.mask)
