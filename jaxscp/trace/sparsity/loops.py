"""Dependence through a `scan`, without visiting its steps one by one.

All steps are followed at once, each with new variables in place of its carry. Substituting the last
step's result for these, with a reach that doubles each time, then leaves the true variables.
"""

import functools
import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
import scipy.sparse as sp
from jax.extend import core
from jax.interpreters import partial_eval

from .dependence import Patterns, Value

Follow = Callable[[Patterns, Any, list[Value]], list[Value]]


def needed_inputs(jaxpr: Any, wanted: list[bool]) -> tuple[Any, list[bool]]:
    """The part of a jaxpr that computes the `wanted` results, and which constants and inputs it takes."""
    is_closed = not jaxpr.constvars
    whole = jaxpr if is_closed else jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
    return partial_eval.dce_jaxpr(whole, wanted)


def through_scan(follow: Follow, patterns: Patterns, equation: Any, operands: list[Value]) -> list[Value]:
    body, length, reverse = (equation.params[name] for name in ("jaxpr", "length", "reverse"))
    # Only what is stacked over the steps has more axes outside the body than in it.
    carried = sum(a.aval.ndim == b.ndim for a, b in zip(equation.outvars, body.out_avals, strict=True))
    shared = sum(len(a.shape) == b.ndim for a, b in zip(operands, body.in_avals, strict=True)) - carried
    firsts = operands[shared : shared + carried]
    feeds = _feeding(body, shared, carried)
    is_live = [any(a.pattern is not None for a in itertools.compress(operands, row)) for row in feeds]
    is_known = [all(a.constant for a in itertools.compress(operands, row)) for row in feeds]
    history = functools.cache(partial(_known_carries, body, operands, shared, is_known, length, reverse))

    starts = np.cumsum(
        [patterns.width, *(length * a.size * live for a, live in zip(firsts, is_live, strict=True))]
    )
    patterns.afford(starts[-1] - patterns.width)
    inner = Patterns(int(starts[-1]), patterns.budget)
    inputs = [_widened(operand, inner.width) for operand in operands]
    for i, first in enumerate(firsts):
        new = sp.eye_array(length * first.size, inner.width, k=starts[i], dtype=bool) if is_live[i] else None
        constant = partial(lambda i: history()[i], i) if is_known[i] else None
        is_fixed = all(a.is_fixed for a in itertools.compress(operands, feeds[i]))
        inputs[shared + i] = Value(
            (length, *first.shape), new if new is None else new.tocsr(), constant, is_fixed
        )
    like = [jax.ShapeDtypeStruct(a.shape, b.dtype) for a, b in zip(inputs, body.in_avals, strict=True)]
    axes = (None,) * shared + (0,) * (len(inputs) - shared)
    results = follow(
        inner, jax.make_jaxpr(jax.vmap(core.jaxpr_as_fun(body), axes, axis_size=length))(*like), inputs
    )

    meanings = [sp.csr_array((0, inner.width), dtype=bool)]
    for i, first in enumerate(firsts):
        ends = [inner.of(_widened(first, inner.width)), inner.of(results[i])]
        sequence = sp.vstack(ends[::-1] if reverse else ends, format="csr")
        cut = first.size if reverse else results[i].size
        head, tail = sequence[:cut], sequence[cut:]
        meanings += [tail if reverse else head] * is_live[i]
        results[i] = Value(first.shape, (head if reverse else tail) if is_live[i] else None)
    return _substituted(patterns, results, sp.vstack(meanings, format="csr"))


def _widened(value: Value, width: int) -> Value:
    if value.pattern is None:
        return value
    arrays = value.pattern.data, value.pattern.indices, value.pattern.indptr
    return Value(value.shape, sp.csr_array(arrays, (value.size, width)))


def _substituted(patterns: Patterns, results: list[Value], meanings: Any) -> list[Value]:
    """`results` in the true variables, given each new variable in terms of those and of earlier new ones."""
    width = patterns.width
    live = [each for each in results if each.pattern is not None]
    reached = [each.pattern[:, width:] for each in live]
    back = meanings[:, width:]
    while back.nnz:
        reached = [each + patterns.product(each, back) for each in reached]
        back = patterns.product(back, back)
    true = (
        a.pattern[:, :width] + patterns.product(b, meanings[:, :width])
        for a, b in zip(live, reached, strict=True)
    )
    return [each if each.pattern is None else Value(each.shape, next(true)) for each in results]


def _feeding(body: Any, shared: int, carried: int) -> np.ndarray:
    """For each carry, the operands that can reach it in any number of steps."""
    count = len(body.in_avals)
    feeds = np.eye(carried, count, shared, dtype=bool)
    for i in range(carried):
        feeds[i] |= needed_inputs(body.jaxpr, [j == i for j in range(len(body.out_avals))])[1][-count:]
    for _ in range(carried.bit_length()):
        feeds |= feeds[:, shared : shared + carried] @ feeds
    return feeds


def _known_carries(
    body: Any, operands: list[Value], shared: int, is_known: list[bool], length: int, reverse: bool
) -> dict[int, np.ndarray]:
    """The value at each step of the carries, such as a counter, that only constants feed."""
    known = np.flatnonzero(is_known).tolist()
    count = len(body.consts)
    jaxpr, used = needed_inputs(body.jaxpr, [j in known for j in range(len(body.out_avals))])
    wanted = {j for j, is_used in enumerate(used[count:]) if is_used} | {shared + i for i in known}
    arrays = {j: np.asarray(operands[j].values, body.in_avals[j].dtype) for j in wanted}

    def step(carry: dict[int, Any], stacked: dict[int, Any]) -> Any:
        inputs = [*body.consts, *map((arrays | carry | stacked).get, range(len(operands)))]
        following = jax.core.eval_jaxpr(jaxpr, [], *itertools.compress(inputs, used))
        return dict(zip(carry, following, strict=True)), carry

    stacked = {j: array for j, array in arrays.items() if j >= shared + len(is_known)}
    with jax.core.eval_context():
        history = jax.lax.scan(
            step, {shared + i: arrays[shared + i] for i in known}, stacked, length, reverse
        )[1]
    return {i: np.asarray(history[shared + i]) for i in known}
