"""Sparse recovery under a bound on the loss: model (5.1) of Yu, Pong and Lu (2021)."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..compilation import compiled
from ..numerics.arrays import cast, epsilon, is_traced, norm, positive_or, replace, safe_sqrt, stop_gradient, to_real
from ..methods import Curvatures
from ..parameters import Checked, Requirements, above, as_parameter, nonnegative, requirements_hold
from ..problem import Inequality, Problem
from ..solution import Solution, WarmStart
from ..solver import Options, as_start, raise_on_failure, solve_traced
from ..terms import L1, L2, Expression
from .losses import LOSSES, RESIDUAL_LOSSES
from .operators import Operator, as_data


class SparseRecovery(Checked):
    """The data of one instance, or of a batch."""

    A: Operator
    b: Any
    delta: Any
    mu: Any  # None for zero, which spares the solve the subtracted term
    gamma: Any
    loss: str = eqx.field(static=True)

    def requirements(self) -> Requirements:
        if self.loss == "poisson":
            yield abs(self.delta) < np.inf, "delta must be finite"
            yield ~(self.b < 0), "b must hold counts, which are not negative, for the Poisson loss"
        else:
            yield nonnegative("delta", self.delta)
        if self.mu is not None:
            yield (self.mu >= 0) & (self.mu <= 1), "mu must lie in [0, 1]"
        yield above("gamma", self.gamma, 0)

    @property
    def objective(self) -> Expression:
        return L1() if self.mu is None else L1() - replace(L2(), weight=self.mu)

    def image(self, x: Array) -> Array:
        z = self.A(x)
        if z.shape != self.b.shape and (*z.shape, 1) != self.b.shape:
            raise ValueError(f"A maps x to shape {z.shape}, but b has shape {self.b.shape}.")
        return z.reshape(self.b.shape)

    def smallest_delta(self, b_norm: Any, eps: float) -> Any:
        """Below this the loss's gradient is mostly rounding error, and the residual's norm is bounded instead."""
        radius = 3 * eps**0.4 * b_norm
        if self.loss == "squares":
            return radius**2 / 2
        # The Lorentzian loss is quadratic, to rounding, only while it is this small.
        quadratic = (radius / self.gamma) ** 2
        return quadratic * eps**0.5 / (quadratic + eps**0.5)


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
        **keywords: Those of `solve`.
    """
    if loss not in LOSSES:
        raise ValueError(f"loss must be one of {', '.join(map(repr, LOSSES))}, got {loss!r}.")
    options = Options.checked(**keywords)
    start, warm = (None, None) if x0 is None else as_start(x0)
    if x_shape is not None:
        x_shape = tuple(np.atleast_1d(x_shape).tolist())
    operator = Operator.of(A, x_shape or (None if start is None else start.shape))
    b = _measurements(operator, as_data("b", b))
    if loss not in RESIDUAL_LOSSES and (b.dtype.kind == "c" or np.dtype(operator.dtype).kind == "c"):
        raise TypeError(f"The {loss} loss needs real A and b.")
    mu = as_parameter(mu)
    convex = not is_traced(mu) and not mu.ndim and np.asarray(mu) == 0
    data = SparseRecovery(operator, b, as_parameter(delta), None if convex else mu, as_parameter(gamma), loss)
    solution = _recover_all(data, start, warm, options, _may_be_exact(data))
    return raise_on_failure(solution) if options.throw else solution


def _measurements(A: Operator, b: Any) -> Any:
    rows = A.output_shape
    if rows is None or b.shape[b.ndim - len(rows) :] == rows:
        return b
    if b.shape[-len(rows) - 1 :] == (*rows, 1):
        return b[..., 0]
    raise ValueError(
        f"A has shape {(*A.batch_shape, *rows, *A.input_shape)}, but b has shape {b.shape}: "
        f"b must end in {rows}, with any batch axes first."
    )


def _dtype(data: SparseRecovery) -> Any:
    dtypes = [d for d in (data.A.dtype, data.b.dtype) if d is not None and jnp.issubdtype(d, jnp.inexact)]
    return jnp.result_type(float, *dtypes)


def _may_be_exact(data: SparseRecovery) -> bool:
    """Whether the program needs the stage for a vanishing delta, which takes time to compile."""
    if data.loss not in RESIDUAL_LOSSES:
        return False
    if is_traced((data.delta, data.gamma)):
        return True
    b_norm = 1.0 if is_traced(data.b) else np.linalg.norm(np.nan_to_num(np.asarray(data.b)))
    eps = float(jnp.finfo(_dtype(data)).eps)
    known = replace(data, gamma=np.asarray(data.gamma))
    return bool(np.any(np.asarray(data.delta) < known.smallest_delta(b_norm, eps)))


@compiled
def _recover_all(
    data: SparseRecovery, start: Any, warm: WarmStart | None, options: Options, may_be_exact: bool
) -> Solution:
    dtype, shape = _dtype(data), data.A.input_shape
    data = replace(cast(replace(data, A=None), jnp.finfo(dtype).dtype), A=data.A)
    if start is None:
        start = jnp.zeros(shape, dtype)
    elif start.shape[start.ndim - len(shape) :] != shape:
        raise ValueError(f"x0 has shape {start.shape}, but A takes x of shape {shape}.")
    return _recover(data, start.astype(jnp.result_type(dtype, 1j) if jnp.iscomplexobj(start) else dtype), warm, options, may_be_exact)


def _recover(
    data: SparseRecovery, start: Array, warm: WarmStart | None, options: Options, may_be_exact: bool
) -> Solution:
    if not may_be_exact:
        return _bounded_loss(data, start, warm, options)
    else:
        floor = stop_gradient(data.smallest_delta(norm(1.0 * data.b), epsilon(start)))
        exact = data.delta < floor
        tol, limit = options.limits(epsilon(start))
        # For a vanishing delta, a rough solve at the floor is only the start of the second stage.
        rough = options._replace(tol=jnp.where(exact, 1e-3, tol), max_steps=jnp.where(exact, jnp.minimum(limit // 2, 600), limit))
        first = _bounded_loss(replace(data, delta=jnp.where(exact, floor, data.delta)), start, warm, rough)
        rest = options._replace(method=None, tol=tol, max_steps=jnp.where(exact, limit - first.stats.steps, 0))
        return jax.lax.cond(exact, lambda: _bounded_residual(data, first, rest), lambda: first)


def _bounded_loss(data: SparseRecovery, start: Array, warm: WarmStart | None, options: Options) -> Solution:
    # Dividing by delta makes the tolerance on the constraint relative to it.
    unit = stop_gradient(jnp.ones_like(data.delta) if data.loss == "poisson" else positive_or(data.delta, 1))

    def excess(x: Array, _: None) -> Array:
        return (LOSSES[data.loss](data.image(x), data.b, data.gamma) - data.delta) / unit

    problem = Problem(nonsmooth=data.objective, constraints=[Inequality(excess)])
    solution = solve_traced(problem, start, warm, None, options, requirements_hold(data))
    history = solution.history
    return replace(
        solution,
        multipliers=(solution.multipliers[0] / unit,),
        residuals=replace(solution.residuals, violation=solution.residuals.violation * unit),
        history=history and replace(history, violation=history.violation * unit),
    )


def _bounded_residual(data: SparseRecovery, first: Solution, options: Options) -> Solution:
    """‖Ax − b‖ ≤ radius, which has a multiplier even when the radius is zero."""
    stiffness = 1 / 2 if data.loss == "squares" else 1 / data.gamma**2
    radius, unit = safe_sqrt(data.delta / stiffness), stop_gradient(positive_or(norm(1.0 * data.b), 1))

    def residual(x: Array, _: None) -> Array:
        return (data.image(x) - data.b) / unit

    bound = Inequality(lambda x, _: -radius / unit, nonsmooth=L2().of(residual))
    problem = Problem(nonsmooth=data.objective, constraints=[bound])
    x = stop_gradient(first.x)
    pull = stop_gradient(2 * stiffness * first.multipliers[0] * unit**2 * to_real(residual(x, None)))
    warm = first._warm_start._replace(y=jnp.nan_to_num(jnp.concatenate([norm(pull)[None], pull])))
    warm = warm._replace(curvatures=Curvatures.unknown(warm.y), scales=warm.scales._replace(curvature=0 * unit))
    second = solve_traced(problem, x, warm, None, options, requirements_hold(data))
    reached = radius + second.residuals.violation * unit
    steps = {name: getattr(first.stats, name) + getattr(second.stats, name) for name in ("steps", "accepted_steps")}
    return replace(
        second,
        multipliers=(second.multipliers[0] / unit / positive_or(2 * stiffness * radius, 1),),
        residuals=replace(second.residuals, violation=stop_gradient(stiffness * (reached**2 - radius**2))),
        stats=replace(first.stats, tol=second.stats.tol, **steps),
        history=first.history,
        _warm_start=first._warm_start,
    )
