"""Robust phase retrieval: recover `x` from `(A x)²` when some measurements are corrupted."""

from typing import Any, NamedTuple

import jax
import numpy as np


def misfit(x: jax.Array, a: jax.Array, b: jax.Array) -> jax.Array:
    """Return the predicted measurements less the observed ones."""
    return (a @ x) ** 2 - b


class Instance(NamedTuple):
    """A matrix, its measurements, the signal, and a start 30% away from it."""

    a: np.ndarray
    b: np.ndarray
    signal: np.ndarray
    start: np.ndarray

    def error(self, x: Any) -> float:
        """Return the relative error of `x`, whose sign the data cannot tell."""
        distance = min(np.linalg.norm(np.asarray(x) - sign * self.signal) for sign in (1, -1))
        return float(distance / np.linalg.norm(self.signal))


def make(n: int = 400, condition: float = 1.0, seed: int = 0, *, rotate: bool = False) -> Instance:
    """Draw `8 n` Gaussian measurements, and replace a fifth of them by unrelated values.

    The columns are scaled geometrically to the given condition number. With `rotate` they are then
    mixed, so that no scaling of the unknowns undoes it.
    """
    rng = np.random.default_rng(seed)
    m = 8 * n
    a = rng.normal(size=(m, n)) * np.geomspace(1, 1 / condition, n)
    if rotate:
        a = a @ np.linalg.qr(rng.normal(size=(n, n)))[0]
    signal, offset = rng.normal(size=(2, n))
    b = (a @ signal) ** 2
    corrupted = rng.choice(m, m // 5, replace=False)
    b[corrupted] = 10 * b.mean() * np.abs(rng.normal(size=corrupted.size))
    start = signal + 0.3 * offset * np.linalg.norm(signal) / np.linalg.norm(offset)
    return Instance(a, b, signal, start)
