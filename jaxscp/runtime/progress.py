"""What a long solve shows: the iteration table of `verbose=True`, and the counter of `progress=True`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jax import Array

from ..numerics.trees import is_traced

_HEADER = f"{'method':<8} {'step':>7} {'objective':>16} {'violation':>10} {'residual':>10}"


def _print_row(name: str, shown: Any, step: Any, objective: Any, violation: Any, error: Any) -> None:
    if not shown:
        return
    if step == 0:
        print(_HEADER)
    print(
        f"{name:<8} {int(step):>7} {float(objective):>16.8e} {float(violation):>10.2e} {float(error):>10.2e}"
    )


def report(
    name: str, step: Array, objective: Array, violation: Array, error: Array, shown: Any = True
) -> None:
    """Print a row. `shown` is tested again on the host because `vmap` runs both sides of a `cond`."""
    values = shown, step, objective, violation, error
    jax.lax.cond(shown, lambda: jax.debug.callback(partial(_print_row, name), *values), lambda: None)


def is_due(step: Array) -> Array:
    """Rows thin out as the steps add up, so that a long solve prints a short table."""
    return (
        (step <= 20)
        | ((step <= 200) & (step % 10 == 0))
        | ((step <= 2000) & (step % 100 == 0))
        | (step % 1000 == 0)
    )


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
