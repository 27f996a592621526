"""Showing the progress of a compiled solve."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from .._core.numerics import epsilon
from .._execution.progress_bar import Bar
from .base import State

_BAR = Bar()


def share_done(
    state: State, largest: jax.Array, rtol: jax.Array, max_steps: ArrayLike
) -> jax.Array:
    """Estimate progress, from the steps used or from the digits that the stationarity has lost."""
    digits = jnp.log(state.stationarity / largest) / jnp.log(jnp.maximum(rtol, epsilon(rtol)))
    used = (state.steps / jnp.maximum(max_steps, 1)).astype(digits.dtype)
    return jnp.where(state.running, jnp.clip(jnp.fmax(digits, used), 0, 0.99), 1)


def report(state: State, share: jax.Array, *, finished: bool) -> None:
    """Draw the bar. Under `vmap` it shows the member that is furthest behind."""
    _reporter(finished)(share, state.steps, state.value, state.stationarity)


@functools.cache
def _reporter(finished: bool) -> Callable[..., None]:
    def draw(share: Any, steps: Any, value: Any, stationarity: Any) -> None:
        text = f"step {steps}  value {value:.8g}  stationarity {stationarity:.1e}"
        _BAR.show(float(share), text, finished=finished)

    @jax.custom_batching.custom_vmap
    def send(*numbers: jax.Array) -> None:
        jax.debug.callback(draw, *numbers)

    @send.def_vmap
    def _(size: int, batched: list[bool], *numbers: jax.Array) -> tuple[None, None]:
        columns = [jnp.broadcast_to(number, (size,)) for number in numbers]
        last = jnp.argmax(columns[1]) if finished else jnp.argmin(columns[0])
        send(*(column[last] for column in columns))
        return None, None

    return send
