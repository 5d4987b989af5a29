"""A form's lifted problem as one function of w, in the user's units."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..domains import Simplex
from ..form import StandardForm
from ..kkt.lifting import EQUAL, KINK, Duals, Lifting
from ..linear.sparse.ordering import ranks_within
from ..numerics.arrays import inner
from ..numerics.flat import join
from ..numerics.indexing import take
from .structure import Structure


class Lagrangian:
    """Subtracted kinks are differentiated from `kink_side`."""

    def __init__(self, form: StandardForm, structure: Structure, kink_side: Array | None = None):
        self.form = form
        self.structure = structure
        self.lifting = Lifting(form, structure.groups)
        self.kink_side = jnp.zeros(form.layout.size, form.layout.dtype) if kink_side is None else kink_side
        self.boxes = jnp.concatenate([self.lifting.bounds, self.lifting.ranges], axis=1)
        self.bounds = jnp.unstack(self.boxes)

    @property
    def is_exempt(self) -> np.ndarray:
        """As in `Programme`. A simplex's sum is the last equality."""
        is_last = np.arange(self.lifting.row_count) == self.lifting.counts[EQUAL] - 1
        return np.r_[self.structure.is_pinned, is_last & isinstance(self.lifting.domain, Simplex)]

    def start(self, x: Array, y: Array | None) -> Array:
        """w, from a start and any multipliers of F. The oracle fills in the rest."""
        lifting = self.lifting
        rest: Any = np.zeros(lifting.row_count)
        if y is not None:
            rest = lifting.multipliers(Duals(y, [jnp.zeros_like(x)] * (len(self.form.prox.summands) + 1)))
        x = self.form.prox.project(x) if isinstance(lifting.domain, Simplex) else x
        return join([x, jnp.zeros(lifting.cost.size, x.dtype), rest], x.dtype)

    def split(self, w: Array) -> tuple[Array, Array]:
        """x, and the multipliers of F."""
        lifting = self.lifting
        like = jnp.zeros(self.form.row_count, w.dtype)
        rows = partial(lifting.by_pieces, v=jnp.zeros(lifting.size, w.dtype))
        return w[: lifting.x_size], jax.vjp(rows, like)[1](w[lifting.size :])[0] if like.size else like

    def kinked(self, x: Array) -> Array:
        """The part of the cost that is left out of the matrix, if any is."""
        whole, others = (
            each.functions(x, self.kink_side)[0] for each in (self.form, self.form.without_kinks())
        )
        return whole(x) - others(x)

    def _functions(self, v: Array, is_modelled: bool) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        """The cost and R, and then f and F."""
        lifting = self.lifting
        x = v[: lifting.x_size]
        fixed = lax.stop_gradient(x)
        f, rows_at = self.form.functions(fixed, self.kink_side)
        if is_modelled and self.structure.omits_kinks:
            value, slope = jax.value_and_grad(self.kinked)(fixed)
            smooth = (
                self.form.without_kinks().functions(fixed, self.kink_side)[0](x)
                + value
                + inner(slope, x - fixed)
            )
        else:
            smooth = f(x)
        rows = rows_at(x)
        cost = smooth + inner(lifting.cost, v[x.size :]) if lifting.cost.size else smooth
        return (cost, lifting.by_pieces(rows, v)), (smooth, rows)

    def value(self, w: Array) -> Array:
        (cost, lifted), _ = self._functions(w[: self.lifting.size], False)
        return cost + inner(w[self.lifting.size :], lifted)

    def gradient(
        self, w: Array, weight: Any = 1.0, is_modelled: bool = False
    ) -> tuple[Array, tuple[Array, ...]]:
        """The gradient in w, then the cost, f and F. If it `is_modelled`, its derivative is the matrix."""
        size = self.lifting.size
        functions: Any = partial(self._functions, is_modelled=is_modelled)
        (cost, lifted), pullback, values = jax.vjp(functions, w[:size], has_aux=True)
        slopes = pullback((jnp.asarray(weight, w.dtype), w[size:]))[0]
        return join([slopes, lifted], w.dtype), (cost, *values)

    def as_written(self, x: Array, smooth: Array, rows: Array) -> tuple[Array, Array]:
        """The user's own objective and violations, from f and F at x."""
        form = self.form
        if form.user.as_written is not None:
            return form.user.as_written(x)
        if form.has_kinks:
            smooth += (1 - form.user.kink_weight) * form.user.kinked(x, 0 * x)
        return smooth + form.prox.value(x) + form.block_value(rows), form.violation(rows)

    def is_zero(self, w: Array) -> Array | None:
        """The variables that a kink of their own holds at zero, since its multiplier is inside its box."""
        lifting = self.lifting
        sources = lifting.sources - self.form.row_count
        links = np.flatnonzero((lifting.rows >= lifting.span(KINK).start) & (sources >= 0))
        # A variable may have several such kinks.
        ranks = ranks_within(sources[links])
        is_zero = None
        for own in (links[ranks == rank] for rank in np.unique(ranks)):
            y = take(w, lifting.size + lifting.rows[own])
            is_inside = (
                (y > lifting.ranges[0, lifting.rows[own]])
                & (y < 1.0)
                & (take(lifting.coefficients, own) > 0.0)
            )
            places = np.full(w.size, len(own), np.int32)
            places[sources[own]] = np.arange(len(own))
            found = take(jnp.pad(is_inside, (0, 1)), places)
            is_zero = found if is_zero is None else is_zero | found
        return is_zero
