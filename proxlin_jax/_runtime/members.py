"""The primitive through which a member of a `vmap` sees whether any member meets a condition.

It uses JAX's internals, so `control` imports it only on a tested JAX.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

_poll = Primitive("proxlin_poll")


def poll(condition: jax.Array) -> list[jax.Array]:
    """Return whether it holds for any member, and whether for this one, given that it does."""
    return list(_poll.bind(condition))


def _alone(condition: jax.Array) -> list[jax.Array]:
    return [condition, jnp.ones_like(condition)]


def _batched(conditions: Any, axes: Any) -> Any:
    return [poll(jnp.any(conditions[0]))[0], conditions[0]], [None, axes[0]]


_poll.multiple_results = True
_poll.def_impl(_alone)
_poll.def_abstract_eval(lambda condition: [condition, condition])
mlir.register_lowering(_poll, mlir.lower_fun(_alone))
batching.primitive_batchers[_poll] = _batched
