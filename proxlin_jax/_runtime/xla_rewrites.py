"""Rewriting a traced program so that XLA compiles it quickly into fast code for a CPU.

XLA turns each reduction of more than 32 numbers into three unrolled loops, and hands one of
thousands to a library, after storing all that it reads. It keeps a reduction with several operands
as one fused loop. So independent long reductions are done together, and extremes are found among
integers. In a kernel XLA also copies a chain of scalar operations into each of its users, so a long
chain ends in a call that hides it.
"""

import collections
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata

from .graph import Operation, Value, flatten
from .jaxprs import equations

# The program is one kernel, or a batch of small members, or has large arrays.
Kind = Literal["kernel", "batch", "large"]

_MOST_LEFT_ALONE = 32
_MOST_COMPARED_AS_FLOATS = 16
# A large array is reduced in blocks, which keeps the rounding error small and lets cores share it.
_BLOCK, _FEWEST_BLOCKS = 2048, 4
_LONGEST_CHAIN = 15
_NEVER_COPIED = ("div", "dot_general", "exp", "log", "sqrt", "reduce_max", "reduce_sum")
_EXTREMES = ("reduce_max", "reduce_min")
_RULES = {
    "reduce_sum": jax.lax.add,
    "reduce_prod": jax.lax.mul,
    "reduce_max": jax.lax.max,
    "reduce_min": jax.lax.min,
}


def evaluate_tuned(
    jaxpr: Any, consts: Sequence[Any], *arguments: Any, kind: Kind = "kernel"
) -> list[Any]:
    """Evaluate a jaxpr that has no effects and is not going to be differentiated."""
    inputs = [Value(array) for array in (*consts, *arguments)]
    is_long = _is_large_reduction if kind == "large" else _is_long
    operations, outputs = flatten(
        jaxpr, inputs, inlines=lambda e: kind != "large" or has_large_reduction([*e.params.values()])
    )
    ends = _ends_of_long_chains(operations) if kind == "kernel" else set()
    # Reductions that have equally many others before them cannot depend on one another.
    depths: dict[Operation | None, int] = {None: 0}
    rounds = collections.defaultdict(list)
    for operation in operations:
        long = is_long(operation.equation)
        depths[operation] = max((depths[v.source] for v in operation.inputs), default=0) + long
        rounds[depths[operation], not long].append(operation)
    for (_, is_plain), group in sorted(rounds.items()):
        if not is_plain:
            _reduce_together(group, _in_blocks if kind == "large" else jax.lax.reduce)
        for operation in group if is_plain else ():
            _apply(kind, operation, hide=operation in ends)
    return [value.array for value in outputs]


def hidden(array: jax.Array) -> jax.Array:
    """Return the array through a call, across which XLA fuses nothing."""
    return jnp.asarray(set_xla_metadata(_copy(array), inlineable="false"))


_copy = jax.jit(lambda array: jnp.copy(array))


def _is_long(equation: Any) -> bool:
    if (name := equation.primitive.name) not in _RULES:
        return False
    operand, axes = equation.invars[0].aval, equation.params["axes"]
    most = _MOST_COMPARED_AS_FLOATS if name in _EXTREMES else _MOST_LEFT_ALONE
    return any(operand.shape[axis] > most for axis in axes) and operand.dtype.kind in "fi"


def _is_large_reduction(equation: Any) -> bool:
    """Tell whether an equation reduces several blocks of numbers that lie side by side."""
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
    """Tell whether a jaxpr has one, at any depth."""
    return any(map(_is_large_reduction, equations(node)))


def _ends_of_long_chains(operations: list[Operation]) -> set[Operation]:
    users = collections.Counter(value.source for o in operations for value in set(o.inputs))
    chains: dict[Operation | None, frozenset[Operation]] = {}
    ends = set()
    for operation in operations:
        equation, shared = operation.equation, users[operation] > 1
        if _is_long(equation) or equation.primitive.multiple_results:
            continue
        chain = frozenset([operation]).union(*(chains.get(v.source, ()) for v in operation.inputs))
        if shared and len(chain) > _LONGEST_CHAIN and equation.outvars[0].aval.size == 1:
            ends.add(operation)
        elif not (shared and operation.name in _NEVER_COPIED):
            chains[operation] = chain
    return ends


def _apply(kind: Kind, operation: Operation, *, hide: bool) -> None:
    arrays, params = [value.array for value in operation.inputs], operation.equation.params
    if operation.is_plain_loop and (kind != "large" or has_large_reduction([*params.values()])):
        results = _loop(functools.partial(evaluate_tuned, kind=kind), arrays, **params)
    else:
        results = operation(*arrays)
    for value, array in zip(operation.outputs, results, strict=True):
        value.array = hidden(array) if hide else array


def _loop(
    evaluate: Callable[..., Any],
    arrays: list[Any],
    cond_jaxpr: Any,
    body_jaxpr: Any,
    cond_nconsts: int,
    body_nconsts: int,
) -> list[Any]:
    def run(closed: Any, captured: list[Any], carry: list[Any]) -> list[Any]:
        return evaluate(closed.jaxpr, closed.consts, *captured, *carry)

    split = cond_nconsts + body_nconsts
    return jax.lax.while_loop(
        lambda carry: run(cond_jaxpr, arrays[:cond_nconsts], carry)[0],
        functools.partial(run, body_jaxpr, arrays[cond_nconsts:split]),
        arrays[split:],
    )


def _reduce_together(operations: list[Operation], reduce: Callable[..., Any]) -> None:
    groups = collections.defaultdict(list)
    for operation in operations:
        equation = operation.equation
        groups[equation.invars[0].aval.shape, tuple(equation.params["axes"])].append(operation)
    for (_, axes), group in groups.items():
        # A lone reduction is done twice, so that it too has several operands.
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

    def reduce(arrays: list[Any]) -> Any:
        return jax.lax.reduce(arrays, starts, combine, (arrays[0].ndim - 1,))

    blocks = reduce([row[..., : count * _BLOCK].reshape(*kept, count, _BLOCK) for row in rows])
    return combine(reduce(blocks), reduce([row[..., count * _BLOCK :] for row in rows]))


def _operand(reduction: Operation) -> tuple[jax.Array, np.ndarray]:
    """Return what to reduce, and the number that changes nothing.

    LLVM vectorises the maximum of integers, but not of floats. So those become integers in the same
    order, with NaN at the end that wins.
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
