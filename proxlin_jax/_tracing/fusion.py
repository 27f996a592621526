"""Keeping XLA from fusing an array with its readers."""

import functools
import importlib
from collections.abc import Callable

import jax
import jax.numpy as jnp

from .._core import routing


def stored(array: jax.Array, fewest: int = routing.FEWEST_STORED) -> jax.Array:
    """Return `array`. From `fewest` entries on, XLA stores it and does not fuse it with a reader.

    If a loop over several axes is fused with a reshape, it needs a division to find each index.
    """
    return array if array.size < fewest else _through_a_call()(array)


@functools.cache
def _through_a_call() -> Callable[[jax.Array], jax.Array]:
    """Return a copy that XLA does not inline, or the identity if this JAX cannot ask for that."""
    copy = jax.jit(lambda array: jnp.copy(array))

    def call(array: jax.Array) -> jax.Array:
        metadata = importlib.import_module("jax.experimental.xla_metadata")
        return jnp.asarray(metadata.set_xla_metadata(copy(array), inlineable="false"))

    try:
        jax.eval_shape(call, 0.0)
    except (ImportError, AttributeError, TypeError):
        return lambda array: array
    return call
