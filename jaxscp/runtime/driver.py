"""Running a traced program from Python, a piece at a time.

The library is written once, with `lax.while_loop`. Outside `jit` it is traced with pauses in it. Each loop or
branch that holds a pause then runs in Python, and the code between two pauses is compiled when it is first
reached. So Ctrl-C, a time limit and a callback need no host callback, and a rare stage costs no compiling.
"""

import contextlib
import contextvars
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from ..numerics import limits
from ..numerics.branches import only_if
from ..numerics.trees import is_traced, stop_gradient
from .cache import equation_count
from .pieces import Piece
from .settings import set_to
from .sources import equations_in

T = TypeVar("T")

_IS_DRIVEN = contextvars.ContextVar("is_driven", default=False)
_IS_RARE = contextvars.ContextVar("is_rare", default=False)
_pause = core.Primitive("pause")
_pause.multiple_results = True
_pause.def_abstract_eval(lambda *inputs, function, types: types)


def is_driven() -> bool:
    """Whether the program that is being traced will be run by `Program`."""
    return _IS_DRIVEN.get()


def tracing(driven: bool) -> contextlib.AbstractContextManager[None]:
    return set_to(_IS_DRIVEN, driven)


def is_rare() -> bool:
    """Whether few solves reach the code that is being traced."""
    return _IS_RARE.get()


def rare(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, whose stages are compiled only once they are reached."""

    return set_to(_IS_RARE, True)(function)


def in_python(function: Callable[..., Sequence[Any]], inputs: Sequence[Any], like: Sequence[Any]) -> Any:
    """`function(*inputs)`, called between two compiled pieces. Its results are typed as `like`."""
    return _pause.bind(*inputs, function=function, types=tuple(map(jax.typeof, like)))


def rarely(condition: Any, general: Callable[[], T], usual: Callable[[], T]) -> T:
    """`general()`, which gives the same as `usual()` unless `condition` holds.

    Each must be a stage of its own. A driven program compiles the general one only once it is needed, and any
    other program has only that one.
    """
    return jax.lax.cond(condition, rare(general), usual) if is_driven() else general()


def seldom(condition: Any, update: Callable[[T], T], value: T) -> T:
    """`only_if`, for an `update` that is a stage. A driven program compiles it only once it is needed."""
    if not is_driven():
        return only_if(condition, update, value)
    # Unlike a `cond`, a loop reads its flag as it is, with no compiled piece before it.
    return jax.lax.while_loop(
        lambda each: each[0], lambda each: (np.False_, rare(update)(each[1])), (condition, value)
    )[1]


def frozen(tree: T) -> T:
    """`stop_gradient(tree)`. Under `grad`, the pieces that read it then get plain arrays, and run as ever."""
    if not is_driven():
        return stop_gradient(tree)
    # Integers stay the same objects, by which a pattern knows the arguments that they are.
    arrays, rest = eqx.partition(tree, lambda leaf: is_traced(leaf) and eqx.is_inexact_array(leaf))
    leaves, structure = jax.tree.flatten(arrays)
    leaves = in_python(lambda *given: stop_gradient(given), leaves, leaves)
    return eqx.combine(jax.tree.unflatten(structure, leaves), rest)


class Program:
    """A closed jaxpr as a list of steps: compiled pieces, and the pauses, loops and branches between them.

    `known` has the values of any inputs that are constants.
    """

    def __init__(self, closed: Any, name: str, known: Sequence[Any] = ()):
        jaxpr = closed.jaxpr
        self._name = name
        stages = (eqn.params["function"] for eqn in equations_in(jaxpr) if eqn.primitive is _pause)
        self.equations: int = equation_count(jaxpr) + sum(
            a.equations for a in set(stages) if isinstance(a, Program)
        )
        given = [*zip(jaxpr.constvars, closed.consts, strict=True), *zip(jaxpr.invars, known, strict=False)]
        self._constants = {var: value for var, value in given if value is not None}
        self._slots: dict[Any, int] = {var: slot for slot, var in enumerate(jaxpr.invars)}
        self._blank: list[Any] = [None] * len(jaxpr.invars)
        groups = _grouped(jaxpr)
        self._stages = []
        for index, group in enumerate(groups):
            if _is_paused(group[0]):
                stage = self._in_python(group[0])
                inputs, outputs = group[0].invars, group[0].outvars
            else:
                later = [atom for each in groups[index + 1 :] for eqn in each for atom in eqn.invars]
                stage, inputs, outputs = self._compiled(jaxpr, group, _variables([*later, *jaxpr.outvars]))
            self._stages.append((stage, [*map(self._slot, inputs)], [*map(self._slot, outputs)]))
        self._results = [*map(self._slot, jaxpr.outvars)]
        self._is_prepared = False

    def prepare(self) -> None:
        """Start compiling every piece that is sure to run, which those of a loop or a branch are not."""
        for stage, _, _ in self._stages:
            if isinstance(stage, Piece | Program):
                stage.prepare()
        self._is_prepared = True

    def __call__(self, *inputs: Any) -> list[Any]:
        if not self._is_prepared:
            self.prepare()
        values = [*inputs, *self._blank[len(inputs) :]]
        for stage, sources, targets in self._stages:
            for target, value in zip(targets, stage(*[values[slot] for slot in sources]), strict=True):
                values[target] = value
        return [values[slot] for slot in self._results]

    def _constant(self, atom: Any) -> Any:
        return atom.val if isinstance(atom, core.Literal) else self._constants.get(atom)

    def _slot(self, atom: Any) -> int:
        key = id(atom) if isinstance(atom, core.Literal) else atom
        if key not in self._slots:
            value = self._constant(atom)
            self._slots[key] = len(self._blank)
            with jax.ensure_compile_time_eval():
                self._blank.append(None if value is None else jnp.asarray(value, atom.aval.dtype))
        return self._slots[key]

    def _compiled(self, jaxpr: Any, eqns: list[Any], wanted: dict[Any, None]) -> tuple[Piece, Any, Any]:
        made = _variables([var for eqn in eqns for var in eqn.outvars])
        read = [var for var in _variables([atom for eqn in eqns for atom in eqn.invars]) if var not in made]
        built_in = _variables([var for var in read if var in self._constants and _is_built_in(var.aval)])
        inputs, outputs = [var for var in read if var not in built_in], [var for var in made if var in wanted]
        piece = jaxpr.replace(constvars=[*built_in], invars=inputs, outvars=outputs, eqns=eqns)
        piece = piece.replace(debug_info=piece.debug_info._replace(arg_names=None, result_paths=None))
        function = partial(jax.core.eval_jaxpr, piece, [*map(self._constant, built_in)])
        types = [jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype) for var in inputs]
        return Piece(function, types, self._name), inputs, outputs

    def _in_python(self, eqn: Any) -> Callable[..., Sequence[Any]]:
        params = eqn.params
        known = [*map(self._constant, eqn.invars)]
        if eqn.primitive is _pause:
            return params["function"]
        if eqn.primitive.name == "cond":
            branches = [Program(branch, self._name, known[1:]) for branch in params["branches"]]
            return lambda index, *operands: branches[int(index)](*operands)
        first = params["cond_nconsts"]
        second = params["cond_nconsts"] + params["body_nconsts"]
        test = Program(params["cond_jaxpr"], self._name, known[:first])
        body = Program(params["body_jaxpr"], self._name, known[first:second])

        def loop(*operands: Any) -> Sequence[Any]:
            carry = operands[second:]
            while test(*operands[:first], *carry)[0]:
                carry = tuple(body(*operands[first:second], *carry))
            return carry

        return loop


def _is_built_in(constant: Any) -> bool:
    """Each input costs microseconds at every call. But large data would be copied into every piece."""
    return constant.size <= limits.BUILT_IN_CONSTANT or not jnp.issubdtype(constant.dtype, jnp.inexact)


def on_device(arrays: list[Any]) -> list[Any]:
    """Large NumPy arrays are moved once and in one call, and not for each piece that reads them."""
    large = [a if isinstance(a, np.ndarray) and a.size > limits.SMALL_ARRAY else None for a in arrays]
    moved = jax.device_put(large) if any(a is not None for a in large) else large
    return [old if new is None else new for old, new in zip(arrays, moved, strict=True)]


def _variables(atoms: Sequence[Any]) -> dict[Any, None]:
    """In order, and each once."""
    return dict.fromkeys(atom for atom in atoms if not isinstance(atom, core.Literal))


def _is_paused(eqn: Any) -> bool:
    bodies = core.jaxprs_in_params(eqn.params) if eqn.primitive.name in ("while", "cond") else ()
    return eqn.primitive is _pause or any(_is_paused(each) for body in bodies for each in body.eqns)


def _grouped(jaxpr: Any) -> list[list[Any]]:
    """Each equation that pauses stands alone. Any other waits for the first group that needs its result."""
    groups: list[list[Any]] = []
    waiting: list[Any] = []

    def close(atoms: Sequence[Any]) -> None:
        wanted = _variables(atoms)
        needed = []
        rest = []
        for eqn in reversed(waiting):
            if eqn.effects or any(var in wanted for var in eqn.outvars):
                needed.append(eqn)
                wanted |= _variables(eqn.invars)
            else:
                rest.append(eqn)
        groups.append(needed[::-1])
        waiting[:] = rest[::-1]

    for eqn in jaxpr.eqns:
        if _is_paused(eqn):
            close(eqn.invars)
            groups.append([eqn])
        else:
            waiting.append(eqn)
    close(jaxpr.outvars)
    return [group for group in groups if group]
