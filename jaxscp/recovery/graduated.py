"""A start for the Lorentzian loss."""

from typing import Any

import jax
from jax import Array

from ..form.recovery import SparseRecovery
from ..numerics.trees import replace
from ..solution import WarmStart
from .base import Start


def graduated_start(data: SparseRecovery, x: Array, warm: WarmStart | None, tol: Any, limit: Any) -> Start:
    """Solves with a Lorentzian that narrows, by halves, to twice its true width."""

    def narrow(carry: tuple[Array, Start]) -> tuple[Array, Start]:
        width, start = carry
        return width / 2, start.improved(replace(data, gamma=width), 0.1, 30, limit)

    widest = data.first_width
    return jax.lax.while_loop(lambda carry: carry[0] > data.gamma, narrow, (widest, Start.at(x, warm)))[1]
