"""Arithmetic on many small matrices at once. The last axis runs over them, and so vectorises."""

import functools

import jax
import jax.numpy as jnp

from ..._core import routing
from ..._core.numerics import sum_of_products
from ..._runtime.sharding import varying


def whitened(matrices: jax.Array, *others: jax.Array, modify: jax.Array | None = None) -> jax.Array:
    """Return `L⁻¹ [I, *others]`, where `L Lᵀ = matrices`. Only their upper triangles are read.

    The result is not finite for a matrix that is not positive definite. But if `modify` is true, a
    negative pivot is replaced by its modulus. Its row of the result is then negated as a mark,
    which does not change `L Lᵀ`.
    """

    def root(pivot: jax.Array) -> jax.Array:
        if modify is None:
            return jnp.sqrt(pivot)
        sign = jnp.where(modify & (pivot < 0), -1, 1)
        return sign * jnp.sqrt(sign * pivot)

    n = len(matrices)
    identity = jnp.broadcast_to(jnp.eye(n, dtype=matrices.dtype)[..., None], matrices.shape)
    rows = jnp.concatenate([matrices, identity, *others], axis=1)
    index = jnp.arange(n)[:, None, None]
    if n <= routing.LARGEST_UNROLLED_BLOCK:
        done: list[jax.Array] = []
        for k in range(n):
            row = functools.reduce(jnp.subtract, (above[k] * above for above in done), rows[k])
            done.append(row / root(row[k]))
        return jnp.stack(done)[:, n:]

    def eliminate(k: jax.Array, rows: jax.Array) -> jax.Array:
        row = jax.lax.dynamic_index_in_dim(rows, k, keepdims=False, allow_negative_indices=False)
        pivot = jax.lax.dynamic_index_in_dim(row, k, allow_negative_indices=False)
        row /= root(pivot)
        return jnp.where(index == k, row, rows - jnp.where(index > k, row[:n, None], 0) * row)

    return jnp.asarray(jax.lax.fori_loop(0, n, eliminate, varying(rows)))[:, n:]


def transposed_times(a: jax.Array, b: jax.Array) -> jax.Array:
    """Return `aᵀ b`, for matrices or vectors `b`."""
    return sum_of_products(a if b.ndim == 2 else a[:, :, None], b[:, None], 0)


def times(a: jax.Array, b: jax.Array) -> jax.Array:
    """Return `a b`, for vectors `b`."""
    return sum_of_products(a, b[None], 1)
