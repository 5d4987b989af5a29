"""A faster linear solve for a sparse recovery, on the columns that its solution uses."""

import jax
import jax.numpy as jnp
from jax import Array

from ..form import StandardForm
from ..form.layout import Layout
from ..linear.base import Solved
from ..numerics.branches import any_member
from ..numerics.trees import replace
from ..recovery.working_set import working_set_sizes
from ..trace import lower
from ..trace.linear_model import is_large
from .system import Anchor, Response, System


def on_support(form: StandardForm, x: Array, y: Array, anchor: Anchor, whole: Response) -> Response:
    """Entries at zero stay there under a small change, so the other columns alone decide the response."""
    data = form.user.recovery
    assert data is not None
    signal = form.layout.unflatten(x)
    # A solution that recovers anything has fewer nonzeros than half the rows.
    size = working_set_sizes(data.A)[0] if is_large(data.A) else (min(data.b.size, signal.size) + 1) // 2

    def reduced(rhs: Array) -> Solved:
        columns = jnp.sort(jax.lax.top_k((signal != 0).astype(jnp.float32), size)[1])
        entries = jnp.concatenate([columns + start for start in range(0, x.size, signal.size)])
        small = lower(replace(data, A=data.A.columns(columns)).problem, Layout(signal[columns]), None)
        unknowns = jnp.append(entries, x.size)
        system = System(small, x[entries], y, anchor._replace(kink_side=anchor.kink_side[entries]))
        solved = system.respond(rhs[unknowns])
        return solved._replace(x=jnp.zeros_like(rhs).at[unknowns].set(solved.x))

    def respond(rhs: Array) -> Solved:
        overflows = any_member(jnp.any(rhs != 0) & (jnp.count_nonzero(signal) > size))
        return jax.lax.cond(overflows, whole, reduced, rhs)

    return respond
