"""The interface of a cone."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..inputs.parameters import Checked


class Cone(Checked):
    """A closed convex cone with an interior. Subclass it to add a cone of your own.

    The methods see one point of the cone's space, an array with `rank` axes; any axes before those
    in a constraint's value stack cones. `project` is all that the default route needs. `SMBA` also
    needs `interior` and `smoothed`.
    """

    rank: ClassVar[int] = 1

    @abc.abstractmethod
    def project(self, z: Array) -> Array:
        """The nearest point of the cone; `z` itself, exactly, if it is inside."""

    def interior(self, z: Array) -> Array:
        """A point inside the cone, of about unit size, shaped like `z`."""
        raise TypeError(f"SMBA needs {type(self).__name__}.interior; define it, or use method=None.")

    def smoothed(self, z: Array, mu: Array) -> Array:
        """A smooth convex upper bound on the least s that puts z + s × interior in the cone.

        It must decrease with `mu`, and be within a multiple of `mu` of that least s.
        """
        raise TypeError(f"SMBA needs {type(self).__name__}.smoothed; define it, or use method=None.")

    def check_shape(self, shape: tuple[int, ...]) -> None:
        """Raise an error if a point of the cone cannot have this shape."""

    def is_malformed(self, z: Array) -> Array:
        """Whether `z` is outside the linear space that the cone lives in."""
        return jnp.array(False)


class ThreeDimensional(Cone):
    """A cone of points (x, y, z). Its `centre` is minus its barrier's gradient there."""

    centre: eqx.AbstractClassVar[Any]

    def check_shape(self, shape: tuple[int, ...]) -> None:
        if shape != (3,):
            raise ValueError(
                f"{type(self).__name__} needs points (x, y, z) along the last axis, but that has {shape[0]} "
                "entries. Join three arrays with `jnp.stack([x, y, z], axis=-1)`."
            )

    def interior(self, z: Array) -> Array:
        return jnp.array(self.centre, z.dtype)

    def smoothed(self, z: Array, mu: Array) -> Array:
        raise TypeError(f"SMBA has no smoothing of {type(self).__name__}. Use method=None.")
