"""The algebra of a product of second-order cones of any sizes.

A point holds every cone's head, and then all the tails. See Vandenberghe, "The CVXOPT linear and
quadratic cone program solvers" (2010), for the scaling and the step length.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...numerics.arrays import positive_or, safe_sqrt
from ...numerics.indexing import summed, take
from .base import Family, Scaling


class Frame(NamedTuple):
    """A matrix for each cone, with these eigenvalues along (1, axis), across it, and along (1, −axis)."""

    axis: Array  # a unit vector in each tail
    along: Array
    across: Array
    against: Array

    def power(self, exponent: float) -> "Frame":
        return Frame(self.axis, *(value**exponent for value in self[1:]))


class Lorentz(Family):
    """The barrier is minus half the logarithm of the determinant, head² − ‖tail‖²."""

    degree = 1

    def __init__(self, count: int, labels: np.ndarray):
        self.count = count
        self.labels = labels
        self.owners = np.r_[:count, labels].astype(np.int32)
        self.centre = np.repeat([1.0, 0.0], [count, labels.size])

    def barrier(self, s: Array) -> Array:
        return -jnp.sum(jnp.log(self.determinant(s))) / 2

    def shortfall(self, point: Array, is_dual: bool) -> Array:
        return jnp.maximum(-self.spectrum(point)[1], 0)

    def scaling(self, s: Array, z: Array) -> Scaling:
        return _NesterovTodd(self, s, z)

    def identity(self, dtype: Any) -> Frame:
        return Frame(jnp.zeros(self.labels.size, dtype), *[jnp.ones(self.count, dtype)] * 3)

    def face(self, rows: Array, y: Array) -> tuple[Frame, Array, Array, Array]:
        larger, smaller, axis = self.spectrum(y + rows)
        on_boundary = (larger > 0) & (smaller < 0)
        is_slack = smaller >= 0
        across = jnp.where(on_boundary, larger / -smaller, 0)
        frame = Frame(axis, jnp.where(on_boundary, jnp.inf, across), across, jnp.zeros_like(across))
        keeps = (~flag for flag in (on_boundary | is_slack, is_slack, is_slack))
        kept = self.apply(Frame(axis, *(each.astype(y.dtype) for each in keeps)), y)
        return frame, self.on_rows(is_slack), kept, self.apply(frame._replace(along=frame.against), kept)

    def dual_diagonal(self, frame: Frame) -> Array:
        return self.on_rows(frame.across)

    def split(self, point: Array) -> tuple[Array, Array]:
        return point[: self.count], point[self.count :]

    def sums(self, tails: Array) -> Array:
        return summed(tails, self.labels, self.count)

    def on_tails(self, values: Array) -> Array:
        return take(values, self.labels)

    def on_rows(self, values: Array) -> Array:
        return take(values, self.owners)

    def resolved(self, axis: Array, point: Array) -> Array:
        """Its parts along, across and against a `Frame`'s axis, which keep its length."""
        head, tail = self.split(point)
        axial = self.sums(axis * tail)
        return jnp.concatenate(
            [(head + axial) * 0.5**0.5, tail - self.on_tails(axial) * axis, (head - axial) * 0.5**0.5]
        )

    def spectrum(self, point: Array) -> tuple[Array, Array, Array]:
        """The larger and the smaller eigenvalue, and the axis."""
        head, tail = self.split(point)
        length = safe_sqrt(self.sums(tail**2))
        return head + length, head - length, tail / self.on_tails(positive_or(length, 1))

    def determinant(self, point: Array) -> Array:
        larger, smaller, _ = self.spectrum(point)
        return larger * smaller

    def product(self, a: Array, b: Array) -> Array:
        (a0, a1), (b0, b1) = self.split(a), self.split(b)
        return jnp.concatenate(
            [a0 * b0 + self.sums(a1 * b1), self.on_tails(a0) * b1 + self.on_tails(b0) * a1]
        )

    def quotient(self, b: Array, a: Array, determinant: Array) -> Array:
        """The c whose product with `a` is `b`."""
        (a0, a1), (b0, b1) = self.split(a), self.split(b)
        head = (a0 * b0 - self.sums(a1 * b1)) / determinant
        return jnp.concatenate([head, (b1 - self.on_tails(head) * a1) / self.on_tails(a0)])

    def apply(self, frame: Frame, point: Array) -> Array:
        head, tail = self.split(point)
        axial = self.sums(frame.axis * tail)
        along, against = frame.along * (head + axial) / 2, frame.against * (head - axial) / 2
        rest = (
            self.on_tails(frame.across) * tail
            + self.on_tails(along - against - frame.across * axial) * frame.axis
        )
        return jnp.concatenate([along + against, rest])


class _NesterovTodd(Scaling):
    """D is W², where W z = W⁻¹ s."""

    def __init__(self, cones: Lorentz, s: Array, z: Array):
        self.cones = cones
        self.points = (s, z)
        self.sizes = s_size, z_size = [jnp.sqrt(cones.determinant(each)) for each in (s, z)]
        s0, s1 = cones.split(s / cones.on_rows(s_size))
        z0, z1 = cones.split(z / cones.on_rows(z_size))
        larger, _, axis = cones.spectrum(jnp.concatenate([s0 + z0, s1 - z1]))
        stretch = jnp.maximum(larger / jnp.sqrt(2 + 2 * jnp.maximum(s0 * z0 + cones.sums(s1 * z1), 1)), 1)
        mean = jnp.sqrt(s_size / z_size)
        self.root = Frame(axis, mean * stretch, mean, mean / stretch)
        self.frame = self.root.power(2)

    def target(self, mu: Array, predicted: tuple[Array, Array] | None) -> Array:
        cones, root = self.cones, self.root
        wanted = mu * cones.centre.astype(mu.dtype)
        if predicted is not None:
            wanted -= cones.product(
                cones.apply(root.power(-1), predicted[0]), cones.apply(root, predicted[1])
            )
        middle = cones.apply(root, self.points[1])
        return cones.apply(root, cones.quotient(wanted, middle, self.sizes[0] * self.sizes[1]))

    def inverse_step(self, ds: Array, dz: Array) -> Array:
        return jnp.stack([*map(self._inverse_step, self.points, self.sizes, (ds, dz))])

    def _inverse_step(self, point: Array, size: Array, move: Array) -> Array:
        cones = self.cones
        (x0, x1), (d0, d1) = (cones.split(each / cones.on_rows(size)) for each in (point, move))
        head = x0 * d0 - cones.sums(x1 * d1)
        tail = d1 - cones.on_tails((head + d0) / (x0 + 1)) * x1
        return jnp.max(jnp.sqrt(cones.sums(tail**2)) - head, initial=0)
