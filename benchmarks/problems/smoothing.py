"""Kalman smoothing of a Van der Pol oscillator that is kicked now and then."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

_DT, _DRIFT, _NOISE = 0.05, 0.01, 0.1


def advance(position: jax.Array, speed: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Take one semi-implicit Euler step."""
    speed = speed + _DT * ((1 - position**2) * speed - position)
    return position + _DT * speed, speed


def misfit(states: jax.Array, seen: jax.Array) -> dict[str, jax.Array]:
    """Return the disturbances and the measurement errors, each over its usual size."""
    predicted = jnp.stack(advance(*states[:-1].T), axis=1)
    return {"process": (states[1:] - predicted) / _DRIFT, "seen": (states[:, 0] - seen) / _NOISE}


class Instance(NamedTuple):
    """The true positions and speeds, the measured positions, and a start made from those."""

    states: np.ndarray
    seen: np.ndarray
    start: np.ndarray


def make(steps: int, seed: int = 0) -> Instance:
    """Simulate, with a kick to the speed at one step in a hundred."""
    rng = np.random.default_rng(seed)
    pushes = _DRIFT * rng.normal(size=(steps, 2))
    pushes[:, 1] += rng.normal(size=steps) * (rng.random(steps) < 0.01)
    states, state = np.empty((steps, 2)), np.array([2.0, 0.0])
    for k, push in enumerate(pushes):
        states[k] = state = np.array(advance(*state)) + push
    seen = states[:, 0] + _NOISE * rng.normal(size=steps)
    return Instance(states, seen, np.stack([seen, np.zeros(steps)], axis=1))
