"""A user's function as it is now. Every call traces it, so no change to what it reads can be missed."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax

from ..numerics.trees import Keyed, is_traced
from .arguments import combine, separate
from .devices import explicit_mesh
from .fingerprint import Contents, Key, structure_of
from .jaxprs import traced_apart


class Trace(Keyed):
    """A jaxpr with the arrays that are built into it. It equals any other that computes the same."""

    def __init__(self, jaxpr: Any, constants: list[Any], returns: Any):
        self._jaxpr = jaxpr
        self._structure = jax.tree.structure(returns)
        self._constants = [None if each is None else Contents(each) for each in constants]
        self._key = Key((structure_of(jaxpr), self._structure, *self._constants))

    def kept(self) -> list[Any]:
        return [None if each is None else each.kept() for each in self._constants]

    def __call__(self, moving: list[Any], *inputs: Any) -> Any:
        constants = eqx.combine(moving, self.kept())
        return jax.tree.unflatten(self._structure, jax.core.eval_jaxpr(self._jaxpr, constants, *inputs))


class Snapshot(eqx.Module):
    """It stands in for a function, and takes the data among that one's arguments."""

    own: list[Any]  # the data of a function that is a pytree
    moving: list[Any]  # what it closed over that is data: tracers, and JAX's scalars
    trace: Trace = eqx.field(static=True)

    def __init__(self, function: Callable[..., Any], *arguments: Any, call: Any = None):
        """A `ShapeDtypeStruct` may stand for an array. `call(function, *arguments)` makes the call."""
        data, rest = separate((function, arguments))
        call = call or (lambda function, *arguments: function(*arguments))

        def called(data: list[Any]) -> Any:
            function, arguments = combine(data, rest)
            return call(function, *arguments)

        with _off_explicit_mesh(data) as like:
            jaxpr, constants, returns = traced_apart(called, like)
        is_data = [is_traced(each) or (isinstance(each, jax.Array) and not each.ndim) for each in constants]
        self.own = data_of(function)
        self.moving, fixed = eqx.partition(constants, is_data)
        self.trace = Trace(jaxpr, fixed, returns)

    def __call__(self, *arguments: Any) -> Any:
        return self.trace(self.moving, *self.own, *data_of(arguments))


@contextlib.contextmanager
def _off_explicit_mesh(data: list[Any]) -> Iterator[list[Any]]:
    """The types to trace for. A solve shards automatically, so its functions must name no explicit axis."""
    if explicit_mesh(data) is None:
        yield data
        return
    with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
        yield jax.tree.map(
            lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type),
            jax.tree.map(jax.typeof, data),
        )


def data_of(tree: Any) -> list[Any]:
    return [each for each in separate(tree)[0] if each is not None]


class Version(Keyed):
    """What a `probe` of the user's code computes now. As an argument, it makes a program depend on that."""

    def __init__(self, probe: Callable[..., Any], *arguments: Any):
        snapshot = Snapshot(probe, *arguments)
        snapshot.trace.kept()
        # The program that reads this code has those built in.
        moving = [
            id(each) if is_traced(each) else Contents(each) for each in snapshot.moving if each is not None
        ]
        self._key = snapshot.trace, *moving
        self._held = snapshot.moving
