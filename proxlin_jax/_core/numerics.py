"""Floating-point operations that stay finite at zero and at extreme scales."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from . import routing


def epsilon(array: jax.Array) -> float:
    """Return the spacing of this array's floating-point type at 1."""
    return float(jnp.finfo(array.dtype).eps)


def divide(top: ArrayLike, bottom: ArrayLike, otherwise: ArrayLike = 0.0) -> jax.Array:
    """Return `top / bottom`, or `otherwise` where `bottom` is 0, with finite derivatives."""
    zero = jnp.equal(bottom, 0)
    return jnp.where(zero, otherwise, top / jnp.where(zero, 1, bottom))


def norm(array: jax.Array, axis: int | None = None, keepdims: bool = False) -> jax.Array:
    """Return the Euclidean norm without underflow or overflow. Its derivative at 0 is 0."""
    size = jnp.abs(array)
    largest = jax.lax.stop_gradient(jnp.max(size, axis, keepdims=True, initial=0))
    zero = largest == 0
    unit = jnp.where(zero | jnp.isinf(largest), 1, largest)
    squares = jnp.sum(jnp.square(size / unit), axis, keepdims=True)
    result = jnp.where(zero, 0, unit * jnp.sqrt(jnp.where(zero, 1, squares)))
    return result if keepdims else jnp.squeeze(result, axis)


def magnitude(array: jax.Array, axis: int | None = None) -> jax.Array:
    """Return the Euclidean norm for use in heuristics. Unlike `norm`, it has no derivative at 0.

    In float64 it reads the array only once, and returns the L1 norm instead if the sum of squares
    underflows or overflows.
    """
    if array.dtype != jnp.float64:
        return norm(array, axis)
    squares, moduli = totals(array * array, jnp.abs(array), axis=axis)
    in_range = (squares > 1e-290) & (squares < np.inf)
    return jax.lax.select(in_range, jnp.sqrt(squares), moduli)


def typical(array: jax.Array) -> jax.Array:
    """Return the geometric mean of the nonzero moduli, or 1: a size that outliers barely move."""
    nonzero = array != 0
    logs = _sum_of_logs(jnp.where(nonzero, jnp.abs(array), 1))
    return jnp.exp(logs / jnp.maximum(total(nonzero.astype(logs.dtype)), 1))


def _sum_of_logs(array: jax.Array) -> jax.Array:
    """Return `Σ log(array)`.

    XLA does not vectorise float64 logarithms. So for a short float64 array, add the exponents,
    multiply the mantissas, and take one logarithm of the product.
    """
    if array.dtype != jnp.float64 or not isinstance(array.size, int) or array.size >= 1024:
        return total(jnp.log(array))
    bits, fraction = array.view(jnp.int64), 2**52 - 1
    mantissas = (bits & fraction | np.float64(1).view(np.int64)).view(jnp.float64)
    exponents = (bits & ~fraction).astype(jnp.float64) / 2.0**52 - 1023
    exponents = jnp.where(array < np.inf, exponents, array)
    return np.log(2) * total(exponents) + jnp.log(jnp.prod(mantissas))


def irregular(like: jax.Array) -> jax.Array:
    """Return the fixed vector `cos(k²)`, shaped like `like`, whose entries look random.

    It is unlikely to share any symmetry with a problem.
    """
    return jnp.cos(jnp.arange(like.size, dtype=like.dtype) ** 2)


def inner(a: jax.Array, b: jax.Array) -> jax.Array:
    """Return the inner product of two real vectors, as a reduction that XLA can fuse."""
    return total(a * b)


def total(array: jax.Array, axis: int | None = None) -> jax.Array:
    """Return `jnp.sum(array, axis)`, computed by `totals`."""
    return totals(array, axis=axis)[0]


def totals(*arrays: jax.Array, axis: int | None = None) -> list[jax.Array]:
    """Return the sums of arrays of one shape, in as few fused operations as XLA allows."""
    count = arrays[0].size if axis is None else arrays[0].shape[axis]
    along_last = arrays[0].ndim == 1 or (axis is not None and axis + 1 in (0, arrays[0].ndim))
    # Cutting a sharded array into blocks would move its entries between devices.
    local = jax.device_count() == 1
    if isinstance(count, int) and count >= routing.FEWEST_IN_BLOCKS and along_last and local:
        return _in_blocks(*arrays)
    if not (isinstance(count, int) and 0 < count <= routing.LONGEST_LOOP):
        return [jnp.sum(array, axis) for array in arrays]
    if count <= routing.MOST_WRITTEN_OUT:
        rows = (array.ravel() if axis is None else jnp.moveaxis(array, axis, 0) for array in arrays)
        return [fold(array) for array in rows]
    axes = tuple(range(arrays[0].ndim)) if axis is None else (axis % arrays[0].ndim,)
    return _in_one_loop(axes, *arrays)


def _in_blocks(*arrays: jax.Array) -> list[jax.Array]:
    """Sum along the last axis, by a loop for each block and one for the rest."""
    *kept, count = arrays[0].shape
    whole, rest = divmod(count, routing.LONGEST_LOOP)
    blocks = (array[..., rest:].reshape(*kept, whole, routing.LONGEST_LOOP) for array in arrays)
    sums = totals(*totals(*blocks, axis=-1), axis=-1)
    return list(map(jnp.add, sums, totals(*(array[..., :rest] for array in arrays), axis=-1)))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _in_one_loop(axes: tuple[int, ...], *arrays: jax.Array) -> list[jax.Array]:
    """Sum all the arrays in one reduction.

    XLA splits a long reduction into three loops if it has only one operand. So a single array is
    passed twice.
    """
    operands = list(arrays * 2 if len(arrays) == 1 else arrays)
    zeros = [np.zeros((), array.dtype) for array in operands]
    if isinstance(arrays[0].size, int) and arrays[0].size >= routing.FEWEST_IN_BLOCKS:
        # Otherwise XLA would sum a constant array while it compiles, which takes seconds.
        zeros = jax.lax.optimization_barrier(zeros)
    sums = jax.lax.reduce(operands, zeros, lambda a, b: list(map(jax.lax.add, a, b)), axes)
    return [jax.lax.max(*sums)] if len(arrays) == 1 else list(sums)


@_in_one_loop.defjvp
def _in_one_loop_jvp(axes: tuple[int, ...], primals: Any, tangents: Any) -> Any:
    return _in_one_loop(axes, *primals), [jnp.sum(tangent, axes) for tangent in tangents]


def fold(array: jax.Array) -> jax.Array:
    """Sum along the first axis. If it is short, plain additions run several times faster."""
    return functools.reduce(jnp.add, array) if 0 < len(array) <= 16 else jnp.sum(array, axis=0)


def sum_of_products(a: jax.Array, b: jax.Array, axis: int) -> jax.Array:
    """Return the sum of `a * b` along an axis.

    A short sum is written out term by term, so that XLA does not store the products.
    """
    if not 0 < a.shape[axis] <= routing.MOST_FUSED_TERMS:
        return jnp.sum(a * b, axis)
    part = functools.partial(jax.lax.index_in_dim, axis=axis, keepdims=False)
    return functools.reduce(jnp.add, (part(a, k) * part(b, k) for k in range(a.shape[axis])))
