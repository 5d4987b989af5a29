"""Where in the user's code an equation of a jaxpr comes from."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
from jax.extend import core

_LIBRARIES = tuple(
    str(Path(file).parent) + os.sep for file in (jax.__file__, eqx.__file__, Path(__file__).parent)
)

# What reading a jaxpr raises when an equation has a parameter that is new, or lacks one that is expected.
UNREADABLE = (TypeError, LookupError, ValueError, AttributeError, NotImplementedError)


def described(*equations: Any, name: str | None = None) -> str:
    """The first one's primitive, and the innermost line of the user's that led to it.

    The others are the calls round it, from the outermost. JAX traces a function such as `jnp.abs` once, so
    only the call knows the line of this use.
    """
    frames = (
        frame
        for equation in (*equations[1:], equations[0])
        for frame in (equation.source_info.traceback.frames if equation.source_info.traceback else ())
    )
    line = next((frame for frame in frames if not frame.file_name.startswith(_LIBRARIES)), None)
    where = f" at {Path(line.file_name).name}:{line.line_num}" if line else ""
    return f"`{name or equations[0].primitive.name}`{where}"


def equations_in(jaxpr: Any) -> Iterator[Any]:
    """The jaxpr's equations, with those of its calls, loops and branches."""
    for equation in jaxpr.eqns:
        yield equation
        for body in core.jaxprs_in_params(equation.params):
            yield from equations_in(body)
