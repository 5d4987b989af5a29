"""The base of the results that hold more than a `Solution`."""

import equinox as eqx
from jax import Array

from ..solution import Solution


class Fitted(eqx.Module):
    solution: Solution
    """The solve behind the result."""

    @property
    def status(self) -> Array:
        return self.solution.status

    @property
    def success(self) -> Array:
        return self.solution.success

    @property
    def objective(self) -> Array:
        return self.solution.objective
