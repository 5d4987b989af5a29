"""The entries that a `BlockFamily` has in a sparse Jacobian.

Turning a cone's rows into its frame mixes them. So a column that meets one of them has an entry in all, and
those entries are a *fibre*.
"""

from typing import NamedTuple

import numpy as np

from ..barriers import BlockFamily


class Fibres(NamedTuple):
    cones: np.ndarray
    columns: np.ndarray
    entries: np.ndarray  # those of the Jacobian that lie in the family's rows
    places: np.ndarray  # of each, in the table of all fibres

    @classmethod
    def of(cls, family: BlockFamily, rows: np.ndarray, columns: np.ndarray) -> "Fibres":
        """`rows` and `columns` list the Jacobian's entries, with the family's first row as row zero."""
        entries = np.flatnonzero((rows >= 0) & (rows < family.owners.size))
        cones, within = np.divmod(rows[entries].astype(np.int64), family.width)
        span = int(columns.max(initial=0)) + 1
        keys, fibres = np.unique(cones * span + columns[entries], return_inverse=True)
        tables = *np.divmod(keys, span), entries, fibres * family.width + within
        return cls(*(each.astype(np.int32) for each in tables))

    def pairs(self, family: BlockFamily) -> tuple[np.ndarray, np.ndarray]:
        """The row and the column of each entry of the table."""
        rows = self.cones[:, None] * family.width + np.arange(family.width)
        return rows.ravel(), np.repeat(self.columns, family.width)
