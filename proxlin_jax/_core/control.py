"""Control flow that stays cheap under `vmap`."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp

T = TypeVar("T")


def select(condition: jax.Array, a: T, b: T) -> T:
    """Choose between two pytrees."""
    return jax.tree.map(lambda x, y: x if x is y else jnp.where(condition, x, y), a, b)


def when(condition: jax.Array, update: Callable[[T], T], value: T) -> T:
    """Apply `update` if `condition` holds.

    Under `vmap` a `cond` always runs both branches, whereas this loop runs only if some member of
    the batch needs it.
    """
    return jax.lax.while_loop(
        lambda state: state[0],
        lambda state: (jnp.zeros_like(state[0]), update(state[1])),
        (condition, value),
    )[1]
