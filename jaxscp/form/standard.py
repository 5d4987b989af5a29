"""The standard form, and its evaluation at a point."""

from collections.abc import Callable
from itertools import zip_longest
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..linear.base import Algebra
from ..linear.choice import for_models
from ..linear.maps import LinearMap, linearised, matmul, on_basis, value_and_jacobian
from ..numerics import limits, tolerances
from ..numerics.arrays import inner, largest, positive_or
from ..numerics.flat import join, split
from ..numerics.probes import probe_like, probes
from ..numerics.trees import replace
from .blocks import Block, Free, TermBlock
from .cone_block import ConeBlock, HermitianBlock
from .functions import Functions
from .hinges import Hinges
from .horizon import RowArrays, row_arrays
from .joint_prox import JointProx
from .kinks import infinitesimal
from .layout import Layout
from .point import Derivatives, EntryUnits, Point, RowSizes

# Where J is not formed, the norms of its rows are estimated from this many products.
_PROBES = 4


class StandardForm(eqx.Module):
    """f(x) + P(x) + Σ φⱼ(Fⱼ(x)). Every array that the problem depends on is a leaf."""

    user: Functions  # f and F
    hinges: Hinges | None  # the `LqHinge` terms, which are part of f once they are smoothed
    prox: JointProx  # P
    blocks: tuple[Block, ...]  # the φⱼ: one for each of the user's constraints, and then the rest
    layout: Layout = eqx.field(static=True)
    # The last rows state a `Polyhedron`. Every method but the interior one keeps its iterates within them.
    domain_row_count: int = eqx.field(static=True)
    # Whether the objective, and whether a constraint, subtracts a term with kinks.
    has_kinks: bool = eqx.field(static=True)
    rows_have_kinks: bool = eqx.field(static=True)
    # Why the functions have no second derivatives, or an empty string if they have them.
    lacks_curvature: str = eqx.field(static=True)

    # `Plan.equipped` sets the next five. A first-order method never needs J or H whole.
    is_first_order: bool = eqx.field(static=True, default=False)
    # The interior method calls the functions only through `kkt/oracle.py`, and factors by a `Structure`.
    has_oracle: bool = eqx.field(static=True, default=False)
    structure: Any = eqx.field(static=True, default=None)
    # The other methods may have a sparse `Factoring` of their convex models, or of the models' duals.
    models: Any = eqx.field(static=True, default=None)
    duals: Any = eqx.field(static=True, default=None)

    # Once a certificate has failed, a method must meet the tolerance in the certificate's units too.
    entry_units: EntryUnits | None = None
    # The derivatives that are known as numbers: the constant ones, or all if the form serves one point.
    entries: Derivatives = Derivatives()

    @property
    def units(self) -> Array | None:
        """If there are units, this form's variable is the user's x divided by them."""
        return self.prox.units

    def in_units(self, units: Array | None) -> "StandardForm":
        return replace(self, prox=replace(self.prox, units=units))

    @property
    def row_count(self) -> int:
        return sum(block.size for block in self.blocks)

    @property
    def starts(self) -> np.ndarray:
        """The first row of each block."""
        return np.cumsum([0, *(block.size for block in self.blocks)])[:-1]

    @property
    def is_small(self) -> bool:
        return self.layout.size + self.row_count <= limits.FEW_UNKNOWNS

    @property
    def algebra(self) -> Algebra:
        """How the Newton systems of a convex model are solved."""
        return self.algebra_by_size if self.models is None else self.models.algebra

    @property
    def algebra_by_size(self) -> Algebra:
        return for_models(self.layout.size, self.row_count, self.user.width, self.is_first_order)

    @property
    def in_domain_rows(self) -> np.ndarray:
        return np.arange(self.row_count) >= self.row_count - self.domain_row_count

    def split(self, rows: Array) -> list[Array]:
        return split(rows, [block.size for block in self.blocks])

    def blockwise(self, method: str, *arrays: Array, **keywords: Any) -> Array:
        """A method of `Block` applied to each block's share of `arrays`, as one vector."""
        shares = zip(self.blocks, *map(self.split, arrays), strict=True)
        return join([getattr(block, method)(*share, **keywords) for block, *share in shares], arrays[0].dtype)

    def dual(self, rows: Array, y: Array, penalty: Array) -> Array:
        return self.blockwise("dual", rows, y, penalty)

    def violation(self, rows: Array) -> Array:
        return self.blockwise("violation", rows)

    def pool(self, scales: Array) -> Array:
        return self.blockwise("pool", scales)

    def block_value(self, rows: Array) -> Array:
        return jnp.sum(self.blockwise("value", rows))

    def term_slope(self, point: Point) -> Array:
        """The typical size of an entry of the nonsmooth objective's gradient."""
        through_rows = self.blockwise("slopes", point.rows) * point.row_norms
        return jnp.maximum(self.prox.slope(point.x), largest(through_rows))

    def first_kink_side(self, x: Array) -> Array:
        """A direction in general position that, for constraints with kinks, is also downhill."""
        generic = probe_like(x)
        if not self.rows_have_kinks:
            return generic
        gradient = jax.grad(self.functions(x, generic)[0])(x)
        return jnp.nan_to_num(-gradient / positive_or(largest(gradient), 1)) + 1e-3 * generic

    def with_functions(self, **changes: Any) -> "StandardForm":
        return replace(self, user=replace(self.user, **changes))

    def residuals_at(self, x: Array) -> Array:
        assert self.user.residuals is not None
        return self.user.residuals(self.prox.unscaled(x))

    def functions(
        self, x: Array, kink_side: Array
    ) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
        """f and F as functions of x alone, for use at `x`. A kink is differentiated from `kink_side`."""
        unscaled = self.prox.unscaled
        nudge = unscaled(self.prox.project(x + infinitesimal(x, kink_side)) - x)

        def f(x: Array) -> Array:
            x = unscaled(x)
            value = self.user.smooth_part(x) + self.user.kink_weight * self.user.kinked(x, nudge)
            return value if self.hinges is None else value + self.hinges.smoothed(self.hinges.rows(x))

        return f, lambda x: self.blockwise("finite", self.user.rows(unscaled(x), nudge))

    def inside_or(self, x: Array, other: Array, allowed: Any = 0) -> Array:
        """`x` if it misses no row of a polyhedron by more than is `allowed`, or than `other` does."""
        if not self.domain_row_count:
            return x
        polyhedron = replace(self, blocks=self.blocks[-2:])
        here, there = (polyhedron.violation(self.user.domain_rows(self.prox.unscaled(a))) for a in (x, other))
        return jnp.where(jnp.all(here <= there + allowed), x, other)

    def without_kinks(self) -> "StandardForm":
        return replace(self.with_functions(kinked=_zero), has_kinks=False)

    def without_functions(self) -> "StandardForm":
        """What a method that is given only numbers may know. An edit of a formula leaves it as it is."""
        return replace(self, user=Functions(), layout=self.layout.flat)

    def without_objective(self) -> "StandardForm":
        """The problem of finding a feasible point."""
        blocks = tuple(block if block.is_constraint else Free(block.size) for block in self.blocks)
        prox = self.prox.without_terms()
        flat = self.without_kinks().with_functions(smooth=_zero, residuals=None)
        return replace(flat, hinges=None, prox=prox, blocks=blocks)

    def evaluate(self, x: Array, y: Any, kink_side: Array, near: Point | RowSizes | None = None) -> Point:
        """The values and first derivatives at `x`.

        `y` may be a function that makes the multipliers from F(x). The norms of J's rows are dear, so they
        are copied from `near` if that is given.
        """
        f, rows_at = self.functions(x, kink_side)
        smooth, gradient = jax.value_and_grad(f)(x)
        gradient = self.finite_on_bounds(x, gradient) if self.user.may_be_steep else gradient
        if near is not None:
            rows, pullback = jax.vjp(rows_at, x)
            y = y(rows) if callable(y) else y
            objective = smooth + self.prox.value(x) + self.block_value(rows)
            scales = near.row_norms, near.row_spreads
            return Point(x, y, kink_side, objective, smooth, gradient, rows, None, pullback(y)[0], *scales)
        if self.algebra.is_direct or (self.row_count <= limits.FEW_ROWS and not self.is_first_order):
            rows, jacobian = value_and_jacobian(rows_at, x, self.user.width)
            jac_t_y = matmul(y, jacobian)
            squares = jnp.sum(jacobian**2, axis=1), jnp.sum((jacobian * x) ** 2, axis=1)
        else:
            rows, linear = jax.linearize(rows_at, x)
            jacobian = None
            jac_t_y = LinearMap.of_function(linear, x).transpose(y)
            samples = probes(_PROBES, x.size, x.dtype)
            images = jax.lax.map(linear, jnp.concatenate([samples, samples * x]))
            squares = jnp.mean(images[:_PROBES] ** 2, axis=0), jnp.mean(images[_PROBES:] ** 2, axis=0)
        norms, spreads = (self.pool(jnp.sqrt(square)) for square in squares)
        objective = smooth + self.prox.value(x) + self.block_value(rows)
        return Point(x, y, kink_side, objective, smooth, gradient, rows, jacobian, jac_t_y, norms, spreads)

    def finite_on_bounds(self, x: Array, gradient: Array) -> Array:
        """An infinite slope that holds an entry on its bound, as √x does at 0, counts as a steep one.

        Whatever that certifies is true of a steeper slope too.
        """
        signs = jnp.where(jnp.isinf(gradient), jnp.sign(gradient), 0)
        nudge = -tolerances.distinct(x) * positive_or(largest(x), 1) * signs
        is_held = (signs != 0) & (self.prox.overshoot(x, nudge) / nudge > 0.1)
        steep = 100 * positive_or(largest(jnp.where(signs == 0, gradient, 0)), 1)
        return jnp.where(is_held, steep * signs, gradient)

    def is_malformed(self, point: Point) -> Array:
        """Whether a block refuses its rows at `point`, or would a little way off."""
        if not any(isinstance(block, ConeBlock) for block in self.blocks):
            return jnp.array(False)
        change = self.jacobian(point).apply(probe_like(point.x))
        # Rows that cancel to rounding error are judged against the size of their change.
        nearby = point.rows + change * positive_or(largest(point.x), 1)
        return jnp.any(self.blockwise("is_malformed", nearby) > 0)

    def jacobian(self, point: Point) -> LinearMap:
        if point.jacobian is not None:
            return LinearMap.of_matrix(point.jacobian)
        if self.entries.jacobian is not None:
            return self.structure.jacobian.as_map(self.entries.jacobian)
        return linearised(self.functions(point.x, point.kink_side)[1], point.x, is_whole=False)[1]

    def lagrangian_gradient(self, x: Array, y: Array, kink_side: Array, weight: Any = 1) -> Array:
        """weight ∇f + Jᵀy."""
        f, rows_at = self.functions(jax.lax.stop_gradient(x), kink_side)
        return jax.grad(lambda x: weight * f(x) + inner(y, rows_at(x)))(x)

    def model_gradient(
        self, x: Array, y: Array, kink_side: Array, weight: Any = 1, is_exact: Any = True
    ) -> Array:
        """Its derivative is the Lagrangian's Hessian or, unless it `is_exact`, the Gauss-Newton model."""
        gradient = self.lagrangian_gradient(x, y, kink_side, weight)
        if self.user.residuals is None or is_exact is True:
            return gradient
        residuals, pullback = jax.vjp(self.residuals_at, x)
        return gradient - pullback(jnp.where(is_exact, 0, 2 * weight) * jax.lax.stop_gradient(residuals))[0]

    def hessian(self, point: Point, is_exact: Any = True) -> LinearMap:
        """The Hessian of f + yᵀF. Where it is not finite, as for |x|^1.5 at 0, it counts as zero."""
        _, linear = jax.linearize(
            lambda x: self.model_gradient(x, point.y, point.kink_side, 1, is_exact), point.x
        )

        def apply(v: Array) -> Array:
            image = linear(v)
            return jnp.where(jnp.isfinite(image), image, 0)

        if self.algebra.is_direct:
            return LinearMap.of_matrix(on_basis(apply, point.x, self.user.width))
        return LinearMap(apply, apply)

    @property
    def row_arrays(self) -> RowArrays:
        """The arrays that the constraints return, and those that terms apply to."""
        arrays: RowArrays = ()
        for block, start, layout in zip_longest(self.blocks, self.starts, self.user.constraint_layouts):
            if isinstance(block, TermBlock):
                arrays += row_arrays(start, [block.like])
            elif layout and not isinstance(block, HermitianBlock):
                arrays += row_arrays(start, layout.leaves)
        return arrays

    def multipliers(self, y: Array) -> tuple[Any, ...]:
        """The multipliers of the user's constraints, each shaped like that constraint's value."""
        shares = zip(self.user.constraint_layouts, self.blocks, self.split(y), strict=False)
        return tuple(
            share[:0] if layout is None else layout.arrays(block.reported(share))
            for layout, block, share in shares
        )


def _zero(x: Array, kink_side: Array) -> Array:
    return jnp.zeros((), x.dtype)
