"""What `fit` returns."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from ...numerics.trees import is_traced
from ..fitted import Fitted
from . import display


class Fit(Fitted):
    """A model's fitted parameters, and how well the data determine them. `fit[i]` is a member of a batch."""

    standard_errors: Any
    """Shaped like the parameters: infinite for one that is not determined, and zero for one that is held."""
    covariance: Array
    """Of the parameters as one vector, in the order of `jax.tree.leaves`."""
    is_determined: Any
    """For each parameter: False if some change of it, alone or with others, leaves the model as it is."""
    is_held: Any
    """For each parameter: whether it is on a bound, or a term of the penalty keeps it at zero."""
    predictions: Any
    """The model's values, shaped like `y`."""
    residuals: Any
    """`y` less the predictions, without weights. They are NaN where a value is missing."""
    chi_square: Array
    """The sum of the squares of the weighted residuals, whatever the loss."""
    data_count: Array
    """The values that were fitted. A complex one counts as two."""
    degrees_of_freedom: Array
    start: Any
    abscissa: Array | None
    """`x`, if it is one vector with an entry for each value."""
    loss: str = eqx.field(static=True)

    @property
    def parameters(self) -> Any:
        """With the structure of the start."""
        return self.solution.x

    def __getitem__(self, index: Any) -> "Fit":
        if not self.status.ndim:
            raise TypeError("This is one fit, and no batch. Its values are in `parameters`.")
        np.broadcast_to(0, self.status.shape)[index]  # Unlike JAX, NumPy refuses an index that is too large.
        return jax.tree.map(lambda leaf: leaf[index] if eqx.is_array(leaf) else leaf, self)

    def report(self) -> str:
        """The statistics, the parameters with their errors, and their correlations, laid out as lmfit's."""
        return display.report(self._one())

    def plot(self, axes: Any = None) -> Any:
        """Draw the data, the fitted curve and the residuals, and return the figure.

        `axes` is a pair of Matplotlib axes to draw on. Needs the `plot` extra.
        """
        return display.plot(self._one(), axes)

    def _one(self) -> "Fit":
        if self.status.ndim:
            raise ValueError(f"This is a batch of shape {self.status.shape}. Pick a member, as in `fit[0]`.")
        return self

    def __repr__(self) -> str:
        is_one = not is_traced(self) and eqx.is_array(self.status) and not self.status.ndim
        return self.report() if is_one else f"Fit, by {self.solution!r}"
