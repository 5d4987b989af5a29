"""The convex functions φ that act on the rows of F."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..numerics import limits, tolerances
from ..numerics.arrays import inner, norm, positive_or
from ..numerics.flat import from_real, join, real_size, split, to_real
from ..numerics.probes import probe_like
from ..numerics.roots import differentiable_root
from ..numerics.trees import stop_gradient
from ..terms import Hinge, Max, Nuclear, Summand


class Block(eqx.Module):
    """A convex function of `size` rows."""

    size: int = eqx.field(static=True)

    is_constraint: ClassVar[bool] = True

    @abc.abstractmethod
    def dual(self, rows: Array, y: Array, penalty: Array) -> Array:
        """The multiplier update: the prox of `penalty` × φ* at `y + penalty × rows`.

        `penalty` has an entry for each row, and has been through `pool`.
        """

    @abc.abstractmethod
    def violation(self, rows: Array) -> Array:
        """How far each row is outside the constraint, in the user's units."""

    def value(self, rows: Array) -> Array:
        """φ, counting an indicator as zero."""
        return jnp.zeros((), rows.dtype)

    def pool(self, scales: Array) -> Array:
        """Scales of the rows, made equal across rows that the prox couples."""
        return scales

    def slopes(self, rows: Array) -> Array:
        """The typical size of the multipliers of a term; zero for a constraint."""
        return jnp.zeros_like(rows)

    def tightened(self, rows: Array, margin: Array) -> Array:
        """Rows that meet the constraint only if `rows` meet it with `margin` to spare."""
        return rows

    def smoothed(self, rows: Array, mu: Array) -> Array:
        """Smooth values whose largest bounds the violation from above; see `Cone.smoothed`."""
        return rows

    def finite(self, rows: Array) -> Array:
        """`rows`, with a finite stand-in for any −inf that always holds, as in x − inf ≤ 0."""
        return rows

    def gaps(self, rows: Array, y: Array) -> Array:
        """Each row's share of φ − ⟨y, rows⟩ if φ is homogeneous and has curved level sets, or infinity."""
        return jnp.full_like(rows, jnp.inf)

    def is_malformed(self, rows: Array) -> Array:
        """Whether the rows are of a kind that the block cannot take, as an asymmetric matrix is."""
        return jnp.array(False)

    def reported(self, y: Array) -> Array:
        """The multipliers of the rows that the user wrote."""
        return y


class Nonpositive(Block):
    def dual(self, rows: Array, y: Array, penalty: Array) -> Array:
        updated = y + penalty * rows
        return jnp.where(updated > 0, updated, 0)

    def violation(self, rows: Array) -> Array:
        return jnp.maximum(rows, 0)

    def tightened(self, rows: Array, margin: Array) -> Array:
        return rows + margin

    def finite(self, rows: Array) -> Array:
        return jnp.where(rows == -jnp.inf, -1, rows)


class KinkBound(Nonpositive):
    """A hidden variable is at least each piece of its kink. A mask leaves some pieces hugely negative."""

    def finite(self, rows: Array) -> Array:
        return jnp.where(rows <= -limits.INFINITE, -1, rows)


class Zero(Block):
    def dual(self, rows: Array, y: Array, penalty: Array) -> Array:
        return y + penalty * rows

    def violation(self, rows: Array) -> Array:
        return jnp.abs(rows)


class Free(Block):
    """Rows that nothing is asked of."""

    def dual(self, rows: Array, y: Array, penalty: Array) -> Array:
        return jnp.zeros_like(y)

    def violation(self, rows: Array) -> Array:
        return jnp.zeros_like(rows)


class TermBlock(Block):
    """A term of the objective that acts on a map of x, or whose joint prox with P is not exact."""

    summand: Summand
    like: Any = eqx.field(static=True)

    is_constraint: ClassVar[bool] = False

    def __init__(self, summand: Summand, like: Any):
        self.size = real_size(like)
        self.summand = summand
        self.like = like

    @property
    def _entrywise(self) -> bool:
        return self.summand.term.separable and self.like.dtype.kind != "c"

    def subgradient(self, point: Array, step: Array) -> Array:
        """The subgradient of the term at `prox(point, step)` that the prox picks."""
        step = step.reshape(self.like.shape) if self._entrywise else step[0]
        return to_real(self.summand.envelope_gradient(from_real(point, self.like), step))

    def dual(self, rows: Array, y: Array, penalty: Array) -> Array:
        return self.subgradient(rows + y / penalty, 1 / penalty)

    def violation(self, rows: Array) -> Array:
        return jnp.zeros_like(rows)

    def value(self, rows: Array) -> Array:
        return self.summand.value(from_real(rows, self.like))

    def pool(self, scales: Array) -> Array:
        return scales if self._entrywise else jnp.full_like(scales, norm(scales) / self.size**0.5)

    def gaps(self, rows: Array, y: Array) -> Array:
        if type(self.summand.term) is not Nuclear:
            return super().gaps(rows, y)
        return jnp.full_like(rows, jnp.abs(self.value(rows) - inner(y, rows)) / self.size)

    def slopes(self, rows: Array) -> Array:
        return jnp.abs(jax.grad(self.value)(probe_like(rows)))

    def finite(self, rows: Array) -> Array:
        """A piece at −inf, as a mask leaves it, is never the largest. So any low one can stand for it."""
        if type(self.summand.term) not in (Hinge, Max):
            return rows
        top = stop_gradient(jnp.max(rows)) if isinstance(self.summand.term, Max) else 0
        is_masked = (rows <= -limits.INFINITE) & (top > -limits.INFINITE)
        return jnp.where(is_masked, top - 1 - jnp.abs(top), rows)


@eqx.filter_custom_jvp
def _value_with_slope(term: TermBlock, rows: Array, slope: Array) -> Array:
    """The term's value, with the subgradient that its prox chose as its slope.

    At a kink JAX may choose another, and the derivative of the multiplier update would not be symmetric.
    """
    return term.value(rows)


@_value_with_slope.def_jvp
def _value_with_slope_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (term, rows, slope), (term_change, move, _) = primals, tangents
    value = _value_with_slope(*primals)
    change = jnp.zeros_like(value) if move is None else inner(slope, move)
    if jax.tree.leaves(term_change):
        change += eqx.filter_jvp(lambda term: term.value(rows), (term,), (term_change,))[1]
    return value, change


class Epigraph(Block):
    """gᵢ + Σ qⱼ(zⱼ) ≤ 0 for convex terms qⱼ, as a convex set of the rows (g, z₁, z₂, …)."""

    terms: tuple[TermBlock, ...]

    def _parts(self, flat: Array) -> list[Array]:
        sizes = [term.size for term in self.terms]
        return split(flat, [self.size - sum(sizes), *sizes])

    def _with_terms(self, g: Array, operands: list[Array]) -> Array:
        return g + sum(term.value(z) for term, z in zip(self.terms, operands, strict=True))

    def _padded(self, first: Array) -> Array:
        return jnp.pad(first, (0, self.size - first.size))

    def dual(self, rows: Array, y: Array, penalty: Array) -> Array:
        (g, *points), (g_penalty, *penalties) = self._parts(rows + y / penalty), self._parts(penalty)

        def given(total: Array) -> tuple[Array, list[Array]]:
            """The multipliers of g and of the operands, if those of g sum to `total`."""
            parts = zip(self.terms, points, penalties, strict=True)
            excess = g
            duals = []
            for term, z, p in parts:
                slope = term.subgradient(z, positive_or(total, 1) / p)
                duals.append(total * slope)
                excess += _value_with_slope(term, z - duals[-1] / p, slope)
            return g_penalty * jnp.where(excess > 0, excess, 0), duals

        guess = stop_gradient(jnp.sum(self.reported(y)))
        total = differentiable_root(
            lambda t: jnp.sum(given(t)[0]) - t, guess, tolerances.value_rounding(y) * guess
        )
        shares, duals = given(total)
        # `shares` cancels heavily at a large penalty; only their proportions are used.
        shares = jnp.where(jnp.sum(shares) > 0, shares, g == jnp.max(g))
        return join([total * shares / jnp.sum(shares), *duals], y.dtype)

    def gaps(self, rows: Array, y: Array) -> Array:
        if not all(type(term.summand.term) is Nuclear for term in self.terms):
            return super().gaps(rows, y)
        return jnp.full_like(rows, jnp.abs(inner(y, rows)) / self.size)

    def level(self, rows: Array) -> Array:
        """gᵢ + Σ qⱼ(zⱼ), which must not be positive."""
        g, *operands = self._parts(rows)
        return self._with_terms(g, operands)

    def violation(self, rows: Array) -> Array:
        return self._padded(jnp.maximum(self.level(rows), 0))

    def pool(self, scales: Array) -> Array:
        g, *parts = self._parts(scales)
        pooled = [term.pool(part) for term, part in zip(self.terms, parts, strict=True)]
        through_terms = sum(norm(term.slopes(p) * p) for term, p in zip(self.terms, pooled, strict=True))
        return join([jnp.maximum(g, through_terms), *pooled], scales.dtype)

    def tightened(self, rows: Array, margin: Array) -> Array:
        return rows + self._padded(self._parts(margin)[0])

    def finite(self, rows: Array) -> Array:
        g, *operands = self._parts(rows)
        operands = [term.finite(z) for term, z in zip(self.terms, operands, strict=True)]
        added = self._with_terms(jnp.zeros((), g.dtype), stop_gradient(operands))
        return join([jnp.where(g == -jnp.inf, -1 - 1e6 * jnp.abs(added), g), *operands], g.dtype)

    def reported(self, y: Array) -> Array:
        return self._parts(y)[0]
