"""The oracle, which is the one place where the interior method calls the user's functions."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..domains import Simplex
from ..form import StandardForm
from ..kkt.lifting import Duals
from ..linear.condensed import DenseBlocks
from ..linear.sparse.flat import Room
from ..numerics import limits, tolerances
from ..numerics.arrays import inner, largest
from ..numerics.flat import join
from ..numerics.indexing import opaque, take
from . import walls
from .lagrangian import Lagrangian
from .lean import maximum, minimum, opened, positive_or, where
from .state import CHECK, ESTIMATE, POLISH, RESTORE, START, Answer, Course

# The multipliers of a start's terms come from a prox step that moves x by about this share of its size.
_PROX_STEP = 1e-3

# The KKT matrix's diagonal, and its other entries.
Matrix = tuple[Array, Any]


def constant_matrix(lagrangian: Lagrangian, room: Room, w: Array) -> Matrix | None:
    """The matrix of a quadratic programme, which is the same at every point."""
    return _derivatives(lagrangian, room, w, 1.0)[2] if lagrangian.structure.is_quadratic else None


def answer(
    lagrangian: Lagrangian,
    room: Room,
    matrix: Matrix | None,
    centre: Array | None,
    trial: Array,
    units: Array,
    course: Array,
) -> Answer:
    """The numbers at the scaled `trial`. `matrix` is from `constant_matrix`, and `centre` for `walls`."""
    read = opened(Course, course)
    w = (trial[0] * units)[: lagrangian.structure.size]
    if centre is None:
        return _answer(lagrangian, room, matrix, None, w, read)
    return lax.cond(
        read.enters > 0.0,
        lambda: _answer(walls.without_functions(lagrangian), room, None, None, w, read),
        lambda: _answer(lagrangian, room, None, centre, w, read),
    )


def _answer(
    lagrangian: Lagrangian, room: Room, matrix: Matrix | None, centre: Array | None, w: Array, course: Course
) -> Answer:
    form, lifting, structure = lagrangian.form, lagrangian.lifting, lagrangian.structure
    kind = course.kind
    weight = (kind != RESTORE).astype(w.dtype)
    w = _placed(lagrangian, centre, w, course)
    if matrix is None:
        gradient, (cost, smooth, rows), matrix = _derivatives(lagrangian, room, w, weight)
    else:
        gradient, (cost, smooth, rows) = lagrangian.gradient(w, weight)
        matrix = weight * matrix[0], _with_hessian(lagrangian, matrix[1], lambda each: weight * each)
    if form.prox.summands or lifting.cost.size or isinstance(lifting.domain, Simplex):
        w, gradient = lax.cond(
            kind == START, lambda: _completed(lagrangian, w, gradient, rows), lambda: (w, gradient)
        )
    objective, violations = lagrangian.as_written(w[: lifting.x_size], smooth, rows)
    padding = room.size - structure.size
    w, gradient = (jnp.pad(each, (0, padding)) if padding else each for each in (w, gradient))
    return Answer(w, gradient, *matrix, jnp.stack([cost, objective, largest(violations)]))


def _placed(lagrangian: Lagrangian, centre: Array | None, w: Array, course: Course) -> Array:
    """The point at which the functions are evaluated, in place of the trial `w`."""
    form, lifting = lagrangian.form, lagrangian.lifting
    size, kind = lifting.x_size, course.kind
    lower, upper = lagrangian.bounds
    if (is_zero := lagrangian.is_zero(w)) is not None:
        w = where((kind == POLISH) & is_zero, 0, w)
    w = lax.clamp(lower, w, upper)
    if centre is not None:
        w = join([walls.inside(form, centre, w[:size], kind == ESTIMATE), w[size:]], w.dtype)
    if isinstance(lifting.domain, Simplex):
        # Unlike a projection, a common factor keeps the digits of tiny entries.
        mask = np.pad(form.prox.domain_part.mask, (0, w.size - size))
        total = jnp.sum(w * mask)
        w = where(mask, lifting.domain.total * where(total > 0.0, w / total, 1 / int(mask.sum())), w)
    if form.user.tightened is not None:
        # Only with each hidden bound on its kink are the lifted functions the user's.
        is_judged = (kind == START) | (kind == POLISH) | (kind == CHECK)
        w = join(
            [where(is_judged, _tightened(form, w[:size], course.restarts == 0.0), w[:size]), w[size:]],
            w.dtype,
        )
    return w


def _tightened(form: StandardForm, loose: Array, is_first: Array) -> Array:
    """Bounds under a `min` may tie once they are tight, so a trace of slack decides.

    At first it favours a branch that the path did not follow, which may lead further down. After a restart
    it favours the one that the path did follow.
    """
    assert form.user.tightened is not None
    tight, trace = form.user.tightened(loose), tolerances.tie_break(loose)
    slack, size = maximum(loose - tight, 0), largest(tight)
    was_followed = (np.arange(tight.size) >= form.layout.own_size) & (slack <= trace**0.25 * abs(tight))
    kept = minimum(slack, trace * (size + minimum(slack, size)))
    return tight + where(is_first, where(was_followed, trace * abs(tight), 0), kept)


def _completed(lagrangian: Lagrangian, w: Array, gradient: Array, rows: Array) -> tuple[Array, Array]:
    """A start's w and gradient, with the lifting's own entries, in which the Lagrangian is linear."""
    form, lifting = lagrangian.form, lagrangian.lifting
    size = lifting.size
    x, y = lagrangian.split(w)
    by_lifting = jax.grad(lambda w: inner(w[size:], lifting.by_pieces(rows, w[:size])))
    others = gradient - by_lifting(w)
    slopes = others[: x.size]
    step = (
        _PROX_STEP * positive_or(largest(x), 1) / positive_or(maximum(largest(slopes), form.prox.slope(x)), 1)
    )
    multipliers = lifting.multipliers(Duals(y, form.prox.subgradients(x, -step * slopes, step)))
    w = join([lifting.completed(x, rows), where(jnp.isfinite(multipliers), multipliers, 0)], w.dtype)
    lower, upper = lagrangian.bounds
    w = lax.clamp(lower, w, upper)
    return w, where(np.arange(w.size) < size, others, 0) + by_lifting(w)


def _derivatives(lagrangian: Lagrangian, room: Room, w: Array, weight: Any) -> tuple[Array, Any, Matrix]:
    """The gradient, the values that go with it, and the matrix."""
    structure, seeds = lagrangian.structure, lagrangian.structure.seeds
    size = structure.primal_size
    count = size if seeds is None else seeds.products
    colours = np.arange(size, dtype=np.int32)[None] if seeds is None else seeds.colours

    # Unless the matrix has a dense row, every product is with variables alone.
    moving = colours.shape[1]
    gradient, linear, values = jax.linearize(
        lambda own: lagrangian.gradient(join([own, w[moving:]], w.dtype), weight, is_modelled=True),
        w[:moving],
        has_aux=True,
    )
    linear = lax.optimization_barrier(linear)
    table = opaque(colours)

    def product(colour: Array) -> Array:
        return linear(jnp.any(table == colour, axis=0).astype(w.dtype))

    def all_products() -> Array:
        numbers = jnp.arange(count, dtype=np.int32)
        batch = max(1, limits.BATCH_ENTRIES // max(width, structure.size))
        return jax.vmap(product)(numbers) if count <= batch else lax.map(product, numbers, batch_size=batch)

    # XLA would compute the functions again for every colour. The barrier stops some of that, and a branch
    # stops all of it, at the price of a few kernels. The weight is never negative.
    width, blank = lagrangian.form.user.width, partial(jnp.zeros, (count, structure.size), w.dtype)
    if structure.is_quadratic or count * width <= limits.RECOMPUTED_ENTRIES:
        products = all_products() if count else blank()
    else:
        products = lax.cond(weight >= 0.0, all_products, blank)

    if seeds is None:
        hessian = products[:, :size]
        diagonal = jnp.pad(hessian.diagonal(), (0, structure.size - size))
        entries: Any = DenseBlocks(where(jnp.eye(size, dtype=bool), 0, hessian), products[:, size:].T)
    else:
        products = jnp.pad(products.ravel(), (0, 1))
        diagonal, entries = (
            take(
                products, opaque(np.pad(places, (0, length - len(places)), constant_values=products.size - 1))
            )
            for places, length in ((seeds.diagonal, room.size), (seeds.entries, room.entries))
        )
    return gradient, values, (_finite(diagonal), _with_hessian(lagrangian, entries, _finite))


def _finite(hessian: Array) -> Array:
    """Where the Hessian is not finite, as for |x|^1.5 at 0, it counts as zero."""
    return where(jnp.isfinite(hessian), hessian, 0)


def _with_hessian(lagrangian: Lagrangian, entries: Any, changed: Callable[[Array], Array]) -> Any:
    """The entries, with the Hessian's changed and the Jacobian's as they are."""
    if isinstance(entries, DenseBlocks):
        return entries._replace(primal=changed(entries.primal))
    return where(
        opaque(np.arange(entries.size) < lagrangian.structure.hessian_count), changed(entries), entries
    )
