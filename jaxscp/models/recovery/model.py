"""What users call, and the checks on what they pass."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from ...engine.options import Options
from ...form.losses import LOSSES, RESIDUAL_LOSSES
from ...form.recovery import SparseRecovery
from ...inputs.operators import Operator, precision_of
from ...inputs.parameters import as_data, as_parameter
from ...numerics.trees import is_traced, replace
from ...path import along
from ...plan import takes_active_set, takes_working_set
from ...runtime.mapping import map_leading_axes
from ...runtime.settings import is_eager, own_settings
from ...runtime.watch import Watch
from ...solution import Remarks, Solution, raise_on_failure
from ...solver import as_start, finishing_lazily
from .statement import exactness, recover


@own_settings()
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
    watch = Watch(keywords.pop("time_limit", None), keywords.pop("callback", None))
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
    is_local = loss == "lorentzian" or not convex
    keeps_start = start is not None and (is_local or start.dtype.kind == "c")
    parameters = as_parameter(delta), None if convex else mu, as_parameter(gamma)
    data = SparseRecovery(operator, b, *parameters, loss, keeps_start, False)
    may_be_exact, is_exact = exactness(data)
    if is_exact and options.method is not None:
        raise ValueError(f"{options.method.name} needs an interior, which delta = 0 lacks. Use method=None.")
    # A named method keeps its guarantees, so it is never handed over to the second stage.
    data = replace(data, is_rough=is_exact)
    may_be_exact = may_be_exact and options.method is None
    batch_axes = [
        operator.batch_shape,
        b.ndim - len(operator.output_shape or ()),
        data.delta.ndim,
        mu.ndim,
        data.gamma.ndim,
    ]
    if any(batch_axes) or (start is not None and start.ndim > len(shape)):
        options = options._replace(throw=bool(keywords.get("throw")))
    else:
        mesh = None
        if is_eager() and takes_working_set(data, options.method):
            data = replace(data, A=data.A.without_copy())
    solution = _recover_all(data, start, warm, options, may_be_exact, mesh, progress, watch)
    return raise_on_failure(solution) if options.throw else solution


@own_settings()
def recovery_path(A: Any, b: Any, deltas: Any, *, x0: Any = None, **keywords: Any) -> Solution:
    """`sparse_recovery` at each of `deltas` in turn, each warm-started from the one before.

    Order them from large to small. The result is a batch along `deltas`, which `plot_path` draws. The
    keywords are those of `sparse_recovery`, and `throw` is False unless given.
    """
    deltas = as_parameter(deltas)
    if deltas.ndim != 1 or not deltas.size:
        raise ValueError(f"deltas must be a vector with at least one entry, but has shape {deltas.shape}.")
    throw = keywords.get("throw")
    keywords["throw"] = False
    path = along(lambda start, delta: sparse_recovery(A, b, delta, x0=start, **keywords), x0, deltas)
    return raise_on_failure(path) if throw else path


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


def _probe(data: SparseRecovery, start: Any, *_: Any) -> Any:
    dtype = precision_of(data.A, data.b) if start is None else start.dtype
    return data.A(jnp.zeros(data.A.input_shape, dtype))


def _recover_all(
    data: SparseRecovery,
    start: Any,
    warm: Any,
    options: Options,
    may_be_exact: bool,
    mesh: Any,
    progress: bool,
    watch: Watch,
) -> Solution:
    A = data.A
    assert A.output_shape is not None
    start_batch = 0 if start is None else start.ndim - len(A.input_shape)
    ranks: list[int | None] = [2 if A.batch_shape else None] * len(jax.tree.leaves(A))
    ranks += [len(A.output_shape)] + [0] * len(jax.tree.leaves((data.delta, data.mu, data.gamma)))
    ranks += [leaf.ndim - start_batch for leaf in jax.tree.leaves((start, warm))]
    ranks += [None] * (len(jax.tree.leaves(options)) + 2)
    has_start = takes_working_set(data, options.method) or takes_active_set(data, options.method)
    is_plain = has_start and data.mu is None and watch.is_idle and not options.verbose and is_eager()

    def run(*given: Any) -> tuple[Solution, Remarks]:
        # A start alone has nothing to pause for, and the driver would add a quarter to a small one's time.
        drives = not (is_plain and given[-1])
        return map_leading_axes(recover, given, ranks, mesh, progress, drives, _probe if A.has_code else None)

    return finishing_lazily(run, (data, start, warm, options, may_be_exact), mesh, watch)[0]
