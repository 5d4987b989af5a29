"""A fitted matrix."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...numerics.flat import join
from ...numerics.trees import replace
from ...runtime.compilation import compiled
from ...runtime.settings import own_settings
from ..fitted import Fitted
from .labels import Labels
from .numbering import Numbering
from .triplets import as_indices


class Completion(Fitted):
    """The matrix `U @ V.T`. `solution` is in the rescaled units of the solve."""

    U: Array
    V: Array
    rank: Any
    """The number of nonzero columns of `U` and `V`. Outside `jit` they have no others."""
    penalty: Any
    """The penalty used, which is the chosen one if there were several."""

    @property
    def empty_rows(self) -> Array:
        """The rows with no observed entry. Each is predicted as the mean of the other rows."""
        return self._without_data(0)

    @property
    def empty_cols(self) -> Array:
        """The columns with no observed entry. Each is predicted as the mean of the other columns."""
        return self._without_data(1)

    def _without_data(self, side: int) -> Array:
        # Stored results fix the number of leaves, so this is read from one that they have: `placed`
        # gives no side of a kink to the variables that took no part in the solve.
        left, right = self.solution.x
        kink_side = jnp.split(self.solution._warm_start.kink_side, [left.size])[side]
        return jnp.flatnonzero(~kink_side.reshape((left, right)[side].shape).any(axis=0))

    @own_settings()
    def predict(self, rows: Any, cols: Any) -> Array:
        """The entries at these indices, which broadcast. Under `jit`, one out of range gives NaN."""
        picked = [
            jnp.where((indices < 0)[..., None], jnp.nan, factor.at[indices].get(mode="fill"))
            for factor, indices in (
                (self.U, as_indices("rows", rows, len(self.U))),
                (self.V, as_indices("cols", cols, len(self.V))),
            )
        ]
        return jnp.sum(picked[0] * picked[1], axis=-1)


class LabelledCompletion(Completion):
    """A fit to IDs. The rows of `U` and of `V` follow `row_ids` and `col_ids`."""

    labels: tuple[Labels, Labels] = eqx.field(static=True)

    @property
    def row_ids(self) -> np.ndarray:
        return self.labels[0].ids

    @property
    def col_ids(self) -> np.ndarray:
        return self.labels[1].ids

    @own_settings()
    def predict(self, rows: Any, cols: Any) -> Array:
        """The entries at these IDs, which broadcast. An unseen ID counts as the mean of the others."""
        left, right = (
            jnp.concatenate([factor, jnp.mean(factor, axis=0, keepdims=True)])[labels.positions(name, ids)]
            for factor, labels, name, ids in zip(
                (self.U, self.V), self.labels, ("rows", "cols"), (rows, cols), strict=True
            )
        )
        return jnp.sum(left * right, axis=-1)


@compiled
def placed(fit: Completion, numbering: Numbering) -> Completion:
    """`fit` in the caller's numbering. A row or column without data gets the mean of the others' factors."""
    solution = fit.solution
    warm = fit.solution._warm_start
    history = fit.solution.history
    U, V = (
        jnp.where(seen[:, None], factor.T, jnp.sum(factor, axis=1) / jnp.sum(seen))
        for factor, seen in zip(numbering.restored((fit.U.T, fit.V.T)), numbering.has_data, strict=True)
    )
    parts = zip(jnp.split(warm.kink_side, [solution.x[0].size]), solution.x, strict=True)
    sides = numbering.restored(tuple(kink_side.reshape(like.shape) for kink_side, like in parts))
    if history is not None and history.x is not None:
        history = replace(history, x=numbering.restored(history.x))
    warm = warm._replace(kink_side=join(list(sides), warm.kink_side.dtype))
    solution = replace(solution, x=numbering.restored(solution.x), history=history, _warm_start=warm)
    return replace(fit, solution=solution, U=U, V=V)
