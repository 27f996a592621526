"""Recording every state of a method."""

import functools

import jax

import proxlin_jax as pl


@functools.partial(jax.jit, static_argnames="steps")
def trajectory(problem: pl.Problem, method: pl.Method, steps: int) -> pl.State:
    """Return the states after 0 to `steps` steps, stacked, with no tolerance to end early."""

    def advance(state: pl.State, _: None) -> tuple[pl.State, pl.State]:
        return method.step(problem, state, rtol=0.0), state

    return jax.lax.scan(advance, method.init(problem), length=steps + 1)[1]
