"""All the cones of a lifted problem. Their rows and their numbers run through the families in turn."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...numerics.flat import join, split
from ...numerics.indexing import largest_at, summed, take
from .base import BlockFamily, Family

# D: a frame for each family.
Frames = tuple[Any, ...]


class ConeFace(NamedTuple):
    """What `Family.face` gives."""

    frames: Frames
    is_held: Array
    y: Array
    dual_shift: Array


class Cones:
    def __init__(self, families: list[Family], dtype: Any):
        self.families = [each for each in families if each.count]
        self.dtype = dtype
        self.sizes = [each.owners.size for each in self.families]
        self.counts = [each.count for each in self.families]
        self.count = sum(self.counts)
        self.size = sum(self.sizes)
        firsts = np.cumsum([0, *self.counts])
        owners = [first + each.owners for first, each in zip(firsts, self.families, strict=False)]
        self.owners = np.concatenate([[], *owners]).astype(np.int32)
        self.centre = np.concatenate([[], *(each.centre for each in self.families)]).astype(dtype)
        self.degrees = np.repeat([each.degree for each in self.families], self.counts).astype(dtype)

    @property
    def blocks(self) -> list[tuple[int, BlockFamily, slice]]:
        """Each `BlockFamily`, with its number and its rows."""
        ends = np.cumsum(self.sizes).tolist()
        return [
            (index, family, slice(end - size, end))
            for index, (family, size, end) in enumerate(zip(self.families, self.sizes, ends, strict=True))
            if isinstance(family, BlockFamily)
        ]

    def by_family(self, function: Callable[..., Any], *points: Array) -> list[Any]:
        shares = (split(point, self.sizes) for point in points)
        return [function(*each) for each in zip(self.families, *shares, strict=True)]

    def along_centres(self, amounts: Any) -> Array:
        """Each cone's centre, times its amount."""
        return self.centre * (take(amounts, self.owners) if jnp.ndim(amounts) else jnp.asarray(amounts))

    def pooled(self, sizes: Array) -> Array:
        """Nonnegative `sizes`, with each cone's raised to their largest."""
        return take(largest_at(sizes, self.owners, self.count), self.owners)

    def products(self, s: Array, z: Array) -> Array:
        """The mu of each cone."""
        return summed(s * z, self.owners, self.count) / self.degrees

    def barrier(self, s: Array) -> Array:
        return sum(self.by_family(lambda family, s: family.barrier(s), s), jnp.zeros((), self.dtype))

    def central(self, s: Array) -> Array:
        """The z that is on the central path with `s`, at mu = 1."""
        return -jax.grad(self.barrier)(s)

    def shortfall(self, point: Array, is_dual: bool = False) -> Array:
        return join(self.by_family(lambda family, own: family.shortfall(own, is_dual), point), self.dtype)

    def identity(self) -> Frames:
        return tuple(family.identity(self.dtype) for family in self.families)

    def dual_diagonal(self, frames: Frames) -> Array:
        pairs = zip(self.families, frames, strict=True)
        return join([family.dual_diagonal(frame) for family, frame in pairs], self.dtype)

    def face(self, rows: Array, y: Array) -> ConeFace:
        faces = self.by_family(lambda family, *own: family.face(*own), rows, y)
        is_held, kept, dual_shift = ([face[i] for face in faces] for i in (1, 2, 3))
        frames = tuple(face[0] for face in faces)
        return ConeFace(frames, join(is_held, bool), join(kept, self.dtype), join(dual_shift, self.dtype))


class Scalings:
    """A `Scaling` of all the cones."""

    def __init__(self, cones: Cones, s: Array, z: Array):
        self._cones = cones
        self._each = cones.by_family(lambda family, *own: family.scaling(*own), s, z)
        self.frames = tuple(each.frame for each in self._each)

    def _with(self, ds: Array, dz: Array) -> Any:
        return zip(self._each, split(ds, self._cones.sizes), split(dz, self._cones.sizes), strict=True)

    def target(self, mu: Array, predicted: tuple[Array, Array] | None = None) -> Array:
        if predicted is None:
            return join([each.target(mu, None) for each in self._each], mu.dtype)
        return join([each.target(mu, (ds, dz)) for each, ds, dz in self._with(*predicted)], mu.dtype)

    def inverse_step(self, ds: Array, dz: Array) -> Array:
        return jnp.max(jnp.stack([each.inverse_step(*moves) for each, *moves in self._with(ds, dz)]), axis=0)
