"""Sparse recovery under a bound on the loss: model (5.1) of Yu, Pong and Lu (2021)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from ..compilation import is_eager
from ..errors import raise_on_failure
from ..mapping import map_leading_axes
from ..methods import Elastic
from ..numerics.arrays import (
    any_member,
    cast,
    epsilon,
    is_traced,
    norm,
    replace,
    select,
    stop_gradient,
)
from ..parameters import as_data, as_parameter
from ..solution import Solution, WarmStart
from ..solver import Options, as_start
from ..status import Status
from ..turns import taking_turns
from .losses import LOSSES, RESIDUAL_LOSSES
from .operators import Operator, precision_of
from .recovery_active_set import active_set_start, fitted_on_support, suits_active_set
from .recovery_derivative import with_reduced_derivative
from .recovery_problem import SparseRecovery, solve_bounded_loss, solve_bounded_residual
from .recovery_start import Start, graduated_start
from .recovery_working_set import suits_working_set, working_set_start


class _Plan(NamedTuple):
    """The choices that shape the compiled program."""

    may_be_exact: bool
    is_exact: bool
    start: Callable[..., Start] | None


def sparse_recovery(
    A: Any,
    b: Any,
    delta: Any,
    *,
    loss: str = "squares",
    mu: Any = 0.0,
    gamma: Any = 0.02,
    x0: Any = None,
    x_shape: int | tuple[int, ...] | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    **keywords: Any,
) -> Solution:
    """Minimise ‖x‖₁ − mu‖x‖₂ subject to loss(Ax, b) ≤ delta.

    Args:
        A: A dense, SciPy sparse or JAX sparse matrix, a Lineax operator, or a linear function of x.
        b: The measurements. Leading axes on `b`, `delta` or a dense `A` make a batch.
        delta: The bound on the loss. Zero asks for Ax = b.
        loss: With z = Ax: "squares" is ‖z − b‖²/2; "lorentzian" is Σ log(1 + |zᵢ − bᵢ|²/gamma²);
            "logistic" is Σ log(1 + exp(−bᵢzᵢ)) for labels ±1 (0 counts as −1); "poisson" is
            Σ exp(zᵢ) − bᵢzᵢ. The first two also take complex data.
        mu: The weight of the subtracted norm, in [0, 1].
        gamma: The Lorentzian's width, in the units of `b`: about the size of the ordinary noise.
        x0: A start or an earlier `Solution`; none is needed.
        x_shape: The shape of `x`, needed when `A` is a function and there is no `x0`.
        mesh: For a batch, as in `solve_batch`.
        progress: For a batch, as in `solve_batch`.
        **keywords: Those of `solve`. For a batch, `throw` is False unless given.
    """
    if loss not in LOSSES:
        raise ValueError(f"loss must be one of {', '.join(map(repr, LOSSES))}, got {loss!r}.")
    options = Options.checked(**keywords)
    start, warm = (None, None) if x0 is None else as_start(x0)
    if x_shape is not None:
        x_shape = tuple(np.atleast_1d(x_shape).tolist())
    operator = Operator.of(A, x_shape or (None if start is None else start.shape))
    b = as_data("b", b)
    shape = operator.input_shape
    if start is not None and start.shape[start.ndim - len(shape) :] != shape:
        raise ValueError(f"x0 has shape {start.shape}, but A takes x of shape {shape}.")
    if operator.output_shape is None:
        image = jax.eval_shape(lambda: operator(jnp.zeros(shape, precision_of(b))))
        operator = replace(operator, output_shape=image.shape)
    b = _measurements(operator, b)
    if loss not in RESIDUAL_LOSSES and (b.dtype.kind == "c" or np.dtype(operator.dtype).kind == "c"):
        raise TypeError(f"The {loss} loss needs real A and b.")
    mu = as_parameter(mu)
    convex = not is_traced(mu) and not mu.ndim and np.asarray(mu) == 0
    data = SparseRecovery(operator, b, as_parameter(delta), None if convex else mu, as_parameter(gamma), loss)
    plan = _plan(data, start, options)
    if plan.is_exact and options.method is not None:
        raise ValueError(f"{options.method.name} needs an interior, which delta = 0 lacks. Use method=None.")
    batch_axes = [
        operator.batch_shape,
        b.ndim - len(operator.output_shape or ()),
        data.delta.ndim,
        mu.ndim,
        data.gamma.ndim,
    ]
    if any(batch_axes) or (start is not None and start.ndim > len(shape)):
        options = options._replace(throw=bool(keywords.get("throw")))
        solution = _recover_lazily(data, start, warm, options, plan, mesh, progress)
    elif plan.start is working_set_start and is_eager():
        solution = _recover_lazily(replace(data, A=data.A.without_copy()), start, warm, options, plan)
    else:
        solution = _recover_lazily(data, start, warm, options, plan)
    return raise_on_failure(solution) if options.throw else solution


def recovery_path(A: Any, b: Any, deltas: Any, *, x0: Any = None, **keywords: Any) -> Solution:
    """`sparse_recovery` at each of `deltas` in turn, each warm-started from the one before.

    Order them from large to small. The result is a batch along `deltas`. The keywords are those of
    `sparse_recovery`, and `throw` is False unless given.
    """
    deltas = as_parameter(deltas)
    if deltas.ndim != 1 or not deltas.size:
        raise ValueError(f"deltas must be a vector with at least one entry, but has shape {deltas.shape}.")

    throw, keywords["throw"] = keywords.get("throw"), False

    def next_on_path(start: Any, delta: Any) -> tuple[Solution, Solution]:
        solution = sparse_recovery(A, b, delta, x0=start, **keywords)
        return solution, solution

    solutions = [next_on_path(x0, deltas[0])[0]]
    if not is_eager():
        rest = jax.lax.scan(next_on_path, solutions[0], deltas[1:])[1]
        path = jax.tree.map(lambda head, tail: jnp.concatenate([head[None], tail]), solutions[0], rest)
    else:
        for delta in deltas[1:]:
            solutions.append(next_on_path(solutions[-1], delta)[0])
        method = max((solution.stats.method for solution in solutions), key=len)
        named = [replace(each, stats=replace(each.stats, method=method)) for each in solutions]
        path = jax.tree.map(lambda *parts: jnp.stack(parts), *named)
    return raise_on_failure(path) if throw else path


def _plan(data: SparseRecovery, x0: Any, options: Options) -> _Plan:
    may_be_exact, is_exact = _exactness(data)
    # A named method keeps its guarantees, so it is never handed over to the second stage.
    may_be_exact &= options.method is None
    if data.loss == "lorentzian":
        return _Plan(may_be_exact, is_exact, graduated_start if x0 is None and not is_exact else None)
    # A named method, a table and a history are all expected to show the steps on the whole problem.
    watched = options.method is not None or options.verbose or options.history
    # With mu > 0 the caller's start chooses the local minimum.
    may_restart = x0 is None or (data.mu is None and x0.dtype.kind != "c")
    if not watched and may_restart and suits_active_set(data, is_exact):
        return _Plan(may_be_exact, is_exact, active_set_start)
    is_large = not watched and not is_exact and suits_working_set(data.A)
    return _Plan(may_be_exact, is_exact, working_set_start if is_large else None)


def _recover_lazily(
    data: SparseRecovery,
    start: Any,
    warm: WarmStart | None,
    options: Options,
    plan: _Plan,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Solution:
    """Outside `jit`, a solve with a good start compiles its Newton finish only if it needs it."""
    has_good_start = plan.start in (active_set_start, working_set_start)
    if has_good_start and is_eager() and not plan.may_be_exact and mesh is None:
        solution = _recover_all(data, start, warm, options._replace(method=Elastic()), plan, None, progress)
        status = np.asarray(solution.status)
        if not np.any((status == Status.STALLED) | (status == Status.INFEASIBLE)):
            return solution
    return _recover_all(data, start, warm, options, plan, mesh, progress)


def _measurements(A: Operator, b: Any) -> Any:
    rows = A.output_shape
    assert rows is not None
    if b.shape[b.ndim - len(rows) :] == rows:
        return b
    if b.shape[-len(rows) - 1 :] == (*rows, 1):
        return b[..., 0]
    raise ValueError(
        f"A has shape {(*A.batch_shape, *rows, *A.input_shape)}, but b has shape {b.shape}: "
        f"b must end in {rows}, with any batch axes first."
    )


def _exactness(data: SparseRecovery) -> tuple[bool, bool]:
    """Whether delta may vanish, and whether it surely does. Each stage takes time to compile."""
    if data.loss not in RESIDUAL_LOSSES:
        return False, False
    if is_traced((data.delta, data.gamma)):
        return True, False
    b_norm = 1.0
    if not is_traced(data.b):
        own_axes = tuple(range(-len(data.A.output_shape or ()), 0))
        squares = np.abs(np.nan_to_num(np.asarray(data.b))) ** 2.0
        b_norm = np.sqrt(np.max(np.sum(squares, own_axes), initial=0))
    eps = float(jnp.finfo(precision_of(data.A, data.b)).eps)
    known = replace(data, gamma=np.asarray(data.gamma))
    delta = np.asarray(data.delta)
    return bool(np.any(delta < np.max(known.smallest_delta(b_norm, eps), initial=0))), not delta.any()


def _recover_all(
    data: SparseRecovery,
    start: Any,
    warm: WarmStart | None,
    options: Options,
    plan: _Plan,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Solution:
    A, arguments = data.A, (data, start, warm, options, plan)
    assert A.output_shape is not None
    start_batch = 0 if start is None else start.ndim - len(A.input_shape)
    ranks: list[int | None] = [2 if A.batch_shape else None] * len(jax.tree.leaves(A))
    ranks += [len(A.output_shape)] + [0] * len(jax.tree.leaves((data.delta, data.mu, data.gamma)))
    ranks += [leaf.ndim - start_batch for leaf in jax.tree.leaves((start, warm))]
    ranks += [None] * len(jax.tree.leaves((options, plan)))
    return map_leading_axes(_recover, arguments, ranks, mesh, progress)


def _recover(data: SparseRecovery, x: Any, warm: WarmStart | None, options: Options, plan: _Plan) -> Solution:
    dtype = precision_of(data.A, data.b)
    data = replace(data, b=data.b if jnp.iscomplexobj(data.b) else data.b.astype(jnp.finfo(dtype).dtype))
    data = replace(cast(replace(data, A=None), jnp.finfo(dtype).dtype), A=data.A)
    x = (
        jnp.zeros(data.A.input_shape, dtype)
        if x is None
        else x.astype(jnp.result_type(dtype, 1j) if jnp.iscomplexobj(x) else dtype)
    )
    if not plan.may_be_exact:
        return _started(data, x, warm, options, plan)
    floor = stop_gradient(data.smallest_delta(norm(1.0 * data.b), epsilon(x)))
    exact = (data.delta >= 0) & ((data.delta < floor) | plan.is_exact)
    tol, limit = options.limits(epsilon(x))
    # For a vanishing delta, a rough solve at the floor is only the start of the second stage.
    rough_limit = limit // 2 if plan.start is active_set_start else jnp.minimum(limit // 2, 600)
    rough = options._replace(tol=jnp.where(exact, 1e-3, tol), max_steps=jnp.where(exact, rough_limit, limit))
    if plan.is_exact:
        rough = rough._replace(method=Elastic())
    first = _started(replace(data, delta=jnp.where(exact, floor, data.delta)), x, warm, rough, plan)
    rest = options._replace(method=None, tol=tol, max_steps=jnp.where(exact, limit - first.stats.steps, 0))

    def second() -> Solution:
        frozen = stop_gradient((data, first.x))
        x = fitted_on_support(*frozen) if plan.start is active_set_start else frozen[1]
        return select(exact, solve_bounded_residual(data, x, first, rest), first)

    return jax.lax.cond(any_member(exact), second, lambda: first)


def _started(
    data: SparseRecovery, x: Array, warm: WarmStart | None, options: Options, plan: _Plan
) -> Solution:
    """The solve with a bound on the loss, from the start that `plan` makes."""
    if plan.start is None:
        return solve_bounded_loss(data, x, warm, options)
    tol, limit = options.limits(epsilon(x))
    make_start, frozen = plan.start, stop_gradient((data, x, warm, tol, limit))
    start = taking_turns(lambda: make_start(*frozen), shares_products=make_start is graduated_start)
    solution = solve_bounded_loss(data, start.x, start.warm, options._replace(max_steps=limit - start.steps))
    if make_start is working_set_start:
        solution = with_reduced_derivative(data, solution, options.throw)
    return replace(solution, stats=solution.stats.after(start.steps, start.accepted_steps))
