"""The exact prox of a domain together with those terms that are known to compose with it.

Composing two proxes is wrong in general. prox_{f+g} = prox_g ∘ prox_f does hold when every
subgradient of f at a point is also one at that point's image under prox_g (Yu, "On decomposing
the proximal map", 2013). The rules here are the cases of that which can be told from the types.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..domains import Ball, Box, Domain, Simplex
from ..numerics.arrays import largest
from ..numerics.probes import probe_like
from ..numerics.trees import replace
from ..terms import L1, L2, Summand
from .layout import Selection

Link = tuple[Summand, Selection]


def _is_real_l1(link: Link) -> bool:
    return isinstance(link[0].term, L1) and link[1].like.dtype.kind != "c"


def _is_entrywise(link: Link) -> bool:
    return link[0].term.separable and link[1].like.dtype.kind != "c"


def _step_of(link: Link, steps: Array) -> Array:
    if not jnp.ndim(steps):
        return steps
    return link[1].take(steps) if _is_entrywise(link) else steps[int(link[1].indices[0])]


def _l1_slope(summand: Summand) -> Array:
    assert isinstance(summand.term, L1)
    return summand.scale * summand.term.weight


def _composes(first: Link, then: Link) -> bool:
    (earlier, earlier_part), (later, later_part) = first, then
    if not earlier_part.overlaps(later_part):
        return True
    if isinstance(earlier.term, L1):
        return later.term.sign_invariant
    return isinstance(later.term, L2) and earlier.term.homogeneous and earlier_part.within(later_part)


def _composes_with_domain(link: Link, domain: Domain | None, part: Selection) -> bool:
    term = link[0].term
    term_part = link[1]
    if domain is None or not term_part.overlaps(part):
        return True
    if isinstance(domain, Box):
        return term.separable
    if isinstance(domain, Ball):
        return domain.center is None and term.homogeneous and term_part.within(part)
    return isinstance(domain, Simplex) and _is_real_l1(link) and term_part.within(part)


class JointProx(eqx.Module):
    """P: some terms, in the order in which their proxes are applied, and then the domain."""

    summands: tuple[Summand, ...]
    domain: Domain | None
    parts: tuple[Selection, ...] = eqx.field(static=True)
    domain_part: Selection = eqx.field(static=True)
    # If given, the argument of every method is x / units. They must be equal where `pool` makes them so.
    units: Array | None = None

    @classmethod
    def gather(
        cls, links: list[Link], domain: Domain | None, domain_part: Selection
    ) -> tuple["JointProx", list[Link]]:
        """The joint prox of as many of `links` as stay exact, and the links left over."""
        chain: list[Link] = []
        rest: list[Link] = []
        for link in sorted(
            links, key=lambda link: isinstance(link[0].term, L2) - isinstance(link[0].term, L1)
        ):
            fits = _composes_with_domain(link, domain, domain_part)
            fits = fits and all(_composes(earlier, link) for earlier in chain)
            (chain if fits else rest).append(link)
        summands = tuple(link[0] for link in chain)
        parts = tuple(link[1] for link in chain)
        return cls(summands, domain, parts, domain_part), rest

    @property
    def is_zero(self) -> bool:
        return not self.summands and self.domain is None

    def without_terms(self) -> "JointProx":
        return replace(self, summands=(), parts=())

    def weighted(self, weight: Array) -> "JointProx":
        return replace(
            self, summands=tuple(replace(each, scale=weight * each.scale) for each in self.summands)
        )

    def unscaled(self, x: Array) -> Array:
        """`x` in the user's units."""
        return x if self.units is None else x * self.units

    def _scaled(self, x: Array) -> Array:
        return x if self.units is None else x / self.units

    @property
    def is_coupled(self) -> np.ndarray:
        """Whether the prox of each entry depends on other entries."""
        return np.any([0 * self.domain_part.mask, *self._groups()], axis=0)

    def pool(self, values: Array) -> Array:
        """Positive `values`, with those of entries that the prox couples raised to their largest."""
        for group in self._groups():
            values = jnp.where(group, jnp.max(values, where=group, initial=0), values)
        return values

    def _groups(self) -> list[np.ndarray]:
        masks = [link[1].mask for link in self._links() if not _is_entrywise(link)]
        masks += [] if self.domain is None or isinstance(self.domain, Box) else [self.domain_part.mask]
        groups: list[np.ndarray] = []
        for mask in masks:
            met = [group for group in groups if np.any(group & mask)]
            groups = [*(group for group in groups if not np.any(group & mask)), np.any([mask, *met], axis=0)]
        return groups

    def value(self, x: Array) -> Array:
        values = (summand.value(part.take(self.unscaled(x))) for summand, part in self._links())
        return sum(values, jnp.zeros((), x.dtype))

    def slope(self, x: Array) -> Array:
        """The largest entry of the terms' gradient at a point in general position."""
        return largest(jax.grad(self.value)(probe_like(x)))

    def project(self, x: Array) -> Array:
        """The nearest point of the domain, without the rows of a `Polyhedron`."""
        return x if self.domain is None else self._scaled(self._projected(self.unscaled(x)))

    def _projected(self, x: Array) -> Array:
        if self.domain is None:
            return x
        return self.domain_part.put(x, self.domain.project(self.domain_part.take(x)))

    def __call__(self, x: Array, step: Array) -> Array:
        """The prox. `step` is a scalar, or has an entry for each of x's and has been through `pool`."""
        x = self.unscaled(x)
        steps = self.unscaled(self.unscaled(step))
        for summand, part in self._links():
            z = part.take(x)
            step = _step_of((summand, part), steps)
            x = part.put(
                x, z - step * _l1_slope(summand) if self._on_simplex(part) else summand.prox(z, step)
            )
        return self._scaled(self._projected(x))

    def subgradient(self, x: Array, move: Array, step: Array) -> Array:
        """(z − prox(z, step)) / step at z = x + move, without rounding `move` against `x`."""
        *terms, domain = self.subgradients(x, move, step)
        return sum(terms, jnp.zeros_like(x)) + domain

    def subgradients(self, x: Array, move: Array, step: Array) -> list[Array]:
        """Each term's part of `subgradient`, and then the domain's."""
        slopes = []
        steps = self.unscaled(self.unscaled(step))
        for summand, part in self._links():
            z = part.take(self.unscaled(x + move))
            if self._on_simplex(part):
                slope = jnp.broadcast_to(_l1_slope(summand), z.shape)
            else:
                slope = summand.envelope_gradient(z, _step_of((summand, part), steps))
            slopes.append(self.unscaled(part.put(jnp.zeros_like(x), slope)))
            move = move - step * slopes[-1]
        return [*slopes, self.overshoot(x, move) / step]

    def overshoot(self, x: Array, move: Array) -> Array:
        """The part of `move` that projecting `x + move` onto the domain takes back."""
        if self.domain is None:
            return jnp.zeros_like(x)
        part = self.domain_part
        excess = self.domain.overshoot(part.take(self.unscaled(x)), part.take(self.unscaled(move)))
        return self._scaled(part.put(jnp.zeros_like(x), excess))

    def _links(self) -> list[Link]:
        return list(zip(self.summands, self.parts, strict=True))

    def _on_simplex(self, part: Selection) -> bool:
        """The ℓ1 norm is linear on a simplex, so there its prox is a shift."""
        return isinstance(self.domain, Simplex) and part.overlaps(self.domain_part)
