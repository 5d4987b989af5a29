"""A problem's domains as one set with a projection, and rows for the rest."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..cones import SecondOrderCone
from ..domains import Ball, Domain, Intersection, Polyhedron
from ..domains.intersection import merged, parts_of
from ..form.blocks import Block, Nonpositive, Zero
from ..form.cone_block import ConeBlock
from ..form.joint_prox import JointProx
from ..form.layout import Layout
from ..inputs.foreign import is_jax_sparse
from ..inputs.variables import as_one_array, pick
from ..linear.maps import matmul
from ..numerics.flat import join, to_real
from ..numerics.trees import cast
from .user_functions import FlatMap


def fitted_domain(domain: Domain | Intersection | None, layout: Layout) -> tuple[Domain | None, list[Ball]]:
    """The domain that every iterate lies in, and the balls of an intersection, which become constraints."""
    if domain is None:
        return None, []
    x = layout.unflatten(jnp.zeros(layout.size, layout.dtype))
    parts = [cast(part, layout.dtype).fitted(pick(x, part.where)) for part in parts_of(domain)]
    flat = [part for part in parts if not isinstance(part, Ball)]
    balls = [part for part in parts if isinstance(part, Ball)]
    if len(flat) <= 1:
        return (flat[0], balls) if flat else (balls[0], balls[1:])
    if layout.is_complex:
        raise TypeError("Several domains other than balls need real variables, but x is complex.")
    return as_one_polyhedron(flat, layout), balls


def as_one_polyhedron(parts: list[Any], layout: Layout) -> Domain:
    like = as_one_array(layout.unflatten(jnp.zeros(layout.size, layout.dtype)))
    return merged([(part, layout.select(part.where).indices) for part in parts], like)


def ball_rows(ball: Ball, layout: Layout) -> tuple[Block, Callable[[Array, Array], Array]]:
    part = layout.select(ball.where)

    def rows(x: Array, kink_side: Array) -> Array:
        return jnp.append(to_real(part.take(x) - (0 if ball.center is None else ball.center)), ball.radius)

    return ConeBlock(part.indices.size + 1, SecondOrderCone(), (part.indices.size + 1,)), rows


def polyhedron_rows(prox: JointProx, layout: Layout) -> tuple[list[Block], FlatMap]:
    domain = prox.domain
    if not isinstance(domain, Polyhedron):
        return [], lambda x: x[:0]
    empty = jnp.zeros((0, prox.domain_part.like.size), layout.dtype), 0.0
    A, b = empty if domain.A is None else (domain.A, domain.b)
    A_eq, b_eq = empty if domain.A_eq is None else (domain.A_eq, domain.b_eq)

    def rows(x: Array) -> Array:
        z = prox.domain_part.take(x).ravel()
        above, equal = (M @ z if is_jax_sparse(M) else matmul(M, z) for M in (A, A_eq))
        return join([above - b, equal - b_eq], x.dtype)

    return [Nonpositive(A.shape[0]), Zero(A_eq.shape[0])], rows
