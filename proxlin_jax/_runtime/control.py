"""Control flow that stays cheap under `vmap` and well typed under `shard_map`."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp

from .sharding import varying

T = TypeVar("T")


def select(condition: jax.Array, a: T, b: T) -> T:
    """Choose between two pytrees."""
    return jax.tree.map(lambda x, y: x if x is y else jnp.where(condition, x, y), a, b)


def while_loop(condition: Callable[[T], jax.Array], body: Callable[[T], T], start: T) -> T:
    """Run `jax.lax.while_loop`, with the state marked as `varying` inside `shard_map`."""
    return jax.lax.while_loop(condition, lambda state: varying(body(state)), varying(start))


def while_any(condition: Callable[[T], jax.Array], body: Callable[[T], T], start: T) -> T:
    """Run a loop whose body changes nothing unless `condition` holds.

    Under `vmap` the body then runs on all members while the condition holds for any. That saves
    JAX's selection between each member's old and new state after every pass.
    """
    return while_loop(lambda state: _poll(condition(state))[0], body, start)


def when(condition: jax.Array, update: Callable[[T], T], value: T) -> T:
    """Apply `update` if `condition` holds.

    Under `vmap` a `cond` always runs both branches, whereas this loop runs only if some member of
    the batch needs it. All members share the loop's flag, so that XLA can see that there is at most
    one pass. Otherwise XLA would hoist work out of the loop, where it would always run.
    """
    anyone, this_one = _poll(jnp.asarray(condition))

    def once(state: tuple[jax.Array, T]) -> tuple[jax.Array, T]:
        return jnp.zeros_like(state[0]), select(this_one, update(state[1]), state[1])

    return while_loop(lambda state: state[0], once, (anyone, value))[1]


def cond(condition: jax.Array, update: Callable[[T], T], value: T) -> T:
    """Like `when`, with `jax.lax.cond`. This copies `value`, but XLA hoists nothing out of it."""
    anyone, this_one = _poll(jnp.asarray(condition))
    value = varying(value)
    return cast(
        T, jax.lax.cond(anyone, lambda v: select(this_one, update(v), v), lambda v: v, value)
    )


@jax.custom_batching.custom_vmap
def _poll(condition: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return whether `condition` holds for any member of a batch, and whether for this member.

    Outside `vmap` the latter is the constant True, so read it only where the former is true.
    """
    return condition, jnp.ones_like(condition)


@_poll.def_vmap
def _poll_members(_: Any, __: Any, conditions: jax.Array) -> Any:
    return (_poll(jnp.any(conditions))[0], conditions), (False, True)


def computed_once(condition: jax.Array) -> jax.Array:
    """Return `condition` in a form that XLA computes once, however many selections read it.

    XLA recomputes a chain of cheap operations inside each operation that reads its result. It never
    duplicates a square root, so passing through one ends the chain.
    """
    return jax.lax.sqrt(condition.astype(jnp.float32)) > 0
