"""A start, with the steps that it took."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..engine.loop import Settings, begin, conclude, warm_start
from ..engine.passes import advance
from ..form.layout import Layout
from ..form.recovery import SparseRecovery
from ..methods import Elastic
from ..numerics.flat import real_size
from ..solution import WarmStart
from ..trace import lower


class Start(NamedTuple):
    x: Array
    warm: WarmStart
    steps: Array
    accepted_steps: Array

    @classmethod
    def at(cls, x: Array, warm: WarmStart | None, row_count: int = 1) -> "Start":
        blank = WarmStart.blank(real_size(x), row_count, x.real.dtype)
        usable = warm is not None and jax.tree.map(jnp.shape, warm) == jax.tree.map(jnp.shape, blank)
        known = jax.tree.map(lambda a, b: a.astype(b.dtype), warm, blank) if usable else blank
        return cls(x, known, jnp.int32(0), jnp.int32(0))

    def improved(self, data: SparseRecovery, tol: Any, max_steps: Any, limit: Any) -> "Start":
        """This start after a rough solve of an easier problem."""
        form = lower(data.problem, Layout(self.x), None)
        steps = jnp.minimum(max_steps, limit - self.steps).astype(jnp.int32)
        settings = Settings(jnp.asarray(tol, form.layout.dtype), steps)
        run = advance(
            form, Elastic(), begin(form, form.layout.flatten(self.x), self.warm, settings), settings
        )
        end, status = conclude(form, run)
        counts = self.steps + run.steps, self.accepted_steps + run.accepted_steps
        return Start(form.layout.unflatten(end.x), warm_start(run, end, status), *counts)
