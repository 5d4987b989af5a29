"""A JAX function as a CasADi expression, so that IPOPT gets the same problem, with sparse derivatives."""

import operator
from functools import reduce
from typing import Any, NamedTuple

import casadi as ca
import jax
import numpy as np
import scipy.sparse as sp
from jax.extend.core import Literal

_ENTRYWISE = {
    "add": operator.add,
    "add_any": operator.add,
    "min": ca.fmin,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "pow": operator.pow,
    "square": lambda x: x**2,
    "abs": ca.fabs,
    "max": ca.fmax,
    **{
        name: getattr(ca, name)
        for name in ("sin", "cos", "tan", "asin", "atan", "tanh", "erf", "exp", "log", "sqrt")
    },
}
_MOVES = "slice squeeze reshape broadcast_in_dim transpose rev concatenate pad gather scatter select_n"


class Symbols(NamedTuple):
    entries: Any  # a column, in row-major order
    shape: tuple


def expressions(function, x):
    """Each output of `function` at the column of symbols `x`."""
    traced = jax.make_jaxpr(function)(np.zeros(x.numel()))
    return [_column(out) for out in _evaluated(traced, [Symbols(x, (x.numel(),))])]


def _column(value):
    return value.entries if isinstance(value, Symbols) else ca.SX(ca.DM(np.ravel(value).astype(float)))


def _places(value):
    shape = value.shape if isinstance(value, Symbols) else np.shape(value)
    return np.arange(np.prod(shape, dtype=int)).reshape(shape)


def _picked(column, places):
    return column[np.ravel(places).astype(int).tolist(), 0]


def _summed(column, targets, count):
    """A negative target drops its entry."""
    kept = np.flatnonzero(np.ravel(targets) >= 0)
    sums = sp.csc_matrix((np.ones(kept.size), (np.ravel(targets)[kept], kept)), (count, column.numel()))
    return ca.densify(ca.DM(sums) @ column)


def _evaluated(traced, inputs):
    jaxpr = traced.jaxpr
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*traced.consts, *inputs], strict=True))

    def read(variable):
        return variable.val if isinstance(variable, Literal) else known[variable]

    for equation in jaxpr.eqns:
        operands = [read(variable) for variable in equation.invars]
        if not any(isinstance(operand, Symbols) for operand in operands):
            results = equation.primitive.bind(*operands, **equation.params)
            results = results if equation.primitive.multiple_results else [results]
        elif equation.primitive.name == "jit":
            results = _evaluated(equation.params["jaxpr"], operands)
        else:
            shape = equation.outvars[0].aval.shape
            results = [Symbols(_applied(equation, operands, shape), shape)]
        known.update(zip(equation.outvars, results, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def _applied(equation, operands, shape):
    name, params, count = equation.primitive.name, equation.params, np.prod(shape, dtype=int)
    is_data = [np.issubdtype(variable.aval.dtype, np.floating) for variable in equation.invars]
    data = [operand for operand, flag in zip(operands, is_data, strict=True) if flag]

    def bound(*arrays):
        rest = iter(arrays)
        return equation.primitive.bind(
            *(next(rest) if flag else operand for operand, flag in zip(operands, is_data, strict=True)),
            **params,
        )

    if name in _ENTRYWISE:
        return _ENTRYWISE[name](*(_picked(_column(a), np.broadcast_to(_places(a), shape)) for a in operands))
    if name == "integer_pow":
        return data[0].entries ** params["y"]
    if name in ("copy", "convert_element_type"):
        return data[0].entries
    places = [_places(operand).astype(float) for operand in data]
    if name in _MOVES.split():
        # The operation itself, applied to the entries' numbers, tells where each goes.
        firsts = np.cumsum([0] + [each.size for each in places])
        moved = bound(*(each + first for each, first in zip(places, firsts, strict=False)))
        return _picked(ca.vertcat(*map(_column, data)), moved)
    if name in ("reduce_sum", "scatter-add"):
        # Here its transpose does.
        targets = jax.vjp(bound, *places)[1](np.arange(1.0, count + 1).reshape(shape))
        parts = zip(data, targets, strict=True)
        return sum(_summed(_column(a), np.asarray(to, int) - 1, count) for a, to in parts)
    if name == "cumsum" and len(shape) == 1 and not params["reverse"]:
        return ca.cumsum(data[0].entries)
    if name == "reduce_prod":
        factors = np.moveaxis(places[0], params["axes"], range(len(params["axes"]))).reshape(-1, count)
        return reduce(operator.mul, (_picked(data[0].entries, row) for row in factors))
    if name == "dot_general":
        return _contracted(data, *params["dimension_numbers"])
    raise NotImplementedError(name)


def _contracted(pair, summed_axes, batch_axes):
    orders = []
    for operand, summed, batch in zip(pair, summed_axes, batch_axes, strict=True):
        own = _places(operand)
        sizes = [np.prod([own.shape[axis] for axis in axes], dtype=int) for axes in (batch, summed)]
        orders.append(np.moveaxis(own, (*batch, *summed), range(len(batch + summed))).reshape(*sizes, -1))
    left, right = np.broadcast_arrays(orders[0][..., None], orders[1][:, :, None])
    outputs = np.arange(left[:, 0].size).reshape(left[:, :1].shape)
    is_kept = np.ones(left.shape, bool)
    for operand, order in zip(pair, (left, right), strict=True):
        is_kept &= isinstance(operand, Symbols) or np.ravel(operand)[order] != 0
    products = _picked(_column(pair[0]), left[is_kept]) * _picked(_column(pair[1]), right[is_kept])
    return _summed(products, np.broadcast_to(outputs, left.shape)[is_kept], outputs.size)
