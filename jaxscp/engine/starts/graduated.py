"""A start for the Lorentzian loss."""

from typing import Any

import jax
from jax import Array

from ...form.recovery import SparseRecovery
from ...numerics.arrays import largest
from ...numerics.trees import replace
from ...solution import WarmStart
from .base import Start


def graduated_start(data: SparseRecovery, x: Array, warm: WarmStart | None, tol: Any, limit: Any) -> Start:
    """Solves with a Lorentzian that narrows, by halves, to twice its true width.

    From afar a narrow Lorentzian takes most residuals for outliers, and a solve crawls or ends in
    a poor local minimum. A wider one with the same delta relaxes the constraint and has neither fault.
    """

    def too_narrow(width: Array) -> Array:
        violated = replace(data, gamma=width).loss_at(0 * data.b) > 1.5 * data.delta
        return violated & (width > 0) & (width < largest(data.b))

    def narrow(carry: tuple[Array, Start]) -> tuple[Array, Start]:
        width, start = carry
        return width / 2, start.improved(replace(data, gamma=width), 0.1, 30, limit)

    widest = jax.lax.while_loop(too_narrow, lambda width: 2 * width, data.gamma)
    return jax.lax.while_loop(lambda carry: carry[0] > data.gamma, narrow, (widest, Start.at(x, warm)))[1]
