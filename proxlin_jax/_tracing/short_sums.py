"""Replacing short reductions by explicit additions, such as `p[0] + p[1] + p[2]` for `sum(p)`.

XLA calls a library for a reduction or a batched product, which is slow if each sum has few terms.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from .._core import routing
from .._core.numerics import fold, sum_of_products
from .fusion import stored
from .graph import Operation, Value, flatten


def with_short_sums_written_out(function: Callable[[jax.Array], Any], like: Any) -> Any:
    """Return `function`, for arrays like `like`, with its short sums written as additions.

    Its values change only by rounding.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(like)
    if traced.effects:
        return function

    def rewritten(array: jax.Array) -> Any:
        inputs = [*map(Value, traced.consts), Value(array)]
        operations, outputs = flatten(traced.jaxpr, inputs, lambda e: e.primitive.name == "jit")
        for operation in operations:
            arrays = [value.array for value in operation.inputs]
            if operation.name == "reshape":
                arrays = list(map(stored, arrays))
            results = _written_out(operation, arrays) or operation(*arrays)
            for value, result in zip(operation.outputs, results, strict=True):
                value.array = result
        return jax.tree.unflatten(jax.tree.structure(shapes), [value.array for value in outputs])

    return rewritten


def _written_out(operation: Operation, arrays: list[Any]) -> list[jax.Array] | None:
    if operation.name not in ("reduce_sum", "dot_general"):
        return None
    params, result = operation.equation.params, operation.equation.outvars[0].aval
    summed, batch = params.get("dimension_numbers") or ([params["axes"]], [()])
    count = math.prod(arrays[0].shape[axis] for axis in summed[0])
    rows = operation.name == "reduce_sum" and summed[0] == (0,) and result.size >= count**2
    if (
        not 0 < count <= (routing.MOST_SHORT_ROWS if rows else routing.MOST_SHORT_TERMS)
        or not result.size
        or any(a.dtype != result.dtype for a in arrays)
    ):
        return None

    if len(arrays) == 1 and len(summed[0]) == 1:
        slices = (jax.lax.index_in_dim(arrays[0], k, summed[0][0], False) for k in range(count))
        return [functools.reduce(jnp.add, slices)]

    def terms(array: jax.Array, summed: Any, batch: Any) -> jax.Array:
        """Reshape an operand to (summed, batch, free)."""
        moved = jnp.moveaxis(array, (*summed, *batch), range(len(summed) + len(batch)))
        return moved.reshape(count, math.prod(array.shape[axis] for axis in batch), -1)

    first, *rest = map(terms, arrays, summed, batch)
    total = sum_of_products(first[..., None], rest[0][:, :, None], 0) if rest else fold(first)
    return [total.reshape(result.shape)]
