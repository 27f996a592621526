"""The one loop that runs every method."""

import functools

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from ._core.kernel import run_as_one_kernel
from ._core.records import is_valid
from ._core.status import Status, first_status
from ._methods.base import Method, State, Tolerance
from ._methods.problem import Problem
from ._solution import History, Solution

Limits = tuple[ArrayLike | None, ArrayLike, ArrayLike]


@functools.partial(jax.jit, static_argnames="history_length")
def run(
    problem: Problem,
    method: Method,
    limits: Limits,
    key: jax.Array | None,
    history_length: int | None,
) -> Solution:
    """Step until the method ends or reaches the limits `(rtol, atol, max_steps)`."""
    return run_as_one_kernel(lambda: _iterate(problem, method, limits, key, history_length))


def _iterate(
    problem: Problem,
    method: Method,
    limits: Limits,
    key: jax.Array | None,
    history_length: int | None,
) -> Solution:
    rtol, atol, max_steps = limits
    with jax.default_matmul_precision("highest"):
        composite = problem._composite()
        tolerance = Tolerance.of(rtol, atol, composite.x0)
        in_range = (tolerance.rtol >= 0) & (tolerance.atol >= 0) & jnp.greater_equal(max_steps, 0)
        composite = composite.requiring(in_range & is_valid(method))
        state = method._init(composite, key)

        def advance(carry: tuple[State, History | None]) -> tuple[State, History | None]:
            state = method._step(composite, carry[0], tolerance)
            return state, _record(carry[1], state)

        history = None
        if history_length is not None:
            blank = jnp.full(history_length, jnp.nan, state.value.dtype)
            history = History(blank.at[0].set(state.value), blank)
        state, history = jax.lax.while_loop(
            lambda carry: carry[0].running & (carry[0].steps < max_steps), advance, (state, history)
        )
    return Solution(
        x=state.x,
        value=state.value,
        dual=state.dual,
        stationarity=state.stationarity,
        status=first_status((state.running, Status.MAX_STEPS), otherwise=state.status),
        steps=state.steps,
        counts=state.counts,
        history=history,
    )


def _record(history: History | None, state: State) -> History | None:
    if history is None:
        return None
    return History(
        history.value.at[state.steps].set(state.value),
        history.stationarity.at[state.steps - 1].set(state.stationarity),
    )
