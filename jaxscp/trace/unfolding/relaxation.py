"""One of the user's functions as a smooth function of x and of new variables t, plus terms.

A kink that enters a scalar function linearly becomes a term, and so does one that enters it through a
function of each entry (`folding.py`). Any other convex one that the function rises with gives way to
entries of t, which new constraints keep above it.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.ad_checkpoint import checkpoint_name

from ...cones import Cone, PSDCone, SecondOrderCone
from ...form.cone_block import embedded
from ...numerics.arrays import safe_sqrt
from ...numerics.trees import replace
from ...runtime.sources import equations_in
from ...terms import L1, L2, GroupL2, Hinge, LInf, Max, Nuclear, Summand, Term
from ..hoisting import Hoisted
from .folding import FoldedTerm
from .graph import Graph, standing_in
from .monotonicity import Monotonicity
from .polarity import SUSPECTS, Polarities, has_kinks
from .recognition import ABS, EIGENVALUE, NORM, NUCLEAR, PAIR, TOP, Kink, Part, kink_at, power_of

# Its argument is x followed by t.
Map = Callable[[Array], Array]
# Marks a value that is zero unless a weight has the sign that it was presumed not to have.
UNPRESUMED = "jaxscp_unpresumed"


class FoundTerm(NamedTuple):
    """A term, with what it applies to."""

    summand: Summand
    operand: Map
    positions: np.ndarray | None = None  # of the operand's entries in x, if it only picks some


class Bound(NamedTuple):
    """A constraint on t: points of a cone or, without one, rows that are at most zero."""

    rows: Map
    cone: Cone | None
    tight: Map  # the least t that meets it


def may_have_kinks(function: Hoisted) -> bool:
    return any(equation.primitive.name in SUSPECTS for equation in equations_in(function.jaxpr))


class Relaxation:
    """A function with its kinks taken out. Called, it gives the smooth part.

    `function` has one output, and its entries of t start at `first`. `aim` is 1 if the output is to be made
    small, or 0 to take nothing out.
    """

    def __init__(self, function: Hoisted, aim: int, first: int):
        self._graph = graph = Graph(function)
        self._monotonicity = Monotonicity(graph)
        self._size = graph.types[0].size
        self.end = first
        self._of_parts: dict[tuple[int, int], Polarities] = {}
        self._spans: dict[int, slice] = {}
        self._norms = {
            value: partial(_safe_norm, graph, value, kink)
            for value in graph.makers
            if (kink := kink_at(graph, value)) and kink.kind == NORM
        }
        self.bounds: list[Bound] = []
        (root,) = graph.outputs
        self._main = Polarities(self._monotonicity, root, aim, graph.types[root].size == 1)
        self._add_bounds(self._main)
        weights = self._weights() if self._main.terms else {}
        self._fold_weights = {value: fold.weights() for value, fold in self._main.folds.items()}
        taken = self._main.terms | {value: fold.kink for value, fold in self._main.folds.items()}
        self._swaps = {value: self._swap(kink) for value, kink in taken.items()}
        weights |= self._fold_weights
        self.pieces = [self._piece(value, kink, weights[value]) for value, kink in taken.items()]
        self._rests = {value: self._rest(value, kink) for value, kink in taken.items()}
        self.left = [site for found in (self._main, *self._of_parts.values()) for site in found.left]

    @property
    def has_folds(self) -> bool:
        return bool(self._main.folds)

    def fold_weights_at(self, v: Array) -> list[Array]:
        """The weights under which each fold's term is its tangent at `v`."""
        folds = self._main.folds
        exact = self._exact([*self._main.folds], v)
        return [fold.weights_at(exact[value], self._fold_weights[value]) for value, fold in folds.items()]

    def __call__(self, v: Array, has_remainders: Any = True) -> Array:
        """What is left of the function without `pieces`, and maybe without the folds' remainders."""
        found = self._main
        rests = {value: rest(v) for value, rest in self._rests.items()}
        exact = self._exact([*found.folds], v)
        folded = {}
        terms: Any = 0
        for value, fold in found.folds.items():
            weights = self._fold_weights[value]
            least = fold.least()
            # On the kink the term has all of the slope, which may be infinite in the function itself.
            is_term = ((exact[value] == least) | jnp.logical_not(has_remainders)) & (weights > 0)
            folded[value] = jnp.where(is_term, least, exact[value])
            terms += fold.kink.convexity * jnp.sum(
                weights * jnp.where(weights > 0, folded[value] - rests[value], 0)
            )
        relaxed = self._relaxed(found, v, {value: rests[value] for value in found.terms}, folded)
        return relaxed - terms if found.folds else relaxed

    def _add_bounds(self, found: Polarities) -> None:
        for value, kink in found.bounded.items():
            if value not in self._spans:
                self._bound(value, kink)

    def _bound(self, value: int, kink: Kink) -> None:
        aval = self._graph.types[value]
        span = self._spans[value] = slice(self.end, self.end + aval.size)
        self.end = span.stop
        pieces = self._pieces(kink)

        def rows(v: Array) -> Array:
            t = v[span].reshape(*aval.shape, 1)
            if kink.kind == EIGENVALUE:
                matrices = pieces(v)
                return t[..., None, None] * np.eye(matrices.shape[-1], dtype=v.dtype) - matrices
            return jnp.concatenate([pieces(v), t], -1) if kink.kind == NORM else pieces(v) - t

        def tight(v: Array) -> Array:
            return v.at[span].set(kink.convexity * self._exact([value], v)[value].ravel().astype(v.dtype))

        self.bounds.append(
            Bound(rows, {NORM: SecondOrderCone(), EIGENVALUE: PSDCone()}.get(kink.kind), tight)
        )

    def _side(self, part: Part, aim: int, sign: int) -> Map:
        key = part.value, aim
        if key not in self._of_parts:
            self._of_parts[key] = Polarities(self._monotonicity, *key, takes_terms=False)
            self._add_bounds(self._of_parts[key])
        return lambda v: sign * part.spread(self._relaxed(self._of_parts[key], v, {})).astype(v.dtype)

    def _pieces(self, kink: Kink) -> Map:
        """The pieces whose norm, or else whose maximum, is the kink times its convexity."""
        signs = (1, -1) if kink.kind == ABS else (kink.convexity,)
        is_rising = kink.kind in (ABS, PAIR, TOP)
        sides = [self._side(part, sign * is_rising, sign) for part in kink.parts for sign in signs]
        return lambda v: jnp.concatenate([side(v) for side in sides], -1)

    def _is_hinge(self, kink: Kink) -> bool:
        """|u| is max(u, −u) if u has kinks of its own, since each side then takes out different ones."""
        return kink.kind == PAIR or (kink.kind == ABS and has_kinks(self._graph, kink.parts[0].value))

    def _piece(self, value: int, kink: Kink, weight: Array) -> FoundTerm:
        graph = self._graph
        is_scalar = weight.size == 1
        part = kink.parts[0]
        is_subtracted = value in self._main.terms and self._main.polarities[value] * kink.convexity < 0

        def piece(term: Term, operand: Map, positions: Any = None) -> FoundTerm:
            own = weight.reshape(()) if is_scalar else weight
            summand = Summand(replace(term, weight=own), subtracted=is_subtracted)
            if value in self._main.folds:
                summand = FoldedTerm(summand.term, number=list(self._main.folds).index(value))
            if positions is not None or not self._may_be_masked(value):
                return FoundTerm(summand, operand, positions)

            def unmasked(v: Array) -> Array:
                """What a mask leaves out may be NaN, which no weight of zero would remove."""
                z = operand(v)
                return jnp.where(jnp.expand_dims(own != 0, tuple(range(own.ndim, z.ndim))), z, 0)

            return FoundTerm(summand, unmasked)

        def of_values(term: Term, inner: int) -> FoundTerm:
            side = self._side(Part(inner, jnp.asarray), 0, 1)
            return piece(term, side, graph.positions(inner))

        if self._is_hinge(kink):
            pieces = self._pieces(kink)
            positions = None
            is_whole = graph.types[part.value].shape == graph.types[value].shape
            is_plain = kink.kind == PAIR and kink.convexity > 0 and graph.number(kink.parts[1].value) == 0
            if is_plain and is_whole:
                positions = graph.positions(part.value)
            swap = self._swaps[value]
            signs = -1 if swap is None else jnp.where(swap, 1, -1)
            return piece(Hinge(), lambda v: signs * jnp.diff(pieces(v))[..., 0], positions)
        if kink.kind == ABS:
            return of_values(L1(), part.value)
        if kink.kind == NUCLEAR and graph.types[part.value].dtype.kind == "c":
            # The real form has each singular value twice.
            return piece(
                Nuclear(), self._side(part._replace(spread=lambda z: embedded(part.spread(z)) / 2), 0, 1)
            )
        if kink.kind == NUCLEAR:
            positions = graph.positions(part.value) if part.spread is jnp.asarray else None
            return piece(Nuclear(), self._pieces(kink), positions)
        inner = kink_at(graph, graph.source(part.value))
        is_maximum = kink.kind == TOP and kink.convexity > 0
        if is_maximum and inner and inner.kind == ABS and not self._is_hinge(inner):
            return of_values(LInf(), inner.parts[0].value)
        pieces = self._pieces(kink)
        positions = graph.positions(part.value) if len(kink.parts) == 1 else None
        if positions is not None:
            with jax.ensure_compile_time_eval():
                positions = np.asarray(part.spread(jnp.asarray(positions))) if kink.convexity > 0 else None
        return piece(Max() if kink.kind == TOP else L2() if is_scalar else GroupL2(), pieces, positions)

    def _rest(self, value: int, kink: Kink) -> Map:
        """What stands for a kink once its term is taken out: max(a, b) is b plus a hinge."""
        if not self._is_hinge(kink):
            return lambda v: jnp.zeros(self._graph.types[value].shape, v.dtype)
        pieces = self._pieces(kink)
        swap = self._swaps[value]

        def rest(v: Array) -> Array:
            a, b = jnp.unstack(pieces(v), axis=-1)
            return kink.convexity * (b if swap is None else jnp.where(swap, a, b))

        return rest

    def _swap(self, kink: Kink) -> Array | None:
        """Where max(a, b) should be a plus a hinge instead. A huge negative b would cancel against its own.

        Which is the larger is judged at x = 0, where only the constants in them are left.
        """
        graph = self._graph
        number = self._graph.number(kink.parts[-1].value)
        if kink.kind != PAIR or (number is not None and kink.convexity * number >= -1):
            return None
        values = [part.value for part in kink.parts]
        zeros = {
            i: lambda _, i=i: jnp.zeros_like(graph.types[i])
            for i in graph.ancestors(values)
            if graph.is_opaque(i)
        }
        at_zero = graph.evaluate(values, jnp.zeros_like(graph.types[0]), zeros)
        a, b = (kink.convexity * part.spread(at_zero[part.value])[..., 0] for part in kink.parts)
        return (b < -1) & ~(a <= b)

    def _may_be_masked(self, value: int) -> bool:
        graph = self._graph
        later = (each for each in graph.ancestors(graph.outputs) if each > value and each in graph.makers)
        return any(graph.makers[each].name in ("select_n", "gather", "slice") for each in later)

    def _weights(self) -> dict[int, Array]:
        """The function's slopes in the kinks that enter it linearly, as magnitudes."""
        found = self._main
        types = self._graph.types
        zeros = {value: jnp.zeros(types[value].shape, types[0].dtype) for value in found.terms}
        slopes = jax.grad(lambda stand_ins: jnp.sum(self._relaxed(found, None, stand_ins)))(zeros)
        return {value: found.polarities[value] * slope for value, slope in slopes.items()}

    def _exact(self, wanted: list[int], v: Array, given: dict[int, Array] | None = None) -> dict[int, Any]:
        return self._graph.evaluate(wanted, v[: self._size], self._norms | standing_in(given or {}))

    def _relaxed(
        self,
        found: Polarities,
        v: Array | None,
        stand_ins: dict[int, Array],
        folded: dict[int, Array] | None = None,
    ) -> Array:
        """Without `v`, all that varies with x counts as zero. The slopes in `stand_ins` stay right."""
        graph = self._graph
        types = self._graph.types
        relaxed = dict(stand_ins)
        for value, kink in found.bounded.items():
            t = jnp.zeros(types[value].size) if v is None else v[self._spans[value]]
            relaxed[value] = kink.convexity * t.reshape(types[value].shape)
        relaxed = {value: array.astype(types[value].dtype) for value, array in relaxed.items()}
        changed = []
        needed = {found.root} - set(relaxed)
        reached = set(relaxed)
        for value in sorted(found.carriers):
            step = graph.makers[value]
            if reached.intersection(step.inputs):
                slopes = self._monotonicity.slopes(value)
                is_guarded = kink_at(graph, value) is None and (slopes.factor, slopes.edge) != (None, None)
                needed |= {i for i in step.inputs if is_guarded or i not in reached}
                needed.discard(value)
                changed.append(value)
                reached.add(value)
        if v is None:
            exact = graph.evaluate([i for i in needed if not graph.varies[i]], jnp.zeros(0), {})
            exact |= {i: graph.zeros(i) for i in needed if graph.varies[i]}
        else:
            exact = self._exact(sorted(needed), v, folded)
        for value in changed:
            relaxed[value] = self._step(found, value, relaxed, exact)
        return jnp.asarray(relaxed[found.root] if found.root in relaxed else exact[found.root])

    def _step(self, found: Polarities, value: int, relaxed: dict[int, Any], exact: dict[int, Any]) -> Array:
        step = self._graph.makers[value]
        operands = [relaxed[i] if i in relaxed else exact[i] for i in step.inputs]
        signs, _, factor, edge = self._monotonicity.slopes(value)
        power = power_of(self._graph, value)
        # A bound from above keeps a whole power's base on its side of zero, and the power a polynomial.
        is_safe = power and power[1] >= 1 and power[1] % 1 == 0 and found.polarities[value] > 0
        if edge is not None and not is_safe and kink_at(self._graph, value) is None:
            moving = next(i for i in step.inputs if i in relaxed)
            return _continued(
                lambda u: step(*(u if i == moving else exact[i] for i in step.inputs))[0],
                relaxed[moving],
                jax.lax.stop_gradient(exact[moving]),
                edge,
            )
        if factor is None:
            return step(*operands)[step.outputs.index(value)]
        # Entries of the factor that turn out to have the other sign, or to be zero, keep their kink.
        given = operands[factor]
        other = exact[step.inputs[1 - factor]]
        is_presumed = signs[0] * given > 0
        nothing = jnp.inf if step.name == "div" else 0
        shares = jnp.where(is_presumed, given, nothing), jnp.where(is_presumed, nothing, given)
        pairs = (operands[1 - factor], shares[0]), (other, shares[1])
        relaxed, kinked = (step(*(pair if factor else pair[::-1]))[0] for pair in pairs)
        return relaxed + checkpoint_name(kinked, UNPRESUMED)


def _continued(function: Map, u: Array, exact: Array, edge: float) -> Array:
    """`function(u)`, continued along its tangent from halfway between the `exact` u and the `edge`.

    Before a solve ends, a bound on a kink may stray past the edge, where the function turns or has no value.
    """
    halfway = (exact + edge) / 2
    has_strayed = (u - halfway) * (exact - edge) < 0
    value = function(jnp.where(has_strayed, halfway, u))
    slope = jax.jvp(function, (halfway,), (jnp.ones_like(halfway),))[1]
    return value + jnp.where(has_strayed, slope, 0) * (u - halfway)


def _safe_norm(graph: Graph, value: int, kink: Kink, values: dict[int, Any]) -> Array:
    """A NORM kink's value, with a finite derivative at zero."""
    squares = sum(jnp.sum(part.spread(values[part.value]) ** 2, -1) for part in kink.parts)
    return safe_sqrt(jnp.asarray(squares)).astype(graph.types[value].dtype)
