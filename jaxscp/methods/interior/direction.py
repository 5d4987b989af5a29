"""Newton's step on the barrier problem's optimality conditions, with Mehrotra's (1992) correction."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...kkt import KKT, Diagonals, Units
from ...kkt.lifting import HEAD
from ...numerics.lorentz import Frame
from .barrier import Barrier, Iterate, Values


class Targets(NamedTuple):
    """What the products of slacks and multipliers should be after a step."""

    pairs: Array
    cones: Array


class Direction(NamedTuple):
    move: Iterate
    # One over the longest steps that keep the slacks, and the multipliers, positive.
    primal_approach: Array
    dual_approach: Array


class Linearised:
    """The barrier problem's optimality conditions at an iterate, with the pairs eliminated."""

    def __init__(self, barrier: Barrier, kkt: KKT, it: Iterate, values: Values, pull: Array, units: Units):
        self.barrier, self.kkt, self.it, self.pull, cones = barrier, kkt, it, pull, barrier.cones
        self.softness = barrier.softness * units.rows / units.multipliers
        self.rows, self.z = values.rows - self.softness * it.y, -it.y[barrier.in_cones]
        # Each pair has one side that moves with an unknown of the system, and one that is eliminated.
        self.own, self.other = (
            jnp.where(barrier.is_bound, it.s, it.z),
            jnp.where(barrier.is_bound, it.z, it.s),
        )
        self.sizes = [jnp.sqrt(cones.determinant(each)) for each in (it.cone_slack, self.z)]
        self.scaling = cones.scaling(it.cone_slack, self.z, *self.sizes)
        self.middle = cones.apply(self.scaling, self.z)

    def diagonals(self) -> Diagonals:
        barrier, heads = self.barrier, self.barrier.lifting.span(HEAD)
        curvatures, compliances = barrier.scattered(self.other / self.own, 1)
        axis, *values = self.scaling.power(2)
        frame = Frame(axis, *(value + self.softness[heads] for value in values))
        return Diagonals(
            curvatures,
            compliances + self.softness[: heads.start],
            frame,
            barrier.fixed,
            jnp.zeros(self.rows.shape, bool),
        )

    def targets(self, mu: Array, predicted: Iterate | None = None) -> Targets:
        cones = self.barrier.cones
        if predicted is None:
            return Targets(jnp.full_like(self.it.s, mu), cones.on_heads(mu, self.z))
        slack = cones.apply(self.scaling.power(-1), predicted.cone_slack)
        product = cones.product(slack, cones.apply(self.scaling, -predicted.y[self.barrier.in_cones]))
        return Targets(mu - predicted.s * predicted.z, cones.on_heads(mu, self.z) - product)

    def right_side(self, targets: Targets) -> Array:
        cones = self.barrier.cones
        pull, slacks = self.barrier.scattered(targets.pairs / self.own)
        cone_slack = cones.apply(
            self.scaling, cones.quotient(targets.cones, self.middle, self.sizes[0] * self.sizes[1])
        )
        return self.kkt.right_side(-self.pull - pull, jnp.concatenate([slacks, cone_slack]) - self.rows)

    def direction(self, targets: Targets, dv: Array, dy: Array) -> Direction:
        barrier, it, cones, in_cones = self.barrier, self.it, self.barrier.cones, self.barrier.in_cones
        own = jnp.where(barrier.is_paired, barrier.gathered(dv, dy), 0)
        other = jnp.where(barrier.is_paired, (targets.pairs - self.other * own) / self.own - self.other, 0)
        ds, dz = jnp.where(barrier.is_bound, own, other), jnp.where(barrier.is_bound, other, own)
        primal = jnp.max(-ds / it.s, initial=0)
        dual = jnp.max(jnp.where(barrier.is_paired, -dz / it.z, 0), initial=0)
        cone_move = it.cone_slack
        if cones.count:
            cone_move = (self.rows + self.kkt.rows_of(dv) - self.softness * dy)[in_cones] - it.cone_slack
            primal = jnp.maximum(primal, cones.approach(it.cone_slack, self.sizes[0], cone_move))
            dual = jnp.maximum(dual, cones.approach(self.z, self.sizes[1], -dy[in_cones]))
        return Direction(Iterate(dv, dy, ds, dz, cone_move), primal, dual)

    def mean_after(self, direction: Direction) -> Array:
        """The mean product after the longest step."""
        it, move = self.it, direction.move
        primal, dual = (1 / jnp.maximum(approach, 1) for approach in direction[1:])
        return self.barrier.mean_product(
            it.s + primal * move.s,
            it.z + dual * move.z,
            it.cone_slack + primal * move.cone_slack,
            it.y + dual * move.y,
        )
