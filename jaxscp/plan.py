"""Every choice of a method and of its algebra. It is made while tracing, from the problem alone."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax

from .cones import ExponentialCone, NormCone, PowerCone, PSDCone
from .core import structure as core
from .form import StandardForm
from .form.blocks import Block
from .form.cone_block import ConeBlock
from .form.recovery import SparseRecovery
from .kkt.lifting import Lifting, NoBarrier
from .kkt.structure import SparseStructure, Structure, find_structure
from .kkt.structure.base import hessian_product, jacobian_product
from .linear.choice import for_models
from .methods import Algorithm, Augmented, Elastic, GaussNewton, Interior, Method, Newton
from .numerics import limits
from .numerics.trees import replace
from .recovery.active_set import active_set_start, suits_active_set
from .recovery.base import Start
from .recovery.graduated import graduated_start
from .recovery.working_set import working_set_start
from .runtime.devices import is_accelerator
from .subproblems.ball import has_one_ball
from .subproblems.patterns import Factoring
from .trace.linear_model import is_large, linear_model
from .trace.sparsity import NoPattern


class Plan(NamedTuple):
    """A route, with all that was found out in choosing it."""

    route: str
    reason: str
    methods: tuple[Algorithm, ...]  # a second one finishes what the first leaves
    start: partial[Start] | None = None
    structure: Structure | None = None  # of the interior method's KKT matrix
    # For the "models" of the other methods and for their "duals": the pattern, or why there is none.
    patterns: tuple[tuple[str, Factoring | NoPattern], ...] = ()
    start_solves: bool = False  # the methods seldom have anything left to do
    algebra: str = ""
    core: Any = None  # the `core.Structure`, if that pass is the route

    @property
    def name(self) -> str:
        return "+".join(method.name for method in self.methods) or self.route

    def equipped(self, form: StandardForm) -> StandardForm:
        """`form`, with the structure and the patterns that this route's methods will use."""
        usable = {name: each for name, each in self.patterns if isinstance(each, Factoring)}
        first = self.methods[0]
        flags = {"is_first_order": first.is_first_order, "has_oracle": isinstance(first, Interior)}
        return replace(form, structure=self.structure, **flags, **usable)

    def __str__(self) -> str:
        notes = [
            f"The {name} are sparse: {each}"
            if isinstance(each, Factoring)
            else f"The {name} have no pattern: {each}."
            for name, each in self.patterns
        ]
        head = f"Route: {self.route} ({self.name}), since {self.reason}.", f"Algebra: {self.algebra}."
        return "\n".join([*head, *filter(None, [str(self.core or self.structure or "")]), *notes])


def plan(form: StandardForm, method: Method | None, is_polish: bool = False) -> Plan:
    """Choose one of five routes. A solve that `is_polish` starts where a working set's solve ended."""
    if method is not None:
        methods = (method, Newton()) if method.wants_finish else (method,)
        chosen = Plan("named", "`method` names it", methods, _start(form, method))
    elif is_polish or (start := _start(form, None)) or form.user.recovery is not None:
        chosen = _working_set(form, None if is_polish else start, is_polish)
    else:
        try:
            if (structure := _core_structure(form)) is not None:
                return _by_core(structure)
            chosen = _by_engine(form)
        except NoPattern as error:
            chosen = _by_prox(form, error)
    return _with_algebra(form, chosen)


def interior_plan(form: StandardForm) -> Plan | None:
    """The default plan if that is the pass of `core/`, and else None, without working out another."""
    try:
        structure = None if _start(form, None) or form.user.recovery else _core_structure(form)
    except NoPattern:
        return None
    return None if structure is None else _by_core(structure)


def _by_core(structure: core.Structure) -> Plan:
    return Plan("interior", "every piece has a barrier", (), algebra=structure.name, core=structure)


def with_barriers(form: StandardForm) -> StandardForm:
    """`form` with the structure that a smoothed derivative needs, whatever its route."""
    try:
        if form.lacks_curvature:
            raise NoPattern(form.lacks_curvature)
        structure = form.structure or find_structure(form, True)
        if structure.omits_kinks:
            raise NoPattern("a subtracted term makes the Hessian dense")
    except NoPattern as error:
        raise ValueError(
            f"`smoothing` needs a barrier for every piece, and a matrix that can be factored. But {error}."
        ) from None
    return replace(form, structure=structure)


def check(form: StandardForm, method: Method) -> None:
    if form.hinges is not None and not method.handles_hinges:
        raise ValueError(f"{method.name} does not handle LqHinge. Use method=SSQP() or method=None.")
    method.check(form)


def takes_working_set(data: SparseRecovery, method: Method | None) -> bool:
    """A named method must show its own steps on the whole problem."""
    return is_large(data.A) and method is None and not data.is_rough


def takes_active_set(data: SparseRecovery, method: Method | None) -> bool:
    return suits_active_set(data) and method is None and not takes_working_set(data, method)


def _start(form: StandardForm, method: Method | None) -> partial[Start] | None:
    """The start from `recovery/` that suits the problem, if one does."""
    data = form.user.recovery
    if data is None or takes_working_set(data, method):
        model = linear_model(form) if method is None else None
        return None if model is None else partial(working_set_start, model)
    if data.needs_graduation:
        return partial(graduated_start, data)
    return partial(active_set_start, data) if takes_active_set(data, method) else None


def _working_set(form: StandardForm, start: partial[Start] | None, is_polish: bool) -> Plan:
    start_solves = is_polish or (start is not None and start.func is not graduated_start)
    if form.user.recovery is not None and form.user.recovery.is_rough:
        methods: tuple[Algorithm, ...] = (Elastic(),)
    else:
        methods = (Elastic(), Newton()) if start_solves and has_one_ball(form) else _proximal_methods(form)
    reason = "the problem is an ℓ1 norm and one function of Ax"
    return Plan("working set", reason, methods, start, start_solves=start_solves)


def _has_cheap_steps(form: StandardForm) -> bool:
    return has_one_ball(form) and form.layout.size > limits.FEW_VARIABLES


def _is_fit(form: StandardForm) -> bool:
    """Whether it is a nonlinear sum of squares plus P, whose Jacobian is small enough to hold."""
    if form.user.residuals is None or form.row_count or form.hinges is not None:
        return False
    like = form.layout.like
    count = jax.eval_shape(form.residuals_at, like).size
    return form.algebra.is_direct and for_models(like.size, count, form.user.width, False).is_direct


def _is_hard_cone(block: Block) -> bool:
    """Whether its projection is too dear, or too often degenerate, for Newton's models."""
    if not isinstance(block, ConeBlock):
        return False
    is_p_norm = isinstance(block.cone, NormCone) and 1 < block.cone.p < math.inf and block.cone.p != 2
    return is_p_norm or isinstance(block.cone, PSDCone | ExponentialCone | PowerCone)


def _refuse_if_models_suit(form: StandardForm) -> None:
    """Raise `NoBarrier` if Newton's method suits this small problem better than the interior method."""
    if any(map(_is_hard_cone, form.blocks)):
        # The filter's steps may jam against such a cone. Those of the embedding stay central.
        has_products = not form.has_kinks and not form.lacks_curvature
        if not (has_products and jacobian_product(form).is_constant and hessian_product(form).is_constant):
            raise NoBarrier("the problem is small, and has cones but is no quadratic programme over them")
    elif form.domain_row_count:
        raise NoBarrier("a small Polyhedron is kept to by its projection")
    elif all(each is None for each in form.user.constraint_layouts) or jacobian_product(form).is_constant:
        raise NoBarrier("the problem is small and has no curved constraint, so its models keep them whole")


def _core_structure(form: StandardForm) -> core.Structure | None:
    """None if there are cones. It raises `NoPattern`, with the cause, if prox steps suit."""
    if form.hinges is not None or form.rows_have_kinks:
        raise NoBarrier(
            "LqHinge has no barrier" if form.hinges else "a constraint subtracts a term with kinks"
        )
    groups: dict[int, Any] = {}
    lifting = Lifting(form, groups)
    is_fit = _is_fit(form)
    if form.is_small and is_fit:
        raise NoBarrier("the problem is a small sum of squares with no constraint")
    if lifting.cones.count:
        return None
    if form.lacks_curvature:
        raise NoPattern(form.lacks_curvature)
    is_large = is_fit or form.layout.size > limits.DENSE_VARIABLES
    return core.Structure(
        form, lifting, groups, form.user.has_barrier or not (is_large and _has_cheap_steps(form))
    )


def _by_engine(form: StandardForm) -> Plan:
    """The plan for a problem with cones. It raises `NoPattern`, with the cause, if prox steps suit."""
    # Newton's models take loops within loops, and on an accelerator each trip of those waits for the host.
    if form.is_small and not is_accelerator() and not (form.user.has_barrier and form.row_count):
        _refuse_if_models_suit(form)
    structure = find_structure(form, form.is_small or form.user.has_barrier or not _has_cheap_steps(form))
    is_sparse = isinstance(structure, SparseStructure) and _may_factor(form)
    is_dear = not is_sparse and form.layout.size > limits.DENSE_VARIABLES
    if is_dear and not form.domain_row_count and not hessian_product(form).is_zero:
        reason = "one dense factorisation costs hundreds of gradient steps, which may well be enough"
        return Plan("first-order", reason, (Augmented(True), Interior()), structure=structure)
    # Where a function is defined is seldom a matter of equalities, which the first whole step meets anyway.
    has_inequalities = form.domain_row_count and (
        form.blocks[-2].size or not (is_sparse or form.user.has_barrier)
    )
    if not has_inequalities or structure.is_quadratic:
        return Plan("interior", "every piece has a barrier", (Interior(),), structure=structure)
    reason = "functions that are not quadratic must be evaluated inside the Polyhedron"
    if not is_sparse:
        raise NoBarrier(reason)
    # Newton's models may fail to keep to long, ill-conditioned rows.
    return Plan("proximal Newton", reason, (Newton(), Interior()), structure=structure)


def _by_prox(form: StandardForm, cause: NoPattern) -> Plan:
    """The plan for a problem that the interior method does not suit, for this `cause`."""
    models = _factoring(form, "models") if isinstance(cause, NoBarrier) and _may_factor(form) else None
    methods = _proximal_methods(form, isinstance(models, Factoring) and models.has_hessian)
    if models is None and _is_fit(form):
        methods = *methods[:-1], GaussNewton()
    route = "proximal Newton" if isinstance(methods[0], Newton | GaussNewton) else "first-order"
    return Plan(route, str(cause), methods, patterns=() if models is None else (("models", models),))


def _proximal_methods(form: StandardForm, is_factored: bool = False) -> tuple[Algorithm, ...]:
    # Gradient steps go first, and soon give way to factors. Along sparse hinges they would crawl at each mu.
    if _has_cheap_steps(form) and not (is_factored and form.hinges):
        return Elastic(is_factored), Newton()
    if not form.algebra.is_direct and not form.domain_row_count and form.hinges is None:
        return Augmented(is_factored), Newton()
    return (Newton(),)


def _with_algebra(form: StandardForm, chosen: Plan) -> Plan:
    """`chosen`, with the patterns of the Newton systems that its methods solve, and its algebra's name."""
    if isinstance(chosen.methods[-1], Interior) and not isinstance(chosen.methods[0], Newton):
        return chosen._replace(algebra="sparse" if isinstance(chosen.structure, SparseStructure) else "dense")
    found: dict[str, Any] = dict(chosen.patterns)
    if _may_factor(form) and not chosen.start_solves:
        # A finish takes few steps. It is dense if it can be, and is not worth a search for its pattern.
        needed = set(chosen.methods[0].systems(form))
        if not form.algebra.is_direct:
            needed |= {name for method in chosen.methods[1:] for name in method.systems(form)}
        # The projection onto a polyhedron is a model too.
        needed |= {"models"} if form.domain_row_count else set()
        found |= {name: _factoring(form, name) for name in sorted(needed - set(found))}
    is_sparse = any(isinstance(each, Factoring) for each in found.values())
    sizes = f"{form.layout.size} variables and {form.row_count} rows"
    algebra = (
        "sparse" if is_sparse else f"{'dense' if form.algebra.is_direct else 'matrix-free'}, for {sizes}"
    )
    return chosen._replace(patterns=tuple(found.items()), algebra=algebra)


def _may_factor(form: StandardForm) -> bool:
    return form.user.recovery is None and form.layout.size > limits.FEW_UNKNOWNS


def _factoring(form: StandardForm, name: str) -> Factoring | NoPattern:
    try:
        return Factoring(form, is_dual=name == "duals")
    except NoPattern as error:
        return NoPattern(str(error))
