"""The standard form with its terms and domain written as rows, which is how an interior method sees it.

    minimise  f(x) + ⟨cost, t⟩ + Σ φ(Rᵢ)   over v = (x, t),   with lower ≤ x ≤ upper

R is a sparse affine function of (F(x), x, t). Its rows come in this order: equalities; inequalities
R ≤ 0; kinks, with φ(R) = max(slope R, R); the heads of second-order cones; and their tails. Each entry
of t bounds a norm or a maximum from above, or else is elastic: it is added to the head of a constraint's
cone, and is held at zero unless feasibility is being restored.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..cones import NonnegativeCone, NormCone, SecondOrderCone
from ..domains import Ball, Box, Simplex
from ..form.blocks import Block, Epigraph, Nonpositive, TermBlock, Zero
from ..form.cone_block import ConeBlock
from ..form.standard import StandardForm
from ..numerics.arrays import norm, positive_or
from ..numerics.flat import join, to_real
from ..numerics.indexing import summed, take
from ..numerics.lorentz import Cones
from ..numerics.trees import replace
from ..runtime.indices import reader
from ..terms import L1, L2, GroupL2, Hinge, LInf, Max, Summand
from ..trace.sparsity import NoPattern

EQUAL, BELOW, KINK, HEAD, TAIL = range(5)


class NoBarrier(NoPattern):
    """The interior method cannot take the problem, however sparse it may be."""


class Duals(NamedTuple):
    """The multipliers of F, and P's subgradient as one part for each term and one for the domain."""

    y: Array
    parts: list[Array]


class _Rows(NamedTuple):
    kind: int
    size: int
    multipliers: Callable[[Duals], Any]
    offset: Any = 0.0
    # A kink's slope on the left, or a tail's cone.
    labels: Any = 0
    # The entry of t that must reach each row's share of a norm or a maximum, or −1.
    bounded_by: Any = -1


class _Links(NamedTuple):
    piece: int
    rows: np.ndarray
    sources: np.ndarray  # in (F, x, t)
    coefficients: Any


class Lifting:
    """`groups` keeps the group labels that were read from the terms, for a later lifting of the same form."""

    def __init__(self, form: StandardForm, groups: dict[int, np.ndarray]):
        self.dtype, self.x_size, self._first_x = form.layout.dtype, form.layout.size, form.row_count
        self._pieces: list[_Rows] = []
        self._links: list[_Links] = []
        self._groups, self.cone_count, self._units = groups, 0, 1 if form.units is None else form.units
        self._costs, self._is_norm = np.zeros(0), np.zeros(0, bool)
        # The elastic entries of v, and their cones.
        self.elastic = self.elastic_cones = np.zeros(0, np.int32)
        self.domain, self.has_ball = form.prox.domain, isinstance(form.prox.domain, Ball)
        starts = np.cumsum([0, *(block.size for block in form.blocks)])
        for block, start in zip(form.blocks, starts, strict=False):
            if block.size:
                self._add_block(block, start + np.arange(block.size))
        for index, (summand, part) in enumerate(zip(form.prox.summands, form.prox.parts, strict=True)):
            self._add_term(
                summand, part.like, self._first_x + part.indices, _part_of_prox(index, part.indices), True
            )
        lower, upper = self._add_domain(form.prox.domain_part.indices)
        self._assemble()
        self.is_elastic = np.isin(np.arange(self.size), self.elastic)
        free = np.where(self.is_elastic, 0, np.inf)[self.x_size :].astype(self.dtype)
        self.bounds = jnp.stack(
            [jnp.append(lower / self._units, -free), jnp.append(upper / self._units, free)]
        )
        if form.units is not None:
            units = jnp.pad(form.units, (self._first_x, self._costs.size), constant_values=1)
            self.coefficients *= take(units, self.sources)

    def _add(self, rows: _Rows, sources: Any = None, coefficients: Any = 1.0) -> int:
        self._pieces.append(rows)
        if sources is not None:
            self._links.append(_Links(len(self._pieces) - 1, np.arange(rows.size), sources, coefficients))
        return len(self._pieces) - 1

    def _add_block(self, block: Block, own: np.ndarray) -> None:
        if isinstance(block, Zero | Nonpositive):
            self._add(_Rows(EQUAL if isinstance(block, Zero) else BELOW, own.size, _of_rows(own)), own)
        elif isinstance(block, TermBlock):
            self._add_term(block.summand, block.like, own, _of_rows(own), True)
        elif isinstance(block, Epigraph) and block.size - sum(term.size for term in block.terms) == 1:
            total = self._add(_Rows(BELOW, 1, _of_rows(own[:1])), own[:1])
            parts = np.split(own[1:], np.cumsum([term.size for term in block.terms]))
            for term, part in zip(block.terms, parts, strict=False):
                bounds = (
                    self._add_bounded_hinge(term, part, total, own[0])
                    if type(term.summand.term) is Hinge
                    else self._add_term(term.summand, term.like, part, _of_rows(part), False)
                )
                self._links.append(_Links(total, np.zeros_like(bounds), bounds, 1.0))
        elif isinstance(block, ConeBlock) and type(block.cone) is NonnegativeCone:
            self._add(_Rows(BELOW, own.size, lambda duals: -duals.y[own]), own, -1.0)
        elif (
            isinstance(block, ConeBlock)
            and type(block.cone) in (NormCone, SecondOrderCone)
            and vars(block.cone)["p"] == 2
        ):
            table = own.reshape(-1, *block.shape)
            heads, tails = table[:, -1], table[:, :-1].ravel()
            cones = self._new_cones(len(table)) + np.arange(len(table), dtype=np.int32)
            labels, elastic = np.repeat(cones, table.shape[1] - 1), self._new_entries(len(table), False, True)
            piece = self._add(_Rows(HEAD, heads.size, _of_rows(heads)), heads)
            self._links.append(_Links(piece, np.arange(heads.size), elastic, 1.0))
            self.elastic = _joined([self.elastic, elastic - self._first_x])
            self.elastic_cones = _joined([self.elastic_cones, cones])
            self._add(_Rows(TAIL, tails.size, _of_rows(tails), labels=labels), tails)
        elif isinstance(block, ConeBlock):
            raise NoBarrier(f"{type(block.cone).__name__} has no barrier")
        else:
            raise NoBarrier("a term is in a constraint of several rows")

    def _add_bounded_hinge(self, term: TermBlock, sources: np.ndarray, piece: int, row: int) -> np.ndarray:
        """max(u, 0) is (|u| + u) / 2. The constraint is this `piece` of R, and this `row` of F."""
        halves = term.summand.scale * vars(term.summand.term)["weight"] / 2
        flat = jnp.broadcast_to(halves, term.like.shape).ravel()
        self._links.append(_Links(piece, np.zeros_like(sources), sources, flat))

        def duals(given: Duals) -> Array:
            return take(given.y, sources) - given.y[row] * flat

        return self._add_term(Summand(replace(L1(), weight=halves)), term.like, sources, duals, False)

    def _add_term(
        self,
        summand: Summand,
        like: Any,
        sources: np.ndarray,
        duals: Callable[[Duals], Array],
        in_objective: bool,
    ) -> np.ndarray:
        """Returns the sources of the new entries of t, whose sum bounds the term."""
        term: Any = summand.term
        kind, is_real = type(term), like.dtype.kind != "c"
        if kind not in (L1, Hinge, L2, GroupL2, Max, LInf) or (kind is LInf and not is_real):
            raise NoBarrier(f"{kind.__name__} has no barrier")
        weights = summand.scale * term.weight
        labels = self._labels(term, like)
        count = int(labels.max()) + 1 if kind is not GroupL2 else term.group_count or int(labels.max()) + 1
        if kind is GroupL2:
            is_by_rows = term.labels is None and term.group_size is None
            weights = take(
                jnp.broadcast_to(weights, like.shape[:-1] if is_by_rows else (count,)).ravel(), labels
            )
        else:
            weights = jnp.broadcast_to(weights, like.shape).ravel()
        weights, labels = (jnp.tile(weights, 2), np.tile(labels, 2)) if not is_real else (weights, labels)

        def shares(given: Duals, sign: int = 1) -> Array:
            return sign * duals(given) / positive_or(weights, jnp.inf)

        if kind in (L1, Hinge) and is_real and in_objective:
            self._add(_Rows(KINK, sources.size, shares, labels=-int(kind is L1)), sources, weights)
            return np.zeros(0, int)
        first, is_norm = self._costs.size, kind not in (Max, LInf)
        bounds = self._new_entries(count, in_objective, is_norm)
        if is_norm:
            tails = _Rows(
                TAIL, sources.size, shares, labels=self._new_cones(count) + labels, bounded_by=first + labels
            )
            self._add(_Rows(HEAD, count, lambda _: 0.0), bounds)
            self._add(tails, sources, weights)
            return bounds
        for sign in (1, -1) if kind is LInf else (1,):
            rows = _Rows(BELOW, sources.size, partial(shares, sign=sign), bounded_by=first)
            piece = self._add(rows, sources, sign * weights)
            self._links.append(_Links(piece, np.arange(sources.size), bounds[labels], -1.0))
        return bounds

    def _labels(self, term: Any, like: Any) -> np.ndarray:
        """The norm or the maximum that each entry belongs to."""
        if type(term) is not GroupL2:
            return np.arange(like.size) * (type(term) in (L1, Hinge))
        if term.labels is None:
            return np.arange(like.size) // (term.group_size or like.shape[-1])
        if len(self._pieces) not in self._groups:
            if (read := reader(term.labels)) is None:
                raise NoBarrier("GroupL2's groups are traced")
            self._groups[len(self._pieces)] = read().ravel()
        return self._groups[len(self._pieces)]

    def _new_entries(self, count: int, cost: float, is_norm: bool) -> np.ndarray:
        """The sources of this many more entries of t."""
        self._costs, self._is_norm = (
            np.r_[self._costs, [cost] * count],
            np.r_[self._is_norm, [is_norm] * count],
        )
        return self._first_x + self.x_size + self._costs.size + np.arange(-count, 0)

    def _new_cones(self, count: int) -> int:
        self.cone_count += count
        return self.cone_count - count

    def _add_domain(self, indices: np.ndarray) -> tuple[Array, Array]:
        """Returns the bounds on x."""
        domain, free = self.domain, jnp.full(self.x_size, jnp.inf, self.dtype)
        sources, duals = self._first_x + indices, _part_of_prox(-1, indices)
        if isinstance(domain, Box):
            return (-free).at[indices].set(domain.lower.ravel()), free.at[indices].set(domain.upper.ravel())
        if isinstance(domain, Simplex):
            piece = self._add(_Rows(EQUAL, 1, lambda given: jnp.max(duals(given)), -domain.total))
            self._links.append(_Links(piece, np.zeros_like(sources), sources, 1.0))
            return (-free).at[indices].set(0), free
        if isinstance(domain, Ball):
            center = 0.0 if domain.center is None else to_real(domain.center)
            self._add(_Rows(HEAD, 1, lambda given: -norm(duals(given)), domain.radius))
            self._add(_Rows(TAIL, indices.size, duals, -center, self._new_cones(1)), sources)
        return -free, free

    def _assemble(self) -> None:
        order = sorted(range(len(self._pieces)), key=lambda i: self._pieces[i].kind)
        self._pieces = pieces = [self._pieces[i] for i in order]
        starts = dict(zip(order, np.cumsum([0, *(piece.size for piece in pieces)]), strict=False))

        def by_row(field: str) -> np.ndarray:
            return _joined([np.broadcast_to(getattr(piece, field), piece.size) for piece in pieces])

        kinds, labels, self._bounded_by = by_row("kind"), by_row("labels"), by_row("bounded_by")
        self.counts = np.bincount(kinds, minlength=5).tolist()
        self.slopes, self.cones = labels[kinds == KINK], Cones(self.cone_count, labels[kinds == TAIL])
        self.size, self.row_count, links = self.x_size + self._costs.size, kinds.size, self._links
        self.rows = _joined([starts[each.piece] + each.rows for each in links])
        self.sources = _joined([each.sources for each in links])
        self.coefficients = join(
            [jnp.broadcast_to(each.coefficients, each.rows.shape) for each in links], self.dtype
        )
        self.cost = self._costs.astype(self.dtype)

    def span(self, first: int, last: int | None = None) -> slice:
        """The rows of these kinds."""
        return slice(sum(self.counts[:first]), sum(self.counts[: (first if last is None else last) + 1]))

    def pooled(self, sizes: Array) -> Array:
        """A nonnegative size for each row, made equal within each cone."""
        first = self.span(HEAD).start
        return (
            jnp.concatenate([sizes[:first], self.cones.pooled(sizes[first:])]) if self.cone_count else sizes
        )

    @property
    def ranges(self) -> np.ndarray:
        """The bounds on the multipliers of the rows before the cones."""
        equal, below, kinks = self.counts[:HEAD]
        low = np.r_[np.full(equal, -np.inf), np.zeros(below), self.slopes]
        return np.stack([low, np.repeat([np.inf, 1], [equal + below, kinks])]).astype(self.dtype)

    def linear_part(self, rows: Array, v: Array, coefficients: Array) -> Array:
        return summed(
            coefficients * take(jnp.concatenate([rows, v]), self.sources), self.rows, self.row_count
        )

    def values(self, rows: Array, v: Array) -> Array:
        """R, from F and v."""
        offsets = join([jnp.broadcast_to(piece.offset, (piece.size,)) for piece in self._pieces], self.dtype)
        return self.linear_part(rows, v, self.coefficients) + offsets

    def pulled_back(self, y: Array) -> tuple[Array, Array]:
        """The multipliers of F, and the pull on v that does not go through F."""
        totals = summed(self.coefficients * take(y, self.rows), self.sources, self._first_x + self.size)
        return totals[: self._first_x], totals[self._first_x :]

    def completed(self, x: Array, rows: Array) -> Array:
        """v, with each entry of t as low as it may be."""
        count = self._costs.size
        v = jnp.pad(x, (0, count))
        if not count:
            return v
        own = np.flatnonzero(self._bounded_by >= 0)
        values, owners = self.values(rows, v)[own], self._bounded_by[own]
        norms, maxima = jnp.sqrt(summed(values**2, owners, count)), jax.ops.segment_max(values, owners, count)
        return jnp.concatenate([x, jnp.where(self._is_norm, norms, maxima)])

    def multipliers(self, duals: Duals) -> Array:
        """Those of R, from the standard form's."""
        duals = duals._replace(parts=[part / self._units for part in duals.parts])
        y = join(
            [jnp.broadcast_to(piece.multipliers(duals), (piece.size,)) for piece in self._pieces], self.dtype
        )
        y = y.at[self.span(BELOW)].max(0)
        # The head of a norm's cone balances whatever else pulls on its entry of t.
        pull = jnp.pad(self.cost, (self.x_size, 0)) + self.pulled_back(y)[1]
        pull = jnp.where((np.arange(self.size) < self.x_size) | self.is_elastic, 0, pull)
        heads = self.linear_part(jnp.zeros_like(duals.y), pull, self.coefficients)
        return y.at[self.span(HEAD)].add(-heads[self.span(HEAD)])


def _joined(parts: list[Any]) -> np.ndarray:
    return np.concatenate([np.zeros(0), *parts]).astype(np.int32)


def _of_rows(indices: np.ndarray) -> Callable[[Duals], Array]:
    return lambda duals: take(duals.y, indices)


def _part_of_prox(index: int, indices: np.ndarray) -> Callable[[Duals], Array]:
    return lambda duals: take(duals.parts[index], indices)
