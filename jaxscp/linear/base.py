"""The interface: factor this system, then solve with it."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jax import Array

Linear = Callable[[Array], Array]


class Entries(NamedTuple):
    """A matrix with as many negative eigenvalues as `signs` has negative entries."""

    off_diagonal: Any  # as the algebra holds it
    diagonal: Array
    signs: np.ndarray
    shift: Array  # times `signs`, it is added to the diagonal for the factorisation


class Symmetric(NamedTuple):
    """A symmetric system, with whatever its owner knows that may help an algebra."""

    apply: Linear
    like: Array
    # If so, a solution is NaN where the system proves not positive definite. If not, it is of least squares.
    is_definite: bool
    matrix: Callable[[], Array] | None = None  # cheaper than applying it to each unit vector
    preconditioner: Callable[[], Linear] | None = None
    entries: Entries | None = None
    sparse_part: Linear | None = None  # a definite map near it, with the pattern that the algebra expects


class Solved(NamedTuple):
    x: Array
    steps: Any = np.int32(0)  # of an iterative solver
    finished: Any = True
    residual: Any = None  # what refinement left of the right side


# From a right side, and the norm of the residual that is good enough.
Solver = Callable[[Array, Array], Solved]


class Algebra(eqx.Module):
    """A way to solve symmetric systems. `choice.py` picks one."""

    # Whether a system's matrices are formed, so that accuracy costs nothing.
    is_direct: ClassVar[bool]

    @abc.abstractmethod
    def factor(self, system: Symmetric) -> Solver:
        """Do the work that does not depend on the right side."""
