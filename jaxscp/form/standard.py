"""The standard form, and its evaluation at a point."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..linear.base import Algebra
from ..linear.choice import for_models
from ..linear.maps import LinearMap, linearised, matmul, on_basis, value_and_jacobian
from ..numerics import limits, tolerances
from ..numerics.arrays import all_finite, inner, largest, positive_or
from ..numerics.flat import join, split
from ..numerics.probes import probe_like, probes
from ..numerics.trees import replace
from .blocks import Block, Free, TermBlock
from .cone_block import ConeBlock, HermitianBlock
from .hinges import Hinges
from .horizon import RowArrays, row_arrays
from .joint_prox import JointProx
from .kinks import infinitesimal
from .layout import Layout
from .recovery import SparseRecovery

_PROBES = 4


class Point(NamedTuple):
    """An iterate, with all that first derivatives say about it."""

    x: Array
    y: Array  # the rows' multipliers
    kink_side: Array  # the direction from which subtracted terms are differentiated at a kink
    objective: Array
    smooth: Array  # f
    gradient: Array  # ∇f
    rows: Array  # F
    jacobian: Array | None  # J = ∇F, where it is held explicitly
    jac_t_y: Array  # Jᵀy
    row_norms: Array  # ‖Jᵢ‖
    row_spreads: Array  # ‖Jᵢ ∘ x‖: rounding x moves row i by about eps times this

    @property
    def grad_lag(self) -> Array:
        """The Lagrangian's gradient in x, under IPOPT's name for it."""
        return self.gradient + self.jac_t_y

    @property
    def is_finite(self) -> Array:
        return all_finite(self.objective, self.gradient, self.rows, self.jac_t_y, self.row_norms)


class RowSizes(NamedTuple):
    row_norms: Array
    row_spreads: Array


class Derivatives(NamedTuple):
    """The entries of F's Jacobian and of the Lagrangian's Hessian, as the form's structure holds them."""

    jacobian: Any
    hessian: Any

    def filled_from(self, other: "Derivatives") -> "Derivatives":
        return Derivatives(*(theirs if own is None else own for own, theirs in zip(self, other, strict=True)))


class EntryUnits(NamedTuple):
    """What each entry of the optimality residual is measured in. Zero means unknown."""

    gradient: Array
    steps: Array  # of the prox
    rows: Array
    penalties: Array  # which weigh a multiplier's error against its row's

    def in_units(self, units: Array | int) -> "EntryUnits":
        return self._replace(gradient=self.gradient * units, steps=self.steps / units / units)


class StandardForm(eqx.Module):
    """f(x) + P(x) + Σ φⱼ(Fⱼ(x)). Every array that the problem depends on is a leaf."""

    smooth: Callable[[Array, Any], Array]  # f(x, remainders), but for `kinked` and `hinges`
    # If the objective has functions of kinks: 1, or 0 while their tangents stand for them; and their slopes.
    remainders: Array | None
    fold_weights_at: Callable[[Array], list[Array]] | None
    # If f adds up the squares of nonlinear residuals: those, and whether the rest of f is affine.
    residuals: Callable[[Array], Array] | None
    is_sum_of_squares: bool = eqx.field(static=True)
    kinked: Callable[[Array, Array], Array]  # the subtracted terms that have kinks, with their sign
    kink_weight: Array
    hinges: Hinges | None
    rows: Callable[[Array, Array], Array]  # F(x, kink_side)
    prox: JointProx
    blocks: tuple[Block, ...]  # one for each of the user's constraints, then the rest
    is_valid: Array
    layout: Layout = eqx.field(static=True)
    # The layout of each constraint's value, or None if it is empty.
    constraint_layouts: tuple[Layout | None, ...] = eqx.field(static=True)
    # The last rows are the domain's. Every method but the interior one keeps to them.
    domain_rows: Callable[[Array], Array]
    domain_row_count: int = eqx.field(static=True)
    has_smooth: bool = eqx.field(static=True)
    has_kinks: bool = eqx.field(static=True)  # the objective subtracts a term with kinks
    has_composite_terms: bool = eqx.field(static=True)
    rows_have_kinks: bool = eqx.field(static=True)
    width: int = eqx.field(static=True)  # the size of the largest array that f or F makes
    recovery: SparseRecovery | None  # the problem's data, if it has that structure
    # x with the variables that bound kinks as low as they may be, if there are any.
    tightened: Callable[[Array], Array] | None
    # The objective and the unfolded inequalities' violations as the user wrote them, if a kink was unfolded.
    as_written: Callable[[Array], tuple[Array, Array]] | None
    kinks_left: tuple[str, ...] = eqx.field(
        static=True
    )  # in the user's functions, which a solve may stall on
    # Why the functions have no second derivatives, or empty if they have.
    lacks_curvature: str = eqx.field(static=True)
    # There is a domain, and a function whose slope may be infinite on its edge.
    may_be_steep: bool = eqx.field(static=True)
    # That slope is a logarithm's, which keeps a solution off the edge, but maybe by very little.
    has_barrier: bool = eqx.field(static=True)
    # A `Simplex` is stated as bounds and a last row, of which a stored `WarmStart` knows nothing.
    has_simplex_row: bool = eqx.field(static=True)
    # Set for methods that never use J or H whole, to spare them the cost.
    is_first_order: bool = eqx.field(static=True, default=False)
    # Set for the interior method, which calls the functions only through `kkt/oracle.py`.
    has_oracle: bool = eqx.field(static=True, default=False)
    # Its `Structure`, if the route uses one.
    structure: Any = eqx.field(static=True, default=None)
    # The `Factoring` of its convex models, and of their duals, if the route has one.
    models: Any = eqx.field(static=True, default=None)
    duals: Any = eqx.field(static=True, default=None)
    # Once a certificate has failed, a method must meet the tolerance in its units too.
    entry_units: EntryUnits | None = None
    # The derivatives that are known as numbers: the constant ones, or all for a form that serves one point.
    entries: Derivatives = Derivatives(None, None)

    @property
    def units(self) -> Array | None:
        """If given, `functions` and `prox` take x / units for x."""
        return self.prox.units

    def in_units(self, units: Array | None) -> "StandardForm":
        return replace(self, prox=replace(self.prox, units=units))

    @property
    def row_count(self) -> int:
        return sum(block.size for block in self.blocks)

    @property
    def is_small(self) -> bool:
        return self.layout.size + self.row_count <= limits.FEW_UNKNOWNS

    @property
    def algebra(self) -> Algebra:
        return self.algebra_by_size if self.models is None else self.models.algebra

    @property
    def algebra_by_size(self) -> Algebra:
        return for_models(self.layout.size, self.row_count, self.width, self.is_first_order)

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

    def smooth_part(self, x: Array) -> Array:
        return self.smooth(x, np.ones((), x.dtype) if self.remainders is None else self.remainders)

    def residuals_at(self, x: Array) -> Array:
        assert self.residuals is not None
        return self.residuals(self.prox.unscaled(x))

    def functions(
        self, x: Array, kink_side: Array
    ) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
        """f and F as functions of x alone, for use at `x`."""
        unscaled = self.prox.unscaled
        nudge = unscaled(self.prox.project(x + infinitesimal(x, kink_side)) - x)

        def f(x: Array) -> Array:
            x = unscaled(x)
            value = self.smooth_part(x) + self.kink_weight * self.kinked(x, nudge)
            return value if self.hinges is None else value + self.hinges.smoothed(self.hinges.rows(x))

        return f, lambda x: self.blockwise("finite", self.rows(unscaled(x), nudge))

    def inside_or(self, x: Array, other: Array, allowed: Any = 0) -> Array:
        """`x` if it misses no row of a polyhedron by more than is `allowed`, or than `other` does."""
        if not self.domain_row_count:
            return x
        polyhedron = replace(self, blocks=self.blocks[-2:])
        here, there = (polyhedron.violation(self.domain_rows(self.prox.unscaled(a))) for a in (x, other))
        return jnp.where(jnp.all(here <= there + allowed), x, other)

    def without_kinks(self) -> "StandardForm":
        return replace(self, kinked=_zero, has_kinks=False)

    def without_functions(self) -> "StandardForm":
        """What a method that is given only numbers may know. An edit of a formula leaves it as it is."""
        names = "smooth residuals fold_weights_at kinked rows domain_rows tightened as_written"
        facts = "is_sum_of_squares constraint_layouts kinks_left width has_smooth may_be_steep has_barrier"
        return replace(self, layout=self.layout.flat, **dict.fromkeys([*names.split(), *facts.split()]))

    def without_objective(self) -> "StandardForm":
        blocks = tuple(block if block.is_constraint else Free(block.size) for block in self.blocks)
        prox = self.prox.without_terms()
        return replace(
            self.without_kinks(), smooth=_zero, residuals=None, hinges=None, prox=prox, blocks=blocks
        )

    def evaluate(self, x: Array, y: Any, kink_side: Array, near: Point | RowSizes | None = None) -> Point:
        """`y` may be a function of the rows. The rows' scales are taken from `near`, if given."""
        f, rows_at = self.functions(x, kink_side)
        smooth, gradient = jax.value_and_grad(f)(x)
        gradient = self.finite_on_bounds(x, gradient) if self.may_be_steep else gradient
        if near is not None:
            rows, pullback = jax.vjp(rows_at, x)
            y = y(rows) if callable(y) else y
            objective = smooth + self.prox.value(x) + self.block_value(rows)
            scales = near.row_norms, near.row_spreads
            return Point(x, y, kink_side, objective, smooth, gradient, rows, None, pullback(y)[0], *scales)
        if self.algebra.is_direct or (self.row_count <= limits.FEW_ROWS and not self.is_first_order):
            rows, jacobian = value_and_jacobian(rows_at, x, self.width)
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
        if self.residuals is None or is_exact is True:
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
            return LinearMap.of_matrix(on_basis(apply, point.x, self.width))
        return LinearMap(apply, apply)

    @property
    def row_arrays(self) -> RowArrays:
        """The arrays that the constraints return, and those that terms apply to."""
        arrays: RowArrays = ()
        starts = np.cumsum([0, *(block.size for block in self.blocks)])
        layouts = self.constraint_layouts
        for index, block in enumerate(self.blocks):
            if isinstance(block, TermBlock):
                arrays += row_arrays(starts[index], [block.like])
            elif (
                index < len(layouts) and (layout := layouts[index]) and not isinstance(block, HermitianBlock)
            ):
                arrays += row_arrays(starts[index], layout.leaves)
        return arrays

    def multipliers(self, y: Array) -> tuple[Any, ...]:
        """The multipliers of the user's constraints, each shaped like that constraint's value."""
        shares = zip(self.constraint_layouts, self.blocks, self.split(y), strict=False)
        return tuple(
            share[:0] if layout is None else layout.arrays(block.reported(share))
            for layout, block, share in shares
        )


def _zero(x: Array, kink_side: Array) -> Array:
    return jnp.zeros((), x.dtype)
