"""From a `Problem` to the standard form, checking shapes on the way."""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..cones import Cone, PSDCone
from ..domains import Simplex
from ..form.blocks import Block, Epigraph, KinkBound, Nonpositive, TermBlock, Zero
from ..form.cone_block import ConeBlock, HermitianBlock, embedded
from ..form.functions import Functions
from ..form.hinges import Hinges
from ..form.joint_prox import JointProx
from ..form.kinks import from_side
from ..form.layout import Layout, Selection
from ..form.recovery import SparseRecovery
from ..form.standard import StandardForm
from ..inputs.parameters import requirements_hold
from ..inputs.variables import as_one_array
from ..numerics import limits
from ..numerics.flat import join, split, to_real
from ..numerics.trees import cast, replace
from ..problem import Conic, Constraint, Equality, Inequality, Problem
from ..runtime.widths import widest_array
from ..terms import Expression, LqHinge, Summand
from .domains import as_one_polyhedron, ball_rows, fitted_domain, polyhedron_rows
from .hoisting import Hoisted
from .unfolding import Bound, FoundTerm
from .user_functions import MAP, OBJECTIVE, FlatMap, Traced, UserFunctions, constraint_name

Rows = Callable[[Array, Array], Array]


class _Placed(NamedTuple):
    """A term with its operand, which is a selection of x's entries or else a map."""

    summand: Summand
    operand: FlatMap
    selection: Selection | None


def lower(
    problem: Problem, layout: Layout, args: Any, unfolds: bool = True, is_default: bool = False
) -> StandardForm:
    """Trace each of the user's functions once, and sort the terms into f, P and blocks.

    Unless it `unfolds`, kinks that are written in NumPy style stay where they are. The form may
    suit only the default routes if it `is_default`.
    """
    lowering = _Lowering(problem, layout, UserFunctions(layout, args, unfolds))
    functions, layout = lowering.functions, lowering.layout
    placed = lowering.placed(problem.nonsmooth, lowering.smooth.pieces)
    objective = [part for part in placed if not isinstance(part.summand.term, LqHinge)]
    hinges = [(part.summand, part.operand) for part in placed if isinstance(part.summand.term, LqHinge)]
    domain, balls = fitted_domain(problem.domain, layout)
    # A simplex's prox has one step for all entries, and loses those that a logarithm keeps tiny.
    is_restated = is_default and isinstance(domain, Simplex) and functions.has_logarithm
    is_restated &= layout.size <= limits.DENSE_VARIABLES and not layout.is_complex
    if is_restated:
        domain = as_one_polyhedron([domain], layout)

    # P takes the terms whose joint prox is exact. Each of the others becomes a block.
    convex = [part for part in objective if part.summand.needs_prox]
    plain = [(part.summand, part.selection) for part in convex if part.selection]
    prox, left_over = JointProx.gather(plain, domain, layout.select(domain.where if domain else None))
    lifted = [_Placed(summand, part.take, part) for summand, part in left_over]
    lifted += [part for part in convex if not part.selection]

    # The rows of F, in order: constraints, terms, balls, bounds on kinks, and the polyhedron.
    constraints = [lowering.constraint(index, each) for index, each in enumerate(problem.constraints)]
    groups = [(block, rows) for block, rows, _ in constraints] + [*map(lowering.term_block, lifted)]
    groups += [ball_rows(ball, layout) for ball in balls]
    own_groups = list(groups)
    groups += map(lowering.bound_block, functions.bounds)
    domain_blocks, domain_rows = polyhedron_rows(prox, layout)

    def tightened(x: Array) -> Array:
        return reduce(lambda x, bound: bound.tight(x), functions.bounds, x)

    blocks = (*(block for block, _ in groups), *domain_blocks)
    as_written = (
        lowering.as_written(problem, own_groups, blocks, domain_rows) if functions.has_unfolded else None
    )
    folds = lowering.smooth.folds
    differentiable, kinked = _linearised(objective)

    def smooth(x: Array, remainders: Array) -> Array:
        own = lowering.smooth.smooth(x) if folds is None else folds.smooth(x, remainders)
        return own.reshape(()).astype(x.dtype) + differentiable(x)

    squares = functions.squares(OBJECTIVE, lowering.smooth)
    has_others = bool(hinges) or not all(part.summand.needs_prox for part in objective)

    def rows(x: Array, kink_side: Array) -> Array:
        return join([*(g(x, kink_side) for _, g in groups), domain_rows(x)], x.dtype)

    recoveries = [each.function for each in problem.constraints if isinstance(each.function, SparseRecovery)]
    smoothed = Hinges.gather(hinges, layout.like, lowering.hoist) if hinges else None
    user = Functions(
        smooth=lowering.hoist(smooth, 1, jax.ShapeDtypeStruct((), layout.dtype)),
        remainders=None if folds is None else jnp.ones((), layout.dtype),
        fold_weights_at=None if folds is None else lowering.hoist(folds.weights_at, 1),
        residuals=None if squares is None else lowering.hoist(squares.residuals, 1),
        kinked=lowering.hoist(kinked, 2),
        kink_weight=jnp.ones((), layout.dtype),
        rows=lowering.hoist(rows, 2),
        domain_rows=lowering.hoist(lambda x: Nonpositive(0).finite(domain_rows(x)), 1),
        # It is read here, once every function that a step evaluates has been traced.
        width=functions.width,
        tightened=lowering.hoist(tightened, 1) if functions.bounds else None,
        as_written=as_written,
        recovery=next(iter(recoveries), None),
        is_valid=requirements_hold((problem, domain)),
        constraint_layouts=tuple(value_layout for *_, value_layout in constraints),
        kinks_left=tuple(dict.fromkeys(functions.kinks_left)),
        has_smooth=problem.smooth is not None or bool(hinges),
        is_sum_of_squares=squares is not None and squares.is_whole and not has_others,
        has_composite_terms=any(part.selection is None for part in objective),
        may_be_steep=functions.may_be_steep and domain is not None,
        has_barrier=functions.has_logarithm and domain is not None,
        has_simplex_row=is_restated,
    )
    return StandardForm(
        user=user,
        hinges=smoothed,
        prox=prox if domain is None else replace(prox, domain=replace(domain, where=None)),
        blocks=blocks,
        layout=layout,
        domain_row_count=sum(block.size for block in domain_blocks),
        has_kinks=any(map(_has_kinks, objective)),
        rows_have_kinks=lowering.rows_have_kinks,
        lacks_curvature=functions.lacks_curvature,
    )


def _has_kinks(part: _Placed) -> bool:
    return part.summand.subtracted and not part.summand.term.differentiable


def _linearised(parts: list[_Placed]) -> tuple[FlatMap, Rows]:
    """The parts that a method differentiates instead of modelling: those without kinks, and with."""
    parts = [part for part in parts if not part.summand.needs_prox]

    def total(x: Array, kinked: bool) -> Array:
        values = (p.summand.signed_value(p.operand(x)) for p in parts if _has_kinks(p) == kinked)
        return sum(values, jnp.zeros((), x.dtype))

    def kinked(x: Array, kink_side: Array) -> Array:
        if not any(map(_has_kinks, parts)):
            return jnp.zeros((), x.dtype)
        return from_side(lambda x: total(x, True), x, kink_side)

    return (lambda x: total(x, False)), kinked


class _Lowering:
    def __init__(self, problem: Problem, layout: Layout, functions: UserFunctions):
        self.functions = functions
        self.rows_have_kinks = False
        self._maps: dict[Any, Traced] = {}
        # These come first, since their kinks decide how many variables there are.
        self.smooth = self._objective(problem.smooth)
        self._constraints = [
            functions.traced(constraint_name(index, each), each.function, isinstance(each, Inequality))
            for index, each in enumerate(problem.constraints)
        ]
        self.layout = layout.extended(functions.size)

    def hoist(self, function: Callable[..., Any], arity: int, *others: Any) -> Any:
        """`function` as a pytree whose leaves are all the arrays that it closes over."""
        hoisted = Hoisted(function, *[self.layout.like] * arity, *others)
        self.functions.width = max(self.functions.width, widest_array(hoisted.jaxpr))
        return hoisted

    def _objective(self, smooth: Callable[[Any, Any], Any] | None) -> Traced:
        if smooth is None:
            return Traced(lambda x: jnp.zeros((), x.dtype), None)
        traced = self.functions.traced(OBJECTIVE, smooth, is_kept_low=True)
        like = traced.returns
        if not isinstance(like, jax.ShapeDtypeStruct) or like.size != 1 or like.dtype.kind == "c":
            found = jax.tree.map(lambda leaf: f"{leaf.dtype} with shape {leaf.shape}", like)
            raise ValueError(f"The objective `smooth` must return a real scalar, but returned {found}.")
        return traced

    def as_written(
        self,
        problem: Problem,
        groups: list[tuple[Block, Rows]],
        blocks: tuple[Block, ...],
        domain_rows: FlatMap,
    ) -> Callable[[Array], tuple[Array, Array]]:
        """The objective and each row's violation, from the user's own expressions.

        `groups` are the first of the `blocks`. Those that come next bound kinks, and are not the user's.
        """

        def value(traced: Traced, named: Expression | None, x: Array) -> Array:
            own = join(jax.tree.leaves((traced.whole or traced.smooth)(x)), x.dtype)
            return own + sum(part.summand.signed_value(part.operand(x)) for part in self.placed(named, ()))

        def violation(index: int, x: Array) -> Array:
            block, rows = groups[index]
            constraint = problem.constraints[index] if index < len(problem.constraints) else None
            if not isinstance(constraint, Inequality) or not block.size:
                return block.violation(rows(x, 0 * x))
            excess = jnp.maximum(value(self._constraints[index], constraint.nonsmooth, x), 0)
            return jnp.pad(excess, (0, block.size - excess.size))

        def values(x: Array) -> tuple[Array, Array]:
            violations = [violation(index, x) for index in range(len(groups))]
            violations += [jnp.zeros(block.size, x.dtype) for block in blocks[len(groups) :]]
            if (rows := domain_rows(x)).size:
                parts = split(rows, [block.size for block in blocks[-2:]])
                violations[-2:] = [
                    block.violation(part) for block, part in zip(blocks[-2:], parts, strict=True)
                ]
            return value(self.smooth, problem.nonsmooth, x)[0], join(violations, x.dtype)

        return self.hoist(values, 1)

    def placed(self, expression: Expression | None, pieces: tuple[FoundTerm, ...]) -> list[_Placed]:
        """The terms that the user named, and those that were found in a function."""
        parts = () if expression is None else expression.summands()
        return [*map(self._named, parts), *map(self._found, pieces)]

    def _named(self, part: Summand) -> _Placed:
        summand = cast(replace(part, function=None, where=None), self.layout.dtype)
        function = part.function
        if function is None:
            selection = self.layout.select(part.where)
            return _Placed(summand, selection.take, selection)
        # The summands of one term share their map, which is traced once for them all.
        leaves, structure = jax.tree.flatten(function)
        key = structure, *map(id, leaves)
        if key not in self._maps:
            self._maps[key] = self.functions.traced(MAP, function)
        traced = self._maps[key].smooth
        return _Placed(summand, lambda x: cast(as_one_array(traced(x)), x.dtype), None)

    def _found(self, piece: FoundTerm) -> _Placed:
        summand = cast(piece.summand, self.layout.dtype)
        dtype = self.layout.dtype
        if piece.positions is None:
            return _Placed(summand, piece.operand, None)
        like = jax.ShapeDtypeStruct(piece.positions.shape, dtype)
        selection = Selection(piece.positions.ravel(), like, self.layout.size)
        return _Placed(summand, selection.take, selection)

    def term_block(self, part: _Placed) -> tuple[TermBlock, Rows]:
        like = jax.eval_shape(part.operand, self.layout.like)
        block = TermBlock(part.summand, jax.ShapeDtypeStruct(like.shape, like.dtype))
        return block, lambda x, kink_side: to_real(part.operand(x))

    def bound_block(self, bound: Bound) -> tuple[Block, Rows]:
        like = jax.eval_shape(bound.rows, self.layout.like)
        cone = bound.cone
        block = KinkBound(like.size) if cone is None else ConeBlock(like.size, cone, like.shape[-cone.rank :])
        return block, lambda x, kink_side: bound.rows(x)

    def _cone_block(self, name: str, cone: Cone, values: Layout) -> ConeBlock:
        shape = values.leaves[0].shape
        if cone.rank and (len(values.leaves) > 1 or len(shape) < cone.rank):
            shapes = ", ".join(str(leaf.shape) for leaf in values.leaves)
            raise ValueError(
                f"{name}: {type(cone).__name__} needs one array of at least {cone.rank} axes, "
                f"but got shape {shapes}."
            )
        shape = shape[len(shape) - cone.rank :]
        cone.check_shape(shape)
        if values.is_complex:
            return HermitianBlock(2 * values.size, cone, (2 * shape[0], 2 * shape[1]))
        return ConeBlock(values.size, cast(cone, self.layout.dtype), shape)

    def constraint(self, index: int, constraint: Constraint) -> tuple[Block, Rows, Layout | None]:
        name = constraint_name(index, constraint)
        function, returns, pieces, *_ = self._constraints[index]
        if not sum(leaf.size for leaf in jax.tree.leaves(returns)):
            return Zero(0), lambda x, kink_side: x[:0], None
        values = Layout(cast(jax.tree.map(jnp.zeros_like, returns), self.layout.dtype))
        if isinstance(constraint, Equality):
            return Zero(values.size), lambda x, kink_side: values.flatten(function(x)), values
        if values.is_complex and not (isinstance(constraint, Conic) and isinstance(constraint.cone, PSDCone)):
            raise TypeError(f"{name} must return real values, but returned complex ones.")
        if isinstance(constraint, Conic):
            block = self._cone_block(name, constraint.cone, values)
            if isinstance(block, HermitianBlock):
                return block, lambda x, kink_side: embedded(as_one_array(function(x))).ravel(), values
            return block, lambda x, kink_side: values.flatten(function(x)), values
        assert isinstance(constraint, Inequality)
        parts = self.placed(constraint.nonsmooth, pieces)
        if any(isinstance(part.summand.term, LqHinge) for part in parts):
            raise ValueError(f"{name}: LqHinge belongs in the objective. In a constraint use `Lq`.")
        differentiable, kinked = _linearised(parts)
        self.rows_have_kinks |= any(map(_has_kinks, parts))
        terms = [self.term_block(part) for part in parts if part.summand.needs_prox]

        def rows(x: Array, kink_side: Array) -> Array:
            g = values.flatten(function(x)) + differentiable(x) + kinked(x, kink_side)
            return join([g, *(operand(x, kink_side) for _, operand in terms)], x.dtype)

        blocks = tuple(block for block, _ in terms)
        size = values.size + sum(block.size for block in blocks)
        return Epigraph(size, blocks) if blocks else Nonpositive(size), rows, values
