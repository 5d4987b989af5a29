"""Numbers for a matrix's rows and columns that follow from its data, and not from the caller's labels."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...numerics.probes import scrambled
from ...numerics.trees import is_traced
from .samples import Samples

# The rounds of colour refinement. After them, rows whose labels still tie keep the caller's order.
_ROUNDS = 3


class Numbering(eqx.Module):
    """Any renumbering of the same entries, in any order, gives the same `samples`, and so the same fit.

    Only rows that the data cannot tell apart keep the caller's order. Those without data come last
    and, unless the indices are traced, are left out.
    """

    samples: Samples
    order: Any  # of the caller's entries
    places: tuple[Any, Any]  # the new number of each of the caller's rows, and columns
    has_data: tuple[Any, Any]

    @classmethod
    def of(cls, rows: Any, cols: Any, values: Any, shape: tuple[int, int]) -> "Numbering":
        is_known = not is_traced((rows, cols))
        xp: Any = np if is_known else jnp
        indices = xp.asarray(rows), xp.asarray(cols)
        # Ranks, unlike the values themselves, survive a change of units.
        ranks = np.zeros(len(rows), int) if is_traced(values) else np.unique(values, return_inverse=True)[1]
        marks = scrambled(ranks.astype(np.uint32) + 1)

        def sums(side: int, terms: Any) -> Any:
            if not is_known:
                return jnp.zeros(shape[side], jnp.uint32).at[indices[side]].add(terms)
            totals = np.zeros(shape[side], np.uint32)
            np.add.at(totals, indices[side], terms)
            return totals

        # Colour refinement: a row's label is a hash of its values and of their columns' labels.
        labels = [sums(side, marks) for side in (0, 1)]
        for side in (0, 1) * _ROUNDS:
            labels[side] = sums(side, scrambled(marks + labels[1 - side][indices[1 - side]]))
        has_data = sums(0, xp.ones_like(marks)) > 0, sums(1, xp.ones_like(marks)) > 0
        places = [xp.argsort(xp.lexsort((labels[side], ~has_data[side]))) for side in (0, 1)]
        # An index out of range stays so, for the solve to report.
        new_rows, new_cols = (
            xp.where((old >= 0) & (old < size), place[old], -1).astype(np.int32)
            for old, place, size in zip(indices, places, shape, strict=True)
        )
        # Each key costs a sort, but only NumPy is sure to have integers that hold both indices.
        keys = (new_rows * np.int64(shape[1]) + new_cols,) if is_known else (new_cols, new_rows)
        order = xp.lexsort((ranks, *keys))
        if is_known:
            shape = int(has_data[0].sum()), int(has_data[1].sum())
        samples = Samples(jnp.asarray(new_rows[order]), jnp.asarray(new_cols[order]), shape)
        return cls(samples, order, (places[0], places[1]), has_data)

    def restored(self, pair: tuple[Array, ...]) -> tuple[Array, ...]:
        """Arrays over the new rows and columns, along their last axes, as arrays over the caller's."""
        parts = zip(pair, self.places, self.has_data, strict=True)
        return tuple(jnp.where(seen, part[..., jnp.where(seen, place, 0)], 0) for part, place, seen in parts)
