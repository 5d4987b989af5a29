"""The algebra of a product of second-order cones of any sizes.

A point holds every cone's head, and then all the tails. See Vandenberghe, "The CVXOPT linear and
quadratic cone program solvers" (2010), for the scaling and the step length.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .arrays import positive_or, safe_sqrt
from .indexing import largest_at, summed, take


class Frame(NamedTuple):
    """A matrix for each cone, with these eigenvalues along (1, axis), across it, and along (1, −axis)."""

    axis: Array  # a unit vector in each tail
    along: Array
    across: Array
    against: Array

    def power(self, exponent: float) -> "Frame":
        return Frame(self.axis, *(value**exponent for value in self[1:]))


class Cones:
    def __init__(self, count: int, labels: np.ndarray):
        self.count, self.labels = count, labels

    def split(self, point: Array) -> tuple[Array, Array]:
        return point[: self.count], point[self.count :]

    def sums(self, tails: Array) -> Array:
        return summed(tails, self.labels, self.count)

    def on_tails(self, values: Array) -> Array:
        return take(values, self.labels)

    def on_rows(self, values: Array) -> Array:
        return take(values, np.r_[: self.count, self.labels].astype(np.int32))

    def on_heads(self, values: Any, like: Array) -> Array:
        return jnp.pad(jnp.broadcast_to(values, (self.count,)).astype(like.dtype), (0, self.labels.size))

    def pooled(self, sizes: Array) -> Array:
        """Nonnegative `sizes`, with each cone's raised to their largest."""
        return self.on_rows(largest_at(sizes, np.r_[: self.count, self.labels].astype(np.int32), self.count))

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

    def scaling(self, s: Array, z: Array, s_size: Array, z_size: Array) -> Frame:
        """Nesterov and Todd's W, with W z = W⁻¹ s. A size is the square root of a determinant."""
        (s0, s1), (z0, z1) = self.split(s / self.on_rows(s_size)), self.split(z / self.on_rows(z_size))
        larger, _, axis = self.spectrum(jnp.concatenate([s0 + z0, s1 - z1]))
        stretch = jnp.maximum(larger / jnp.sqrt(2 + 2 * jnp.maximum(s0 * z0 + self.sums(s1 * z1), 1)), 1)
        mean = jnp.sqrt(s_size / z_size)
        return Frame(axis, mean * stretch, mean, mean / stretch)

    def approach(self, point: Array, size: Array, move: Array) -> Array:
        """One over the longest step along `move` that stays in the cones, or zero."""
        (x0, x1), (d0, d1) = (self.split(each / self.on_rows(size)) for each in (point, move))
        head = x0 * d0 - self.sums(x1 * d1)
        tail = d1 - self.on_tails((head + d0) / (x0 + 1)) * x1
        return jnp.max(jnp.sqrt(self.sums(tail**2)) - head, initial=0)
