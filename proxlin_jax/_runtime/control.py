"""Control flow that stays cheap under `vmap` and well typed under `shard_map`."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp

from .allow_lists import jax_is_tested
from .sharding import varying

T = TypeVar("T")

_FEWEST_STORED = 2**14


def select(condition: jax.Array, a: T, b: T) -> T:
    """Choose between two pytrees."""
    return jax.tree.map(lambda x, y: x if x is y else jnp.where(condition, x, y), a, b)


def while_loop(condition: Callable[[T], jax.Array], body: Callable[[T], T], start: T) -> T:
    """Run `jax.lax.while_loop` from a start that may hold constants."""
    return jax.lax.while_loop(condition, lambda state: varying(body(state)), varying(start))


def while_any(condition: Callable[[T], jax.Array], body: Callable[[T], T], start: T) -> T:
    """Run a loop whose body changes nothing unless `condition` holds.

    Under `vmap` it then need not select each member's old state or its new one after every pass.
    """
    return while_loop(lambda state: _poll(condition(state))[0], body, start)


def when(condition: jax.Array, update: Callable[[T], T], value: T) -> T:
    """Apply `update` if `condition` holds.

    Under `vmap` a `cond` always runs both branches, whereas this loop runs only if some member of
    the batch needs it. Its flag is common to all members, because XLA moves work out of a loop
    unless it can see that there is at most one pass.
    """
    anyone, this_one = _poll(jnp.asarray(condition))

    def once(state: tuple[jax.Array, T]) -> tuple[jax.Array, T]:
        return jnp.zeros_like(state[0]), select(this_one, update(state[1]), state[1])

    return while_loop(lambda state: state[0], once, (anyone, value))[1]


def cond(condition: jax.Array, update: Callable[[T], T], value: T) -> T:
    """Do the same by a branch, which copies `value` but out of which XLA moves nothing."""
    anyone, this_one = _poll(jnp.asarray(condition))
    value = varying(value)
    return cast(
        T, jax.lax.cond(anyone, lambda v: select(this_one, update(v), v), lambda v: v, value)
    )


@jax.custom_batching.custom_vmap
def _poll(condition: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return whether it holds for any member, and whether for this one, given that it does."""
    return condition, jnp.ones_like(condition)


@_poll.def_vmap
def _poll_members(_: Any, __: Any, conditions: jax.Array) -> Any:
    return (_poll(jnp.any(conditions))[0], conditions), (False, True)


def computed_once(condition: jax.Array) -> jax.Array:
    """Return a condition that many selections read, without XLA copying all that led to it.

    XLA repeats cheap operations inside each of their users, but never a square root.
    """
    return jax.lax.sqrt(condition.astype(jnp.float32)) > 0


def stored(array: jax.Array) -> jax.Array:
    """Return a large array, which XLA is not to fuse with what reads it.

    Fused with a reshape, a loop over several axes becomes one that divides to find each index.
    """
    if array.size < _FEWEST_STORED or not jax_is_tested():
        return array
    # It uses JAX's internals, which another version may not have.
    from .xla_rewrites import hidden  # noqa: PLC0415

    return hidden(array)
