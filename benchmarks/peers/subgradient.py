"""The subgradient method with geometric steps, tuned with knowledge of the answer."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..harness import Timed, compiled


def cut_short(run: Timed, error: Callable[[Any], float], target: float) -> Timed:
    """Stop a solve, whose last argument is `max_steps`, at the target that the peer is told too."""
    while True:
        sooner = run.on(*run.arguments[:-1], int(run.result.steps) - 1)
        if error(sooner.result.x) > target:
            return run
        run = sooner


def tuned(
    slope: Callable[..., jax.Array],
    start: Any,
    args: tuple[Any, ...],
    error: Callable[[Any], float],
    target: float,
) -> Timed:
    """Return the run with the fastest decay of its steps that reaches the `target` error."""

    def method(x: jax.Array, args: Any, first: float, decay: float, steps: int) -> jax.Array:
        def step(k: jax.Array, x: jax.Array) -> jax.Array:
            direction = slope(x, *args)
            return x - first * decay**k * direction / jnp.linalg.norm(direction)

        return jax.lax.fori_loop(0, steps, step, x)

    size = float(np.linalg.norm(start))
    program = compiled(method, start, args, size, 0.9, 1)
    for decay in np.arange(0.72, 0.99, 0.02).tolist():
        for share in (0.05, 0.1, 0.2):
            steps = int(np.log(target / share) / np.log(decay)) + 1
            run = program.on(start, args, share * size, decay, steps)
            if error(run.result) <= target:
                return run
    return run
