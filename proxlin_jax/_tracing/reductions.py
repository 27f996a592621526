"""Reductions in the form that XLA compiles best for a CPU.

XLA splits each reduction of more than 32 numbers into three unrolled loops. For thousands of
numbers it stores the whole operand and calls a library. But it keeps a reduction with several
operands as one fused loop. So independent long reductions are merged into one. Maxima and minima
are computed on integers, which can be vectorised.
"""

import collections
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .graph import Operation
from .jaxprs import equations

_MOST_LEFT_ALONE = 32
_MOST_COMPARED_AS_FLOATS = 16
# A large array is reduced in blocks, which keeps the rounding error small and lets cores share it.
_BLOCK, _FEWEST_BLOCKS = 2048, 4
_EXTREMES = ("reduce_max", "reduce_min")
_RULES = {
    "reduce_sum": jax.lax.add,
    "reduce_prod": jax.lax.mul,
    "reduce_max": jax.lax.max,
    "reduce_min": jax.lax.min,
}


def is_long(equation: Any) -> bool:
    """Tell whether an equation is a reduction that XLA would split into several loops."""
    if (name := equation.primitive.name) not in _RULES:
        return False
    operand, axes = equation.invars[0].aval, equation.params["axes"]
    most = _MOST_COMPARED_AS_FLOATS if name in _EXTREMES else _MOST_LEFT_ALONE
    return any(operand.shape[axis] > most for axis in axes) and operand.dtype.kind in "fi"


def is_large(equation: Any) -> bool:
    """Tell whether an equation reduces enough floats, along its last axes, to work in blocks."""
    if equation.primitive.name not in _RULES:
        return False
    operand, axes = equation.invars[0].aval, sorted(equation.params["axes"])
    count = math.prod(operand.shape[axis] for axis in axes)
    return (
        isinstance(count, int)
        and count >= _FEWEST_BLOCKS * _BLOCK
        and axes[0] == operand.ndim - len(axes)
        and operand.dtype in (np.float32, np.float64)
    )


def has_large_reduction(node: Any) -> bool:
    """Tell whether a jaxpr has a reduction that `is_large`, at any depth."""
    return any(map(is_large, equations(node)))


def reduce_together(operations: list[Operation], *, large: bool) -> None:
    """Apply independent reductions, with one loop for all those of one shape."""
    reduce: Callable[..., Any] = _in_blocks if large else jax.lax.reduce
    groups = collections.defaultdict(list)
    for operation in operations:
        equation = operation.equation
        groups[equation.invars[0].aval.shape, tuple(equation.params["axes"])].append(operation)
    for (_, axes), group in groups.items():
        # XLA keeps a reduction as one loop only if it has several operands, so double a lone one.
        members = group * 2 if len(group) == 1 else group
        arrays, starts = zip(*map(_operand, members), strict=True)
        combine = functools.partial(_combine, [_RULES[member.name] for member in members])
        results = reduce(list(arrays), list(starts), combine, axes)
        if len(group) == 1:
            results = [jax.lax.max(*results)]
        for member, result in zip(group, results, strict=True):
            dtype = member.equation.outvars[0].aval.dtype
            if result.dtype != dtype:
                result = jax.lax.bitcast_convert_type(_reflected(result), dtype)
            member.outputs[0].array = result


def _in_blocks(arrays: list[Any], starts: list[Any], combine: Any, axes: Sequence[int]) -> Any:
    """Like `jax.lax.reduce`, for the last axes."""
    kept = arrays[0].shape[: min(axes)]
    rows = [array.reshape(*kept, math.prod(array.shape[len(kept) :])) for array in arrays]
    count = rows[0].shape[-1] // _BLOCK
    # Without the barrier, XLA would reduce a constant array while it compiles, which takes seconds.
    starts = jax.lax.optimization_barrier(starts)

    def reduce(arrays: list[Any]) -> Any:
        return jax.lax.reduce(arrays, starts, combine, (arrays[0].ndim - 1,))

    blocks = reduce([row[..., : count * _BLOCK].reshape(*kept, count, _BLOCK) for row in rows])
    return combine(reduce(blocks), reduce([row[..., count * _BLOCK :] for row in rows]))


def _operand(reduction: Operation) -> tuple[jax.Array, np.ndarray]:
    """Return the array to reduce, and the identity element of the reduction.

    LLVM vectorises the maximum of integers, but not of floats. So floats are mapped to integers
    with the same order. NaN maps to the largest integer for a maximum and the smallest for a
    minimum, so that it still propagates.
    """
    array, largest = jnp.asarray(reduction.inputs[0].array), reduction.name == "reduce_max"
    if reduction.name not in _EXTREMES:
        return array, np.asarray(reduction.name == "reduce_prod", array.dtype)
    kind = np.iinfo(f"i{array.dtype.itemsize}")
    start, winner = np.array([kind.min, kind.max] if largest else [kind.max, kind.min], kind.dtype)
    if array.dtype.kind == "f":
        keys = _reflected(jax.lax.bitcast_convert_type(array, kind.dtype))
        array = jax.lax.select(jax.lax.ne(array, array), jax.lax.full_like(keys, winner), keys)
    return array, np.asarray(start)


def _reflected(bits: jax.Array) -> jax.Array:
    """Reverse the order of the negative integers. This is its own inverse."""
    largest = jax.lax.full_like(bits, np.iinfo(bits.dtype).max)
    return jax.lax.select(bits < 0, bits ^ largest, bits)


def _combine(rules: Sequence[Callable[..., Any]], a: list[Any], b: list[Any]) -> list[Any]:
    return [rule(*pair) for rule, *pair in zip(rules, a, b, strict=True)]
