"""The lifted problem, and the maps between it and the standard form."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...domains import Ball, Box, Simplex
from ...form.blocks import Block, Epigraph, Nonpositive, TermBlock, Zero
from ...form.cone_block import ConeBlock
from ...form.layout import Selection
from ...form.standard import StandardForm
from ...numerics.arrays import norm
from ...numerics.flat import join, to_real
from ...numerics.indexing import summed, take
from ..barriers import Cones, Lorentz
from .builder import (
    BELOW,
    BLOCK,
    EQUAL,
    HEAD,
    KINK,
    TAIL,
    Builder,
    Duals,
    Links,
    Multipliers,
    NoBarrier,
    Rows,
    of_rows,
)
from .cones import add_cones
from .terms import LinearBound, Operand, add_term


class Lifting:
    """One form's lifted problem. `groups` is as in `Builder`."""

    def __init__(self, form: StandardForm, groups: dict[int, np.ndarray]):
        self.dtype = form.layout.dtype
        self.x_size = form.layout.size
        self._first_x = form.row_count
        self.domain = form.prox.domain
        self._units = 1 if form.units is None else form.units
        builder = Builder(self._first_x + self.x_size, groups)
        costs = []
        for block, start in zip(form.blocks, form.starts, strict=True):
            costs += _add_block(builder, block, start + np.arange(block.size)) if block.size else []
        for index, (summand, part) in enumerate(zip(form.prox.summands, form.prox.parts, strict=True)):
            operand = Operand(part.like, self._first_x + part.indices, _part_of_prox(index, part.indices))
            costs += add_term(builder, summand, operand)
        lower, upper = self._add_domain(builder, form.prox.domain_part)
        self._assemble(builder, costs)
        self.is_elastic = np.isin(np.arange(self.size), self.elastic)
        free = np.where(self.is_elastic, 0, np.inf)[self.x_size :].astype(self.dtype)
        self.bounds = jnp.stack(
            [jnp.append(lower / self._units, -free), jnp.append(upper / self._units, free)]
        )
        if form.units is not None:
            units = jnp.pad(form.units, (self._first_x, self.cost.size), constant_values=1)
            self.coefficients *= take(units, self.sources)

    def _add_domain(self, builder: Builder, part: Selection) -> tuple[Array, Array]:
        """Add the rows of a simplex or a ball, and return the bounds on x."""
        domain, indices = self.domain, part.indices
        free = jnp.full(self.x_size, jnp.inf, self.dtype)
        sources = self._first_x + indices
        duals = _part_of_prox(-1, indices)
        if isinstance(domain, Box):
            return part.put(-free, domain.lower), part.put(free, domain.upper)
        if isinstance(domain, Simplex):
            builder.link(
                builder.add(Rows(EQUAL, 1, lambda given: jnp.max(duals(given)), -domain.total)), 0, sources
            )
            return jnp.where(part.mask, 0, -free), free
        if isinstance(domain, Ball):
            center = 0.0 if domain.center is None else to_real(domain.center)
            cone = builder.new_second_order_cones(1)
            builder.add(Rows(HEAD, 1, lambda given: -norm(duals(given)), domain.radius, cone))
            builder.add(Rows(TAIL, indices.size, duals, -center, cone), sources)
        return -free, free

    def _assemble(self, builder: Builder, costs: list[LinearBound]) -> None:
        order = sorted(range(len(builder.pieces)), key=lambda i: builder.pieces[i].kind)
        self._pieces = pieces = [builder.pieces[i] for i in order]
        starts = dict(zip(order, np.cumsum([0, *(piece.size for piece in pieces)]), strict=False))

        def by_row(field: str) -> np.ndarray:
            return _joined([np.broadcast_to(getattr(piece, field), piece.size) for piece in pieces])

        kinds = by_row("kind")
        labels = by_row("labels")
        links = builder.links
        self.counts = np.bincount(kinds, minlength=BLOCK + 1).tolist()
        self.slopes = labels[kinds == KINK]
        self.lorentz = Lorentz(builder.second_order_count, labels[kinds == TAIL])
        self.cones = Cones([self.lorentz, *(each.family for each in pieces if each.family)], self.dtype)
        self.size = builder.end - self._first_x
        self.row_count = kinds.size
        self._entries = builder.entries
        self._links = [[each for each in links if each.piece == index] for index in order]
        self.first_cone = self.span(HEAD).start
        self.rows = _joined([starts[each.piece] + each.rows for each in links])
        self.sources = _joined([each.sources for each in links])
        self.coefficients = join(
            [jnp.broadcast_to(each.coefficients, each.rows.shape) for each in links], self.dtype
        )
        self.cost = np.zeros(self.size - self.x_size, self.dtype)
        for sources, coefficients in costs:
            self.cost[sources - self._first_x - self.x_size] = coefficients
        # The elastic entries of v, and their cones.
        self.elastic = _joined([entries - self._first_x for entries, _ in builder.elastic])
        self.elastic_cones = _joined(
            [
                self.cones.owners[starts[at] - self.first_cone] + np.arange(own.size)
                for own, at in builder.elastic
            ]
        )
        # The domain is lifted last.
        is_last = np.arange(self.cones.count) == self.lorentz.count - 1
        self.is_ball = is_last & isinstance(self.domain, Ball)

    def span(self, first: int, last: int | None = None) -> slice:
        """The rows of these kinds."""
        return slice(sum(self.counts[:first]), sum(self.counts[: (first if last is None else last) + 1]))

    def pooled(self, sizes: Array) -> Array:
        """A nonnegative size for each row, made equal within each cone."""
        if not self.cones.count:
            return sizes
        return jnp.concatenate([sizes[: self.first_cone], self.cones.pooled(sizes[self.first_cone :])])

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

    def by_pieces(self, rows: Array, v: Array) -> Array:
        """`values` for a form without units. It takes slices where it can, whose derivatives are cheap."""

        def linked(link: Links, size: int) -> Array:
            is_of_v = link.sources.min() >= rows.size
            source = take(v, link.sources - rows.size) if is_of_v else take(rows, link.sources)
            is_plain = isinstance(link.coefficients, float) and link.coefficients == 1
            return summed(
                source if is_plain else source * jnp.asarray(link.coefficients, v.dtype), link.rows, size
            )

        parts = [
            sum((linked(link, piece.size) for link in links), piece.offset)
            for piece, links in zip(self._pieces, self._links, strict=True)
        ]
        return join(parts, self.dtype)

    def pulled_back(self, y: Array) -> tuple[Array, Array]:
        """The multipliers of F, and the part of Jᵀy in v that does not go through F."""
        totals = summed(self.coefficients * take(y, self.rows), self.sources, self._first_x + self.size)
        return totals[: self._first_x], totals[self._first_x :]

    def completed(self, x: Array, rows: Array) -> Array:
        """v, with each bound that t states as low as it may be."""
        sources = jnp.concatenate([rows, x * self._units])
        return join(
            [x, *(jnp.broadcast_to(least(sources), (size,)) for size, least in self._entries)], self.dtype
        )

    def multipliers(self, duals: Duals) -> Array:
        """The multipliers of R, from those of the standard form."""
        duals = duals._replace(parts=[part / self._units for part in duals.parts])
        y = join(
            [jnp.broadcast_to(piece.multipliers(duals), (piece.size,)) for piece in self._pieces], self.dtype
        )
        return y.at[self.span(BELOW)].max(0)


def _add_block(builder: Builder, block: Block, own: np.ndarray) -> list[LinearBound]:
    """Add the block's rows, and return what it adds to the cost."""
    if isinstance(block, TermBlock):
        return add_term(builder, block.summand, Operand(block.like, own, of_rows(own)))
    if isinstance(block, Zero | Nonpositive):
        builder.add(Rows(EQUAL if isinstance(block, Zero) else BELOW, own.size, of_rows(own)), own)
    elif isinstance(block, ConeBlock):
        add_cones(builder, block, own)
    elif isinstance(block, Epigraph) and block.size - sum(term.size for term in block.terms) == 1:
        total = builder.add(Rows(BELOW, 1, of_rows(own[:1])), own[:1])
        parts = np.split(own[1:], np.cumsum([term.size for term in block.terms]))
        for term, part in zip(block.terms, parts, strict=False):
            operand = Operand(term.like, part, of_rows(part), lambda duals: jnp.maximum(duals.y[own[0]], 0))
            for bound in add_term(builder, term.summand, operand):
                builder.link(total, 0, *bound)
    else:
        raise NoBarrier("a term is in a constraint of several rows")
    return []


def _joined(parts: list[Any]) -> np.ndarray:
    return np.concatenate([np.zeros(0), *parts]).astype(np.int32)


def _part_of_prox(index: int, indices: np.ndarray) -> Multipliers:
    return lambda duals: take(duals.parts[index], indices)
