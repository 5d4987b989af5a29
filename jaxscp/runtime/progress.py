"""The counter of `progress=True`."""

from collections.abc import Callable
from typing import Any

import jax

from ..numerics.trees import is_traced


def repeated(step: Callable[[Any], Any], state: Any, progress: bool, unit: str) -> Any:
    """`step`, until the state is `done`. Unless the state is traced, its shapes may change."""
    if is_traced(state):
        return jax.lax.while_loop(lambda state: ~state.done, step, state)
    from tqdm.auto import tqdm

    with tqdm(unit=f" {unit}", disable=not progress) as counter:
        while not is_traced(state) and not state.done:
            state = step(state)
            counter.update()
    return repeated(step, state, progress, unit) if is_traced(state) else state
