"""What an interior method asks of a family of cones of one kind.

A slack s lies inside the cone and its multiplier z inside the dual cone. With the barrier f, the central
path has z = −mu ∇f(s). Newton's step towards it solves ds + D dz = target − s, where D z = s.
"""

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array


class Scaling(abc.ABC):
    """The linearised central path at one s and z."""

    frame: Any  # D

    @abc.abstractmethod
    def target(self, mu: Array, predicted: tuple[Array, Array] | None) -> Array:
        """The target of ds + D dz, with Mehrotra's second-order term if ds and dz have been `predicted`."""

    @abc.abstractmethod
    def inverse_step(self, ds: Array, dz: Array) -> Array:
        """One over the longest step that keeps s in the cones, and the same for z."""


class Family(abc.ABC):
    """A product of cones of one kind."""

    count: int
    degree: int  # the barrier parameter ν of each cone
    owners: np.ndarray  # the cone of each row
    centre: np.ndarray  # the point e = −∇f(e), which is inside the dual cone too

    @abc.abstractmethod
    def barrier(self, s: Array) -> Array:
        """f, summed over the cones. It is not finite outside them."""

    @abc.abstractmethod
    def shortfall(self, point: Array, is_dual: bool) -> Array:
        """For each cone, the least multiple of the centre that must be added to reach it, or zero."""

    @abc.abstractmethod
    def scaling(self, s: Array, z: Array) -> Scaling: ...

    @abc.abstractmethod
    def identity(self, dtype: Any) -> Any:
        """The frame of D = I."""

    @abc.abstractmethod
    def face(self, rows: Array, y: Array) -> tuple[Any, Array, Array, Array]:
        """Newton's equation J dv − D dy = D y − rows on the face that y + rows projects onto.

        It gives D, the rows on which dy is zero, y without its parts on which D is infinite, and D y.
        """

    @abc.abstractmethod
    def dual_diagonal(self, frame: Any) -> Array:
        """For each row, a size of D that suits all the rows of its cone."""


class Eigenframe(NamedTuple):
    """D for each cone, by its eigenvalues in an orthonormal basis."""

    basis: Array
    values: Array


class BlockFamily(Family):
    """Cones of `width` consecutive rows each. The KKT matrix has their rows in an `Eigenframe`."""

    width: int

    def __init__(self, count: int, centre: np.ndarray):
        self.count = count
        self.width = centre.size
        self.owners = np.repeat(np.arange(count), self.width)
        self.centre = np.tile(centre, count)

    @abc.abstractmethod
    def turned(self, basis: Array, points: Array) -> Array:
        """The coordinates of `points`, of shape (..., cones, width). The transposed basis turns them back."""

    @abc.abstractmethod
    def projection_slopes(self, point: Array) -> Eigenframe:
        """The derivative of the projection onto the cones."""

    def each(self, point: Array) -> Array:
        return point.reshape(self.count, self.width)

    def apply(self, frame: Eigenframe, point: Array) -> Array:
        return self.turned(frame.basis.mT, frame.values * self.turned(frame.basis, self.each(point))).ravel()

    def face(self, rows: Array, y: Array) -> tuple[Eigenframe, Array, Array, Array]:
        basis, slopes = self.projection_slopes(rows + y)
        is_slack = slopes == 1
        finite = jnp.where(is_slack, 0, slopes / (1 - slopes))
        kept = self.apply(Eigenframe(basis, 1 - is_slack.astype(y.dtype)), y)
        frame = Eigenframe(basis, jnp.where(is_slack, jnp.inf, finite))
        return frame, is_slack.ravel(), kept, self.apply(Eigenframe(basis, finite), y)

    def dual_diagonal(self, frame: Eigenframe) -> Array:
        return jnp.repeat(jnp.min(jnp.where(frame.values < jnp.inf, frame.values, 0), axis=1), self.width)
