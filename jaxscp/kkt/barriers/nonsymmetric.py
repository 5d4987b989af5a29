"""The exponential and the power cone, with the scaling and the corrector of Dahl and Andersen (2022).

Their barriers are those of Chares (2009). Points have the shape (cones, 3).
"""

import abc
import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...cones import Cone, ExponentialCone, PowerCone
from ...numerics import tolerances
from ...numerics.arrays import positive_or
from ...numerics.roots import bisected
from ...numerics.stacks import gram_eigh
from .base import BlockFamily, Eigenframe, Scaling

# Newton's steps for the conjugate barrier's one unknown, whose first guess is right to a factor of two.
_NEWTON_STEPS = 6
# The way to the boundary has no formula, so it is found by bisection between these two step lengths.
_LONGEST = 1e2
_SHORTEST = 1e-5
# This many halvings find it to 0.1%.
_HALVINGS = 14


def _dot(a: Array, b: Array) -> Array:
    return jnp.sum(a * b, axis=-1, keepdims=True)


def _vectors(*entries: Any) -> Array:
    return jnp.stack(jnp.broadcast_arrays(*entries), axis=-1)


class Nonsymmetric(BlockFamily):
    degree = 3
    cone: Cone

    @abc.abstractmethod
    def factors(self, s: Array) -> Array:
        """Numbers that are all positive inside a cone. The barrier is minus the sum of their logarithms."""

    @abc.abstractmethod
    def dual_margin(self, z: Array) -> Array:
        """It is positive inside the dual cone, and else negative or NaN."""

    @abc.abstractmethod
    def conjugate(self, z: Array) -> Array:
        """The s with −∇f(s) = z."""

    @abc.abstractmethod
    def hessian_root(self, s: Array) -> list[Array]:
        """Vectors whose outer products add up to ∇²f(s)."""

    def barrier(self, s: Array) -> Array:
        return -jnp.sum(jnp.log(self.factors(self.each(s))))

    def is_inside(self, point: Array, is_dual: bool) -> Array:
        return self.dual_margin(point) > 0 if is_dual else jnp.all(self.factors(point) > 0, axis=-1)

    def shortfall(self, point: Array, is_dual: bool) -> Array:
        point, centre = self.each(point), self.each(jnp.asarray(self.centre, point.dtype))
        # A ball of a tenth round the centre lies inside both cones, unless the power is extreme.
        most = jnp.log(1e3 * positive_or(jnp.max(jnp.abs(point), axis=1), 1))
        least = most + math.log(tolerances.last_place(point) / 1e3)
        found = bisected(
            lambda a: self.is_inside(point + jnp.exp(a)[:, None] * centre, is_dual), least, most, 12
        )
        return jnp.where(self.is_inside(point, is_dual), 0, jnp.exp(found))

    def scaling(self, s: Array, z: Array) -> Scaling:
        return _DahlAndersen(self, self.each(s), self.each(z))

    def identity(self, dtype: Any) -> Eigenframe:
        basis = jnp.broadcast_to(jnp.eye(3, dtype=dtype), (self.count, 3, 3))
        return Eigenframe(basis, jnp.ones((self.count, 3), dtype))

    def turned(self, basis: Array, points: Array) -> Array:
        return sum(points[..., k, None] * basis[..., k, :] for k in range(3))  # type: ignore[return-value]

    def projection_slopes(self, point: Array) -> Eigenframe:
        squares, basis = gram_eigh(jax.vmap(jax.jacfwd(self.cone.project))(self.each(point)))
        slopes = jnp.sqrt(squares)
        rounding = tolerances.prox_rounding(point)
        return Eigenframe(basis, jnp.where(slopes > 1 - rounding, 1, slopes * (slopes > rounding)))


class _DahlAndersen(Scaling):
    """D⁻¹ is the BFGS update of mu ∇²f(s) that maps s to z, and z's central s to s's central z."""

    def __init__(self, family: Nonsymmetric, s: Array, z: Array):
        self.family = family
        self.s = s
        self.z = z
        self.mu = mu = _dot(s, z) / 3
        self.central_z = self._central(s)
        ds = s - mu * family.conjugate(z)
        dz = z - mu * self.central_z
        # On the central path the second pair is the first, and only rounding tells them apart.
        size = jnp.abs(ds * dz).sum(axis=1, keepdims=True) + _dot(jnp.abs(s), jnp.abs(z))
        is_off_path = _dot(ds, dz) > tolerances.distinct(s) * mu + 1e2 * tolerances.beyond_rounding(s) * size
        self.hessian_root = jnp.stack(family.hessian_root(s), axis=-1)
        root = jnp.sqrt(mu)[..., None] * self.hessian_root
        for secant in (s, jnp.where(is_off_path, ds, 0)):
            image = jnp.sum(root * secant[..., None], axis=1, keepdims=True)
            root -= _dot(root, image) * image / positive_or(_dot(image, image), 1)
        updates = z / jnp.sqrt(3 * mu), jnp.where(is_off_path, dz / jnp.sqrt(_dot(ds, dz)), 0)
        values, basis = gram_eigh(jnp.concatenate([root, jnp.stack(updates, axis=-1)], axis=-1))
        self.frame = Eigenframe(basis, 1 / values)

    def _central(self, s: Array) -> Array:
        return self.family.each(-jax.grad(self.family.barrier)(s.ravel()))

    def target(self, mu: Array, predicted: tuple[Array, Array] | None) -> Array:
        family = self.family
        wanted = mu * self.central_z
        if predicted is not None:
            # Their third-order corrector, ∇³f(s)[ds, ∇²f(s)⁻¹ dz] / 2.
            values, basis = gram_eigh(self.hessian_root)
            turned = family.each(family.apply(Eigenframe(basis, 1 / values), predicted[1]))
            along = partial(_derivative, self._central, family.each(predicted[0]))
            wanted -= _derivative(along, turned, self.s) / 2
        return family.apply(self.frame, wanted)

    def inverse_step(self, ds: Array, dz: Array) -> Array:
        family = self.family

        def are_inside(logs: Array) -> Array:
            primal, dual = jnp.exp(logs)
            s, z = primal * self.s + family.each(ds), dual * self.z + family.each(dz)
            return jnp.stack([jnp.all(family.is_inside(s, False)), jnp.all(family.is_inside(z, True))])

        least, most = (jnp.full(2, -math.log(length), ds.dtype) for length in (_LONGEST, _SHORTEST))
        found = bisected(are_inside, least, most, _HALVINGS)
        found = jnp.where(are_inside(least), -jnp.inf, found)
        return jnp.where(found < most, jnp.exp(found), 1 / tolerances.last_place(ds))


def _derivative(function: Any, move: Array, point: Array) -> Array:
    return jax.jvp(function, (point,), (move,))[1]


class Exponential(Nonsymmetric):
    def __init__(self, count: int):
        self.cone = ExponentialCone()
        super().__init__(count, np.array(ExponentialCone.centre))

    def factors(self, s: Array) -> Array:
        x, y, z = jnp.unstack(s, axis=-1)
        return _vectors(y * jnp.log(z / y) - x, y, z)

    def dual_margin(self, z: Array) -> Array:
        u, v, w = jnp.unstack(z, axis=-1)
        return jnp.where(u < 0, 1 - v / u + jnp.log(-w / u), -1)

    def conjugate(self, z: Array) -> Array:
        """With a = −u, the unknown is ω = 1 / (a y), and ω + log(1 + ω) is the dual margin."""
        a = -z[:, 0]
        w = z[:, 2]
        margin = self.dual_margin(z)

        def newton(_: Any, omega: Array) -> Array:
            return omega - (omega + jnp.log1p(omega) - margin) * (1 + omega) / (2 + omega)

        omega = jax.lax.fori_loop(0, _NEWTON_STEPS, newton, margin / 2)
        y = 1 / (a * omega)
        height = (1 + omega) / (w * omega)
        return _vectors(y * jnp.log(height / y) - 1 / a, y, height)

    def hessian_root(self, s: Array) -> list[Array]:
        margin, y, z = jnp.unstack(self.factors(s), axis=-1)
        root_curvature = 1 / jnp.sqrt(y * margin)
        return [
            _vectors(-1 / margin, (jnp.log(z / y) - 1) / margin, y / z / margin),
            _vectors(0 * y, root_curvature, -root_curvature * y / z),
            _vectors(0 * y, 1 / y, 0 * y),
            _vectors(0 * y, 0 * y, 1 / z),
        ]


class Power(Nonsymmetric):
    def __init__(self, count: int, alpha: float):
        self.cone = PowerCone(alpha)
        self.alpha = alpha
        super().__init__(count, np.array(self.cone.centre))

    def _mean(self, x: Array, y: Array) -> Array:
        return jnp.exp(self.alpha * jnp.log(x) + (1 - self.alpha) * jnp.log(y))

    def factors(self, s: Array) -> Array:
        x, y, z = jnp.unstack(s, axis=-1)
        mean = self._mean(x, y)
        return _vectors(mean - z, mean + z, x * y / mean)

    def dual_margin(self, z: Array) -> Array:
        u, v, w = jnp.unstack(z, axis=-1)
        return 1 - jnp.abs(w) / self._mean(u / self.alpha, v / (1 - self.alpha))

    def conjugate(self, z: Array) -> Array:
        """It solves for t = 1 − (z / mean)² in 1 − t = (1 − margin)² (1 + a t)^2α (1 + b t)^2β."""
        alpha = self.alpha
        beta = 1 - self.alpha
        u, v, w = z.T
        margin = self.dual_margin(z)
        a, b = beta / (2 * alpha), alpha / (2 * beta)

        def newton(_: Any, t: Array) -> Array:
            excess = jnp.expm1(2 * (jnp.log1p(-margin) + alpha * jnp.log1p(a * t) + beta * jnp.log1p(b * t)))
            return t - (t + excess) / (1 + (1 + excess) * (beta / (1 + a * t) + alpha / (1 + b * t)))

        t = jax.lax.fori_loop(0, _NEWTON_STEPS, newton, margin)
        x, y = (2 * alpha / t + beta) / u, (2 * beta / t + alpha) / v
        return _vectors(x, y, -w * self._mean(x, y) ** 2 * t / 2)

    def hessian_root(self, s: Array) -> list[Array]:
        alpha = self.alpha
        beta = 1 - self.alpha
        x, y, z = s.T
        mean = self._mean(x, y)
        root_curvature = mean * jnp.sqrt(2 * alpha * beta / ((mean - z) * (mean + z)))
        return [
            *(
                _vectors(alpha * mean / x, beta * mean / y, 0 * z + side) / (mean + side * z)[:, None]
                for side in (1, -1)
            ),
            _vectors(root_curvature / x, -root_curvature / y, 0 * z),
            _vectors(beta**0.5 / x, 0 * z, 0 * z),
            _vectors(0 * z, alpha**0.5 / y, 0 * z),
        ]
