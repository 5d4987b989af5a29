"""A function of arrays as one compiled program, which is shared by all that have its structure."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
from jax.interpreters import partial_eval

from .cache import PROGRAMS, equation_count
from .devices import core_count, default_device
from .fingerprint import structure_of
from .jaxprs import traced_apart
from .waiting import waiting_for

COMPILER = ThreadPoolExecutor(core_count(), "jaxscp-compiler")


def like(tree: Any) -> Any:
    def typed(array: Any) -> jax.ShapeDtypeStruct:
        found = array if isinstance(array, jax.ShapeDtypeStruct) else jax.typeof(array)
        return jax.ShapeDtypeStruct(found.shape, found.dtype, weak_type=found.weak_type)

    return jax.tree.map(typed, tree)


class Executable:
    """`function` for `arguments` of these types. What it closes over is data. `name` is for a user.

    The result takes over the memory of the argument at `donated`, which cannot be read afterwards.
    """

    def __init__(self, name: str, function: Callable[..., Any], *arguments: Any, donated: int | None = None):
        self._name = name
        with waiting_for(f"tracing {name}"):
            jaxpr, constants, self.returns = traced_apart(function, *like(arguments))
            names = jaxpr.debug_info._replace(arg_names=None, result_paths=None)
            opened = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars], debug_info=names)
            self._jaxpr, used = partial_eval.dce_jaxpr(opened, [True] * len(opened.outvars))
            self._constants = jax.device_put(
                [each for each, is_used in zip(constants, used, strict=False) if is_used]
            )
            self._inputs = [index for index, is_used in enumerate(used[len(constants) :]) if is_used]
            self._structure = jax.tree.structure(self.returns)
            owners = [index for index, each in enumerate(arguments) for _ in jax.tree.leaves(each)]
            places = enumerate(self._inputs, len(self._constants))
            self._donated = tuple(place for place, index in places if owners[index] == donated)
            self._key = structure_of(self._jaxpr, 0), self._donated

    def _submitted(self) -> tuple[Future[Any], int]:
        jaxpr: Any = self._jaxpr
        with waiting_for(f"compiling {self._name}"):
            types = [jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype) for var in jaxpr.invars]
            program = jax.jit(partial(jax.core.eval_jaxpr, jaxpr, []), donate_argnums=self._donated)
            return COMPILER.submit(program.lower(*types).compile), equation_count(jaxpr)

    def started(self) -> Future[Any]:
        """XLA compiles it in another thread, and so the caller can trace the next program meanwhile."""
        return PROGRAMS.get((self._key, default_device()), self._submitted)

    def loaded(self) -> Callable[[list[Any]], list[Any]]:
        """It maps the leaves of the arguments to those of the result. Only the cache keeps its program."""
        with waiting_for(f"compiling {self._name}"):
            program = self.started().result()
        constants, inputs = self._constants, self._inputs
        return lambda leaves: program(*constants, *[leaves[index] for index in inputs])

    def __call__(self, *arguments: Any) -> Any:
        return jax.tree.unflatten(self._structure, self.loaded()(jax.tree.leaves(arguments)))
