"""The iteration table of `verbose=True`, with the columns of IPOPT's."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..methods.interior import Log
from ..numerics.packing import as_vector
from ..runtime.driver import in_python, is_driven
from ..runtime.waiting import erase_notice
from ..runtime.watch import current_watch
from .loop import Run, Settings

_COLUMNS = "iter    objective    inf_pr   inf_du lg(mu)  ||d||  lg(rg) alpha_du alpha_pr  ls"


class Row(NamedTuple):
    goes_on: Any
    is_shown: Any
    steps: Any
    accepted_steps: Any
    objective: Any
    violation: Any
    stationarity: Any
    residual: Any

    @classmethod
    def vector(cls, run: Run, goes_on: Any, is_shown: Any, log: Array | None = None) -> Array:
        """A row as one array, followed by the interior method's `log`."""
        seen = run.assessment
        measures = run.point.objective, seen.violation, seen.stationarity, seen.error
        row = as_vector([goes_on, is_shown, run.steps, run.accepted_steps, *measures], run.point.x.dtype)
        return row if log is None else jnp.concatenate([row, log])

    @classmethod
    def read(cls, vector: Any) -> tuple["Row", Log | None]:
        numbers = np.asarray(vector).tolist()
        count = len(cls._fields)
        return cls(*numbers[:count]), Log(*numbers[count:]) if numbers[count:] else None


def is_due(step: Array) -> Array:
    """A method that takes many cheap steps prints fewer rows as they add up."""
    return step % jnp.select([step <= 20, step <= 200, step <= 2000], [1, 10, 100], 1000) == 0


def print_row(name: str, vector: Any) -> None:
    row, log = Row.read(vector)
    if not row.is_shown:
        return
    erase_notice()
    measures = f"{row.objective:14.7e} {row.violation:8.2e} {row.stationarity:8.2e}"
    if log is None or not name:
        blanks = "".join("-".rjust(width) for width in (6, 9, 6, 9, 9, 5))
        print(f"{int(row.steps):4d} {measures}{blanks}  {name}".rstrip())
        return
    mu, regularisation = (
        f"{np.log10(a):5.1f}" if a > 0 else f"{'-':>5}" for a in (log.mu, log.regularisation)
    )
    lengths = f"{log.alpha_z:8.2e} {log.alpha:8.2e}{chr(int(log.step_kind))}"
    print(
        f"{int(row.accepted_steps):4d}{'r' if log.is_restoring else ' '}{measures} {mu} {log.step_norm:8.2e} "
        f"{regularisation} {lengths} {int(log.trials):3d}"
    )


def show(settings: Settings, printing: Callable[..., Any], *values: Array) -> None:
    """A driven program also prints if its `Watch` asks for that."""

    is_verbose = settings.verbose

    def if_asked(*given: Any) -> tuple[()]:
        if is_verbose or current_watch().verbose:
            erase_notice()
            printing(*given)
        return ()

    if is_driven():
        in_python(if_asked, values, ())
    elif is_verbose:
        jax.debug.callback(printing, *values)


def print_head(head: str) -> None:
    erase_notice()
    print(f"{head}\n{_COLUMNS}")


def show_head(settings: Settings, head: str) -> None:
    show(settings, partial(print_head, head))
