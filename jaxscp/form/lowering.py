"""From a `Problem` to the standard form, checking shapes on the way."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..cones import Cone
from ..domains import Domain, Polyhedron
from ..inputs.parameters import requirements_hold
from ..inputs.variables import as_one_array, as_variables, pick
from ..linear.maps import matmul
from ..numerics.flat import join, to_real
from ..numerics.trees import cast, replace
from ..problem import Conic, Constraint, Equality, Inequality, Problem
from ..terms import Expression, LqHinge, Summand
from .blocks import Block, Epigraph, Nonpositive, TermBlock, Zero
from .cone_block import ConeBlock
from .hinges import Hinges
from .hoisting import Hoisted, widest_array
from .joint_prox import JointProx
from .kinks import leaning
from .layout import Layout
from .recovery import SparseRecovery
from .standard import StandardForm

FlatMap = Callable[[Array], Any]
Rows = Callable[[Array, Array], Array]


def lower(problem: Problem, layout: Layout, args: Any) -> StandardForm:
    """Trace each of the user's functions once, and sort the terms into f, P and blocks."""
    lowering = _Lowering(layout, args)
    summands = lowering.summands(problem.nonsmooth)
    objective = tuple(part for part in summands if not isinstance(part.term, LqHinge))
    hinges = [(part, lowering.operand(part)) for part in summands if isinstance(part.term, LqHinge)]
    domain = lowering.domain(problem.domain)

    plain = [(part, layout.select(part.where)) for part in objective if part.needs_prox and not part.function]
    prox, left_over = JointProx.gather(plain, domain, layout.select(domain.where if domain else None))
    lifted = [part for part, _ in left_over] + [p for p in objective if p.needs_prox and p.function]

    constraints = [lowering.constraint(index, each) for index, each in enumerate(problem.constraints)]
    groups = [(block, rows) for block, rows, _ in constraints] + [lowering.term_block(p) for p in lifted]
    domain_blocks, domain_rows = _polyhedron_rows(prox, layout)

    objective_of, (differentiable, kinked) = (
        lowering.objective(problem.smooth),
        lowering.linearised(objective),
    )
    blocks = (*(block for block, _ in groups), *domain_blocks)
    return StandardForm(
        smooth=lowering.hoist(lambda x, lean: objective_of(x) + differentiable(x), 2),
        kinked=lowering.hoist(kinked, 2),
        kink_weight=jnp.ones((), layout.dtype),
        hinges=Hinges.gather(hinges, lowering.like, lowering.hoist) if hinges else None,
        rows=lowering.hoist(
            lambda x, lean: join([*(g(x, lean) for _, g in groups), domain_rows(x)], x.dtype), 2
        ),
        prox=prox,
        blocks=blocks,
        is_valid=requirements_hold((problem, domain)),
        layout=layout,
        constraint_layouts=tuple(value_layout for *_, value_layout in constraints),
        domain_rows=lowering.hoist(lambda x: Nonpositive(0).finite(domain_rows(x)), 1),
        domain_row_count=sum(block.size for block in domain_blocks),
        has_smooth=problem.smooth is not None or bool(hinges),
        has_composite_terms=any(part.function is not None for part in objective),
        has_kinks=any(_has_kinks(part) for part in objective),
        rows_have_kinks=lowering.rows_have_kinks,
        width=lowering.width,
        recovery=next(
            (c.function for c in problem.constraints if isinstance(c.function, SparseRecovery)), None
        ),
    )


def _is_boolean(leaf: Any) -> bool:
    return isinstance(leaf, bool) or getattr(leaf, "dtype", None) == bool  # noqa: E721


def _has_kinks(part: Summand) -> bool:
    return part.subtracted and not part.term.differentiable


class _Lowering:
    def __init__(self, layout: Layout, args: Any):
        self.layout, self.args = layout, args
        self.width, self.rows_have_kinks = layout.size, False
        self._maps: dict[int, Hoisted] = {}
        self.like = jax.ShapeDtypeStruct((layout.size,), layout.dtype)

    def hoist(self, function: Callable[..., Any], arity: int) -> Any:
        """`function` as a pytree whose leaves are all the arrays that it closes over."""
        hoisted = Hoisted(function, *[self.like] * arity)
        self.width = max(self.width, widest_array(hoisted.jaxpr))
        return hoisted

    def user_map(self, name: str, function: Callable[[Any, Any], Any]) -> Hoisted:
        def flat(x: Array) -> Any:
            try:
                value = function(self.layout.unflatten(x), self.args)
            except TypeError as error:
                unset = ", and no `args` was given" if self.args is None else ""
                error.add_note(f"{name} is called with (x, args){unset}. It must use jax.numpy.")
                raise
            if value is None:
                raise TypeError(f"{name} returned None.")
            if any(map(_is_boolean, jax.tree.leaves(value))):
                raise TypeError(
                    f"{name} returned a comparison's result, not a number. State a <= b as an "
                    "Inequality that returns a - b, and a == b as an Equality that returns a - b."
                )
            return as_variables(value)

        return self.hoist(flat, 1)

    def summands(self, expression: Expression | None) -> tuple[Summand, ...]:
        parts = () if expression is None else expression.summands()
        return tuple(replace(cast(part, self.layout.dtype), function=part.function) for part in parts)

    def domain(self, domain: Domain | None) -> Domain | None:
        if domain is None:
            return None
        x = self.layout.unflatten(jnp.zeros(self.like.shape, self.like.dtype))
        return cast(domain, self.layout.dtype).fitted(pick(x, domain.where))

    def objective(self, smooth: Callable[[Any, Any], Any] | None) -> FlatMap:
        if smooth is None:
            return lambda x: jnp.zeros((), x.dtype)
        traced = self.user_map("The objective `smooth`", smooth)
        like = traced.returns
        if not isinstance(like, jax.ShapeDtypeStruct) or like.size != 1 or like.dtype.kind == "c":
            found = jax.tree.map(lambda leaf: f"{leaf.dtype} with shape {leaf.shape}", like)
            raise ValueError(f"The objective `smooth` must return a real scalar, but returned {found}.")
        return lambda x: traced(x).reshape(()).astype(x.dtype)

    def operand(self, part: Summand) -> FlatMap:
        if part.function is None:
            return self.layout.select(part.where).take
        # The summands of one term share their map, which is traced once for them all.
        if id(part.function) not in self._maps:
            self._maps[id(part.function)] = self.user_map("The map given to `.of`", part.function)
        traced = self._maps[id(part.function)]
        return lambda x: cast(as_one_array(traced(x)), x.dtype)

    def linearised(self, parts: tuple[Summand, ...]) -> tuple[FlatMap, Rows]:
        """The parts that a method differentiates instead of modelling: those without kinks, and with."""
        pairs = [(part, self.operand(part)) for part in parts if not part.needs_prox]

        def total(x: Array, kinked: bool) -> Array:
            values = (p.signed_value(operand(x)) for p, operand in pairs if _has_kinks(p) == kinked)
            return sum(values, jnp.zeros((), x.dtype))

        def kinked(x: Array, lean: Array) -> Array:
            if not any(_has_kinks(part) for part, _ in pairs):
                return jnp.zeros((), x.dtype)
            return leaning(lambda x: total(x, True), x, lean)

        return (lambda x: total(x, False)), kinked

    def term_block(self, part: Summand) -> tuple[TermBlock, Rows]:
        operand = self.operand(part)
        like = jax.eval_shape(operand, self.like)
        block = TermBlock(replace(part, function=None), jax.ShapeDtypeStruct(like.shape, like.dtype))
        return block, lambda x, lean: to_real(operand(x))

    def cone_block(self, name: str, cone: Cone, values: Layout) -> ConeBlock:
        shape = values.leaves[0].shape
        if cone.rank and (len(values.leaves) > 1 or len(shape) < cone.rank):
            shapes = ", ".join(str(leaf.shape) for leaf in values.leaves)
            raise ValueError(
                f"{name}: {type(cone).__name__} needs one array of at least {cone.rank} axes, "
                f"but got shape {shapes}."
            )
        shape = shape[len(shape) - cone.rank :]
        cone.check_shape(shape)
        return ConeBlock(values.size, cast(cone, self.layout.dtype), shape)

    def constraint(self, index: int, constraint: Constraint) -> tuple[Block, Rows, Layout | None]:
        name = f"Constraint {index} ({type(constraint).__name__})"
        traced = self.user_map(name, constraint.function)
        if not sum(leaf.size for leaf in jax.tree.leaves(traced.returns)):
            return Zero(0), lambda x, lean: x[:0], None
        values = Layout(cast(jax.tree.map(jnp.zeros_like, traced.returns), self.layout.dtype))
        if isinstance(constraint, Equality):
            return Zero(values.size), lambda x, lean: values.flatten(traced(x)), values
        if values.is_complex:
            raise TypeError(f"{name} must return real values, but returned complex ones.")
        if isinstance(constraint, Conic):
            return (
                self.cone_block(name, constraint.cone, values),
                lambda x, lean: values.flatten(traced(x)),
                values,
            )
        assert isinstance(constraint, Inequality)
        parts = self.summands(constraint.nonsmooth)
        if any(isinstance(part.term, LqHinge) for part in parts):
            raise ValueError(f"{name}: LqHinge belongs in the objective. In a constraint use `Lq`.")
        differentiable, kinked = self.linearised(parts)
        self.rows_have_kinks |= any(map(_has_kinks, parts))
        terms = [self.term_block(part) for part in parts if part.needs_prox]

        def rows(x: Array, lean: Array) -> Array:
            g = values.flatten(traced(x)) + differentiable(x) + kinked(x, lean)
            return join([g, *(operand(x, lean) for _, operand in terms)], x.dtype)

        blocks = tuple(block for block, _ in terms)
        size = values.size + sum(block.size for block in blocks)
        return Epigraph(size, blocks) if blocks else Nonpositive(size), rows, values


def _polyhedron_rows(prox: JointProx, layout: Layout) -> tuple[list[Block], FlatMap]:
    domain = prox.domain
    if not isinstance(domain, Polyhedron):
        return [], lambda x: x[:0]
    empty = jnp.zeros((0, prox.domain_part.like.size), layout.dtype), 0.0
    A, b = empty if domain.A is None else (domain.A, domain.b)
    A_eq, b_eq = empty if domain.A_eq is None else (domain.A_eq, domain.b_eq)

    def rows(x: Array) -> Array:
        z = prox.domain_part.take(x).ravel()
        return join([matmul(A, z) - b, matmul(A_eq, z) - b_eq], x.dtype)

    return [Nonpositive(len(A)), Zero(len(A_eq))], rows
