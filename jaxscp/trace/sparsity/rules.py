"""How each linear primitive passes dependence on. A rule may claim too much, but never too little."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.sparse as sp

from .dependence import Patterns, Value

# From the operands, the shape of the first result and the parameters, to the results' patterns.
Rule = Callable[..., Any]


def _padded(operand: np.ndarray, filler: np.ndarray, *, padding_config: Any) -> np.ndarray:
    for axis, (low, high, between) in enumerate(padding_config):
        length = operand.shape[axis]
        places = np.arange(low + high + max(length + (length - 1) * between, 0)) - low
        is_own = (places % (between + 1) == 0) & (places >= 0) & (places // (between + 1) < length)
        filled = np.insert(operand, length, filler, axis)
        operand = np.take(filled, np.where(is_own, places // (between + 1), length), axis)
    return operand


def _broadcast(operand: np.ndarray, *, shape: Any, broadcast_dimensions: Any, **_: Any) -> np.ndarray:
    added = tuple(axis for axis in range(len(shape)) if axis not in broadcast_dimensions)
    return np.broadcast_to(np.expand_dims(operand, added), shape)


# Primitives that only move entries. NumPy does at once what JAX would compile for each shape.
MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "pad": _padded,
    "reshape": lambda a, *, new_sizes, dimensions, **_: a.transpose(dimensions or range(a.ndim)).reshape(
        new_sizes
    ),
    "rev": lambda a, *, dimensions: np.flip(a, dimensions),
    "slice": lambda a, *, start_indices, limit_indices, strides: a[
        tuple(map(slice, start_indices, limit_indices, strides or [1] * a.ndim))
    ],
    "split": lambda a, *, sizes, axis: np.split(a, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda a, *, dimensions: np.squeeze(a, dimensions),
    "stack": lambda *parts, axis: np.stack(parts, axis),
    "tile": lambda a, *, reps: np.tile(a, reps),
    "transpose": lambda a, *, permutation: a.transpose(permutation),
    "unstack": lambda a, *, axis: list(np.moveaxis(a, axis, 0)),
}


def _moving(move: Callable[..., Any]) -> Rule:
    def rule(patterns: Patterns, operands: list[Value], _: Any, **parameters: Any) -> Any:
        parts: list[Any] = []
        labels = []
        count = 0
        for operand in operands:
            labels.append(np.full(operand.shape, -1) if operand.pattern is None else count + operand.labels)
            if operand.pattern is not None:
                parts.append(operand.pattern)
                count += operand.size
        stacked = sp.vstack(parts, format="csr") if len(parts) > 1 else parts[0]
        moved = move(*labels, **parameters)
        return [patterns.picked(stacked, each) for each in (moved if isinstance(moved, list) else [moved])]

    return rule


def _entrywise(patterns: Patterns, operands: list[Value], shape: Any, **_: Any) -> Any:
    return patterns.union([patterns.spread(each, shape) for each in operands if each.pattern is not None])


def _where(patterns: Patterns, operand: Value, kept: Any, shape: Any) -> Any:
    return patterns.picked(operand.pattern, np.broadcast_to(np.where(kept, operand.labels, -1), shape))


def _product(patterns: Patterns, operands: list[Value], shape: Any, **_: Any) -> Any:
    mask, other = sorted(operands, key=lambda each: each.pattern is not None)
    if mask.is_fixed and mask.size > 1:
        return _where(patterns, other, mask.values != 0, shape)
    return _entrywise(patterns, operands, shape)


def _select(patterns: Patterns, operands: list[Value], shape: Any) -> Any:
    which, *cases = operands
    if not which.is_fixed:
        return _entrywise(patterns, cases, shape)
    live = [(index, case) for index, case in enumerate(cases) if case.pattern is not None]
    return patterns.union([_where(patterns, case, which.values == index, shape) for index, case in live])


def _sum(patterns: Patterns, operands: list[Value], _: Any, *, axes: Any, **__: Any) -> Any:
    return patterns.reduced(operands[0], axes).pattern


def _running_sum(patterns: Patterns, operands: list[Value], _: Any, *, axis: int, reverse: bool) -> Any:
    (operand,) = operands
    patterns.afford(operand.size * operand.shape[axis] / 2)
    labels = np.moveaxis(np.flip(operand.labels, axis) if reverse else operand.labels, axis, 0)
    later, earlier = np.tril_indices(len(labels))
    return patterns.linked(operand.pattern, labels[later], labels[earlier], operand.size)


def _contraction(
    patterns: Patterns,
    operands: list[Value],
    _: Any,
    nonzeros: Any = None,
    *,
    dimension_numbers: Any,
    **__: Any,
) -> Any:
    """`nonzeros` are the flat positions of those in the operand that depends on nothing, if known."""
    contracted, batch = dimension_numbers
    side = int(operands[0].pattern is None)
    own, other = operands[side], operands[1 - side]
    if other.pattern is not None:
        return None

    def grouped(index: int) -> tuple[list[int], list[int]]:
        """An order of the axes, and the sizes of its batch, free and contracted parts."""
        shape = operands[index].shape
        free = [axis for axis in range(len(shape)) if axis not in (*batch[index], *contracted[index])]
        parts = batch[index], free, contracted[index]
        sizes = [math.prod(shape[a] for a in part) for part in parts]
        return [axis for part in parts for axis in part], sizes

    (own_order, own_sizes), (order, sizes) = grouped(side), grouped(1 - side)
    sources = own.labels.transpose(own_order).reshape(own_sizes)
    result = Value((sizes[0], *((sizes[1], own_sizes[1]) if side else (own_sizes[1], sizes[1]))))
    targets = result.labels if side else result.labels.swapaxes(1, 2)
    if nonzeros is None and other.is_fixed and 2 * np.count_nonzero(other.values) < other.size:
        nonzeros = np.flatnonzero(other.values)
    if nonzeros is None:
        sums = patterns.reduced(Value(sources.shape, patterns.picked(own.pattern, sources)), [2])
        return patterns.picked(sums.pattern, np.broadcast_to(sums.labels.swapaxes(1, 1 + side), result.shape))
    patterns.afford(len(nonzeros) * own_sizes[1])
    place = np.unravel_index(nonzeros, other.shape)
    flat = np.ravel_multi_index([place[axis] for axis in order], [other.shape[axis] for axis in order])
    b, free, k = np.unravel_index(flat, sizes)
    return patterns.linked(own.pattern, targets[b, free], sources[b, :, k], result.size)


def _sparse_contraction(
    patterns: Patterns, operands: list[Value], shape: Any, *, lhs_spinfo: Any, **parameters: Any
) -> Any:
    data, *indices, dense = operands
    if data.pattern is not None or len(data.shape) > 1:
        return None
    nonzeros = None
    if all(each.constant for each in indices):
        first, *starts = (each.values for each in indices)
        places = (
            np.c_[np.searchsorted(starts[0], np.arange(data.size), "right") - 1, first] if starts else first
        )
        nonzeros = np.ravel_multi_index(places[np.all(places < lhs_spinfo.shape, axis=1)].T, lhs_spinfo.shape)
    return _contraction(patterns, [Value(lhs_spinfo.shape), dense], shape, nonzeros, **parameters)


def _gathered(labels: np.ndarray, indices: np.ndarray, numbers: Any, sizes: Any, mode: Any) -> np.ndarray:
    mode = "fill" if mode == jax.lax.GatherScatterMode.FILL_OR_DROP else "clip"
    with jax.core.eval_context():
        return np.asarray(jax.lax.gather(labels, indices, numbers, sizes, mode=mode, fill_value=-1))


def _gather(
    patterns: Patterns,
    operands: list[Value],
    _: Any,
    *,
    dimension_numbers: Any,
    slice_sizes: Any,
    mode: Any,
    **__: Any,
) -> Any:
    operand, indices = operands
    labels = operand.labels
    known = indices.values if indices.constant else np.zeros(indices.shape, np.int32)
    if not indices.constant:
        operand = patterns.reduced(operand, dimension_numbers.start_index_map)
        labels = np.broadcast_to(operand.labels, labels.shape)
    return patterns.picked(operand.pattern, _gathered(labels, known, dimension_numbers, slice_sizes, mode))


def _scatter(overwrites: bool) -> Rule:
    def rule(
        patterns: Patterns, operands: list[Value], _: Any, *, dimension_numbers: Any, mode: Any, **__: Any
    ) -> Any:
        operand, indices, updates = operands
        if not indices.constant:
            return None
        window, inserted, mapped, batch, index_batch = dimension_numbers
        lengths = (updates.shape[axis] for axis in window)
        sizes = tuple(
            1 if axis in (*inserted, *batch) else next(lengths) for axis in range(len(operand.shape))
        )
        numbers = jax.lax.GatherDimensionNumbers(window, inserted, mapped, batch, index_batch)
        mode = mode if mode == jax.lax.GatherScatterMode.CLIP else jax.lax.GatherScatterMode.FILL_OR_DROP
        targets = _gathered(operand.labels, indices.values, numbers, sizes, mode)
        return _updated(patterns, operand, updates, targets, overwrites)

    return rule


def _updated(
    patterns: Patterns, operand: Value, updates: Value, targets: np.ndarray, overwrites: bool
) -> Any:
    old = operand.pattern
    if overwrites and old is not None:
        old = _where(patterns, operand, ~np.isin(operand.labels, targets), operand.shape)
    return patterns.union([old, patterns.linked(patterns.of(updates), targets, updates.labels, operand.size)])


def _window(operand: Value, starts: list[Value], sizes: Any) -> tuple[slice, ...]:
    """Where a dynamic slice lies. A start that is not known counts as zero."""
    known = [int(start.values) if start.constant else 0 for start in starts]
    firsts = np.clip(known, 0, np.subtract(operand.shape, sizes))
    return tuple(map(slice, firsts, firsts + sizes))


def _dynamic_slice(patterns: Patterns, operands: list[Value], shape: Any, **_: Any) -> Any:
    operand, *starts = operands
    merged = patterns.reduced(operand, [axis for axis, start in enumerate(starts) if not start.constant])
    return patterns.picked(
        merged.pattern, np.broadcast_to(merged.labels, operand.shape)[_window(operand, starts, shape)]
    )


def _dynamic_update(patterns: Patterns, operands: list[Value], _: Any) -> Any:
    operand, update, *starts = operands
    if not all(start.constant for start in starts):
        return None
    return _updated(patterns, operand, update, operand.labels[_window(operand, starts, update.shape)], True)


def _convolution(
    patterns: Patterns, operands: list[Value], shape: Any, *, dimension_numbers: Any, **p: Any
) -> Any:
    image, kernel = operands
    if kernel.pattern is not None or p["batch_group_count"] > 1:
        return None
    image_axes, kernel_axes, result_axes = dimension_numbers
    image = patterns.reduced(image, image_axes[1:2])
    taps = [kernel.shape[axis] for axis in kernel_axes[2:]]
    result = Value(shape)
    patterns.afford(result.size * math.prod(taps))
    padding = [(0, 0, 0)] * 2 + [
        (*ends, gap - 1) for ends, gap in zip(p["padding"], p["lhs_dilation"], strict=True)
    ]
    sources = _padded(image.labels.transpose(image_axes), np.array(-1), padding_config=padding)
    spans = (np.array(taps, int) - 1) * p["rhs_dilation"] + 1
    windows: Any = np.lib.stride_tricks.sliding_window_view(sources, spans, tuple(range(2, sources.ndim)))
    windows = windows[
        (..., *(slice(None, None, step) for step in (*p["window_strides"], *p["rhs_dilation"])))
    ]
    targets = result.labels.transpose(result_axes)[(..., *[None] * len(taps))]
    return patterns.linked(image.pattern, targets, windows, result.size)


def _along(axes: Callable[..., Any]) -> Rule:
    """The rule of a primitive that mixes its operands' entries along some axes only."""

    def rule(patterns: Patterns, operands: list[Value], shape: Any, **parameters: Any) -> Any:
        mixed = [len(shape) + axis for axis in axes(**parameters)]
        return _entrywise(
            patterns, [patterns.reduced(a, mixed) for a in operands if a.pattern is not None], shape
        )

    return rule


_ENTRYWISE = "add add_any complex conj convert_element_type copy div imag name neg real reduce_precision sub"
RULES: dict[str, Rule] = {
    **{name: _moving(move) for name, move in MOVES.items()},
    **dict.fromkeys([*_ENTRYWISE.split(), "sharding_constraint", "reshard"], _entrywise),
    "bcoo_dot_general": _sparse_contraction,
    "bcsr_dot_general": _sparse_contraction,
    "conv_general_dilated": _convolution,
    "cumsum": _running_sum,
    "dot_general": _contraction,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "fft": _along(lambda fft_lengths, **_: range(-len(fft_lengths), 0)),
    "gather": _gather,
    "mul": _product,
    "reduce_sum": _sum,
    "scatter": _scatter(overwrites=True),
    "scatter-add": _scatter(overwrites=False),
    "scatter-sub": _scatter(overwrites=False),
    "select_n": _select,
    "triangular_solve": _along(lambda **_: (-2, -1)),
}
