"""Reductions in the form that XLA compiles best for a CPU.

XLA splits each reduction of more than 32 numbers into three unrolled loops. But it keeps a
reduction with several operands as one fused loop. So independent long reductions are merged into
one. Maxima and minima are computed on integers, which can be vectorised.
"""

import collections
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._core import routing
from .graph import Operation, Value, flatten

_EXTREMES = ("reduce_max", "reduce_min")
_RULES = {
    "reduce_sum": jax.lax.add,
    "reduce_prod": jax.lax.mul,
    "reduce_max": jax.lax.max,
    "reduce_min": jax.lax.min,
}


def evaluate_with_merged_reductions(jaxpr: Any, consts: Sequence[Any], *arguments: Any) -> Any:
    """Evaluate a jaxpr that has no effects and is not going to be differentiated."""
    inputs = [Value(array) for array in (*consts, *arguments)]
    operations, outputs = flatten(jaxpr, inputs, inlines=lambda _: True)
    # An operation's depth is the most long reductions on any path to it. Reductions of equal depth
    # cannot depend on one another, so they can be merged.
    depths: dict[Operation | None, int] = {None: 0}
    rounds = collections.defaultdict(list)
    for operation in operations:
        long = _is_long(operation.equation)
        depths[operation] = max((depths[v.source] for v in operation.inputs), default=0) + long
        rounds[depths[operation], not long].append(operation)
    for (_, is_plain), group in sorted(rounds.items()):
        if is_plain:
            for operation in group:
                _apply(operation)
        else:
            _reduce_together(group)
    return [value.array for value in outputs]


def _apply(operation: Operation) -> None:
    """Apply an operation. If it is a loop or a branch, merge the reductions inside it."""
    arrays, params = [value.array for value in operation.inputs], operation.equation.params

    def merged(closed: Any, *captured: Any) -> Callable[[list[Any]], Any]:
        return lambda carry: evaluate_with_merged_reductions(
            closed.jaxpr, closed.consts, *captured, *carry
        )

    if operation.is_plain_loop:
        first = params["cond_nconsts"]
        second = first + params["body_nconsts"]
        condition = merged(params["cond_jaxpr"], *arrays[:first])
        body = merged(params["body_jaxpr"], *arrays[first:second])
        results = jax.lax.while_loop(lambda carry: condition(carry)[0], body, arrays[second:])
    elif operation.name == "cond" and not params.get("branches_platforms"):
        results = jax.lax.switch(arrays[0], list(map(merged, params["branches"])), arrays[1:])
    else:
        results = operation(*arrays)
    for value, array in zip(operation.outputs, results, strict=True):
        value.array = array


def _is_long(equation: Any) -> bool:
    """Tell whether an equation is a reduction that XLA would split into several loops."""
    if (name := equation.primitive.name) not in _RULES:
        return False
    operand, axes = equation.invars[0].aval, equation.params["axes"]
    most = routing.LONGEST_FLOAT_EXTREME if name in _EXTREMES else routing.LONGEST_UNMERGED
    return any(operand.shape[axis] > most for axis in axes) and operand.dtype.kind in "fi"


def _reduce_together(operations: list[Operation]) -> None:
    """Apply independent reductions, with one loop for all those of one shape."""
    groups = collections.defaultdict(list)
    for operation in operations:
        equation = operation.equation
        groups[equation.invars[0].aval.shape, tuple(equation.params["axes"])].append(operation)
    for (_, axes), group in groups.items():
        # XLA keeps a reduction as one loop only if it has several operands, so double a lone one.
        members = group * 2 if len(group) == 1 else group
        arrays, starts = zip(*map(_operand, members), strict=True)
        combine = functools.partial(_combine, [_RULES[member.name] for member in members])
        results = jax.lax.reduce(list(arrays), list(starts), combine, axes)
        if len(group) == 1:
            results = [jax.lax.max(*results)]
        for member, result in zip(group, results, strict=True):
            dtype = member.equation.outvars[0].aval.dtype
            if result.dtype != dtype:
                result = jax.lax.bitcast_convert_type(_reflected(result), dtype)
            member.outputs[0].array = result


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
