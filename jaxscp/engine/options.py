"""The keywords of `solve`."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ..form import StandardForm
from ..methods import Method
from ..numerics import tolerances
from ..numerics.trees import is_traced
from .loop import Settings


class Options(NamedTuple):
    """`solve`'s keywords, checked, with the numbers among them as data."""

    method: Method | None = None
    # NaN and −1 ask for the defaults. Unlike None they are numbers, so overriding one does not recompile.
    tol: Any = np.nan
    max_steps: Any = np.int32(-1)
    throw: bool = True
    verbose: bool = False
    history: int = 0
    keep_iterates: bool = False
    check_derivative: bool = False
    smoothing: Any = None

    @classmethod
    def checked(cls, **keywords: Any) -> "Options":
        if [name for name in ("time_limit", "callback") if keywords.pop(name, None) is not None]:
            raise TypeError(
                "Only a single call of `solve` or `sparse_recovery` takes `time_limit` and `callback`."
            )
        if unknown := sorted(set(keywords) - set(cls._fields)):
            raise TypeError(f"Unknown keyword {unknown[0]!r}; those of `solve` are {', '.join(cls._fields)}.")
        options = cls(**{name: value for name, value in keywords.items() if value is not None})
        method = options.method
        max_steps = keywords.get("max_steps")
        if method is not None and not isinstance(method, Method):
            raise TypeError(f"method must be None or a method such as `SCPls()`, got {method!r}.")
        for name in ("tol", "smoothing"):
            if (value := keywords.get(name)) is not None and not is_traced(value):
                if np.ndim(value) or not 0 < float(value) < np.inf:
                    raise ValueError(f"{name} must be a positive number, got {value}.")
                options = options._replace(**{name: float(value)})  # type: ignore[arg-type]
        if max_steps is not None and not is_traced(max_steps):
            if np.ndim(max_steps) or not float(max_steps) >= 0:
                raise ValueError(f"max_steps must be a nonnegative integer, got {max_steps}.")
            options = options._replace(max_steps=np.int32(min(float(max_steps), 2**31 - 1)))
        if isinstance(options.history, bool) or not isinstance(options.history, int) or options.history < 0:
            raise ValueError(f"history must be the number of iterates to record, got {options.history!r}.")
        if options.keep_iterates and not options.history:
            raise ValueError("keep_iterates needs a history to keep them in, as in history=100.")
        return options

    def limits(self, eps: float, has_hinges: bool = False) -> tuple[Any, Any]:
        """`tol` and `max_steps`, with their defaults filled in."""
        default_steps = (self.method or Method).default_max_steps
        tol = jnp.where(jnp.isnan(self.tol), tolerances.default_tolerance(eps, has_hinges), self.tol)
        return tol, jnp.where(self.max_steps < 0, default_steps, self.max_steps)

    def settings(self, form: StandardForm) -> Settings:
        layout = form.layout
        tol, steps = self.limits(layout.epsilon, form.hinges is not None)
        limits = jnp.asarray(tol, layout.dtype), jnp.asarray(steps, jnp.int32)
        return Settings(*limits, self.verbose, self.history, self.keep_iterates, True)
