"""Which entries of its operands each entry of an operation's result depends on."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..primitives import ELEMENTWISE, INDEXING, REARRANGING, compute
from .index_sets import IndexSets


class Value(NamedTuple):
    """An array in the program.

    Attributes:
        sets: For each entry, the number in `IndexSets` of the unknowns that it depends on.
        known: The array's value, if it is a known constant.
    """

    sets: np.ndarray
    known: Any = None


def dependence(pool: IndexSets, equation: Any, operands: list[Value]) -> list[np.ndarray]:
    """Return sets that broadcast to each result. With no rule, all depend on every operand."""
    name = equation.primitive.name
    rule = _RULES.get("scatter" if name.startswith("scatter") else name)
    try:
        result = None if rule is None else rule(pool, equation, *operands)
    except (KeyError, TypeError, ValueError):
        result = None  # A form that the rule does not know, or too much work for it.
    if result is None:
        return [pool.total(*(operand.sets for operand in operands))] * len(equation.outvars)
    return list(result) if equation.primitive.multiple_results else [result]


def _shape(equation: Any) -> tuple[int, ...]:
    return tuple(equation.outvars[0].aval.shape)


def _elementwise(pool: IndexSets, equation: Any, *operands: Value) -> Any:
    name, sets = equation.primitive.name, [operand.sets for operand in operands]
    if name == "select_n" and operands[0].known is not None:
        which = np.clip(operands[0].known.astype(int), 0, len(sets) - 2)
        return np.select([which == k for k in range(len(sets) - 1)], sets[1:])
    factors = [operand.known for operand in operands if operand.known is not None]
    if name == "mul" and factors:
        return np.where(factors[0] == 0, 0, np.maximum(*sets))
    return pool.union(*sets)


def _rearranging(_: IndexSets, equation: Any, *operands: Value) -> Any:
    return compute(equation, *(operand.sets for operand in operands))


def _indexing(pool: IndexSets, equation: Any, *operands: Value) -> Any:
    """The rule for gathers and slices. An index of unknown value may pick any entry on its axis."""
    name, params = equation.primitive.name, equation.params
    first = INDEXING[name]
    arrays, indices = [operand.sets for operand in operands[:first]], operands[first:]
    if any(index.sets.any() for index in indices):
        return None
    axes = [axis for axis, index in enumerate(indices) if index.known is None]
    types = [variable.aval for variable in equation.invars[first:]]
    known = [
        np.zeros(aval.shape, aval.dtype) if index.known is None else index.known
        for index, aval in zip(indices, types, strict=True)
    ]
    if name == "gather" and axes:
        axes = params["dimension_numbers"].start_index_map
    elif name != "gather":
        window = _shape(equation) if first == 1 else arrays[1].shape
        axes = [axis for axis in axes if window[axis] < arrays[0].shape[axis]]
    if axes:
        shape = [(arrays[0] if k in axes else arrays[-1]).shape[k] for k in range(arrays[0].ndim)]
        arrays[-1] = np.broadcast_to(pool.over(arrays[-1], axes), shape)
    result = compute(equation, *arrays, *known, **({"fill_value": 0} if name == "gather" else {}))
    return pool.union(result, arrays[0]) if axes and first == 2 else result


def _scatter(pool: IndexSets, equation: Any, array: Value, index: Value, updates: Value) -> Any:
    if index.known is None:
        return pool.union(array.sets, pool.total(index.sets, updates.sets))
    # The matching gather tells where each update goes.
    numbers, shape = equation.params["dimension_numbers"], array.sets.shape
    window = (updates.sets.shape[axis] for axis in numbers.update_window_dims)
    single = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    clips = equation.params["mode"] == jax.lax.GatherScatterMode.CLIP
    places = jax.lax.gather(
        np.arange(array.sets.size, dtype=np.int32).reshape(shape),
        index.known,
        jax.lax.GatherDimensionNumbers(*numbers),
        tuple(1 if axis in single else next(window) for axis in range(len(shape))),
        mode="clip" if clips else "fill",
        fill_value=-1,
    )
    lands = np.asarray(places) >= 0
    targets, kept = np.asarray(places)[lands], array.sets.copy()
    if equation.primitive.name == "scatter" and equation.params["update_jaxpr"] is None:
        kept.flat[targets] = 0
    return pool.union(kept, pool.grouped(updates.sets[lands], targets, shape))


def _reduction(pool: IndexSets, equation: Any, array: Value) -> Any:
    return pool.over(array.sets, equation.params["axes"]).reshape(_shape(equation))


def _cumulative(pool: IndexSets, equation: Any, array: Value) -> Any:
    sets = np.moveaxis(array.sets, equation.params["axis"], 0).copy()
    ordered, shift = sets[::-1] if equation.params["reverse"] else sets, 1
    while shift < len(sets):
        ordered[shift:] = pool.union(ordered[shift:], ordered[:-shift])
        shift *= 2
    return np.moveaxis(sets, 0, equation.params["axis"])


def _product(pool: IndexSets, equation: Any, *operands: Value) -> Any:
    summed, batch = equation.params["dimension_numbers"]

    def stacked(array: np.ndarray, side: int) -> np.ndarray:
        """Reshape an operand to (batch, free, summed)."""
        free = [k for k in range(array.ndim) if k not in (*batch[side], *summed[side])]
        parts = batch[side], free, summed[side]
        shape = [math.prod(array.shape[axis] for axis in part) for part in parts]
        return array.transpose([axis for part in parts for axis in part]).reshape(shape)

    def through(side: int) -> np.ndarray:
        sets, other = stacked(operands[side].sets, side), operands[1 - side].known
        if other is not None and not other.all():
            other = stacked(other, 1 - side)
            b, j, k = np.nonzero(other)
            if pool.is_affordable(terms := sets[b, :, k]):
                shape = *sets.shape[:2], other.shape[1]
                places = np.arange(math.prod(shape)).reshape(shape)
                return pool.grouped(terms, places[b, :, j], shape)
        return pool.over(sets, [2])

    result = pool.union(through(0), through(1).swapaxes(1, 2))
    rows, columns = (stacked(operand.sets, side).shape for side, operand in enumerate(operands))
    return np.broadcast_to(result, (*rows[:2], columns[1])).reshape(_shape(equation))


def _over_windows(pool: IndexSets, sets: np.ndarray, axes: list[tuple[Any, ...]]) -> np.ndarray:
    """Return the union over each sliding window along the last axes.

    For each of those, `axes` gives the window's length, the stride, the padding, the dilation of
    the array, and the dilation of the window.
    """
    for axis, (window, stride, padding, holes, gaps) in enumerate(axes, sets.ndim - len(axes)):
        line = np.moveaxis(sets, axis, -1)
        widths = [(0, 0, 0)] * (line.ndim - 1) + [(*padding, holes - 1)]
        padded = np.asarray(jax.lax.pad(line, np.int32(0), widths))
        windows = sliding_window_view(padded, (window - 1) * gaps + 1, -1)[..., ::stride, ::gaps]
        sets = np.moveaxis(pool.over(windows, [line.ndim])[..., 0], -1, axis)
    return sets


def _window_sum(pool: IndexSets, equation: Any, array: Value) -> Any:
    keys = "window_dimensions", "window_strides", "padding", "base_dilation", "window_dilation"
    return _over_windows(pool, array.sets, list(zip(*map(equation.params.get, keys), strict=True)))


def _convolution(pool: IndexSets, equation: Any, array: Value, kernel: Value) -> Any:
    params = equation.params
    if params["batch_group_count"] > 1:
        return None
    # These orders put each array as (batch or output feature, feature, space...).
    array_order, kernel_order, result_order = params["dimension_numbers"]
    sets, groups = array.sets.transpose(array_order), params["feature_group_count"]
    sets = pool.over(sets.reshape(len(sets), groups, -1, *sets.shape[2:]), [2])[:, :, 0]
    window = kernel.sets.transpose(kernel_order).shape
    keys = "padding", "lhs_dilation", "rhs_dilation"
    axes = zip(window[2:], params["window_strides"], *map(params.get, keys), strict=True)
    sets = np.repeat(_over_windows(pool, sets, list(axes)), window[0] // groups, axis=1)
    return pool.union(sets.transpose(np.argsort(result_order)), pool.total(kernel.sets))


def _fourier(pool: IndexSets, equation: Any, array: Value) -> Any:
    rank = array.sets.ndim
    return pool.over(array.sets, range(rank - len(equation.params["fft_lengths"]), rank))


def _triangular_solve(pool: IndexSets, equation: Any, matrix: Value, right: Value) -> Any:
    rank = right.sets.ndim
    if rank != matrix.sets.ndim:
        return None
    solved = pool.over(right.sets, [rank - 2 if equation.params["left_side"] else rank - 1])
    return pool.union(solved, pool.over(matrix.sets, [rank - 2, rank - 1]))


_RULES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(ELEMENTWISE, _elementwise),
    **dict.fromkeys(REARRANGING, _rearranging),
    **dict.fromkeys(INDEXING, _indexing),
    "scatter": _scatter,
    "reduce_sum": _reduction,
    "cumsum": _cumulative,
    "dot_general": _product,
    "reduce_window_sum": _window_sum,
    "conv_general_dilated": _convolution,
    "fft": _fourier,
    "triangular_solve": _triangular_solve,
}
