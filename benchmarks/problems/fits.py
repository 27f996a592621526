"""Batches of small curve fits: 4 parameters and 64 points."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

T = np.linspace(-4, 4, 64)
NOISE = 0.05


class Model(NamedTuple):
    """A curve for either array library, its Jacobian in NumPy, a start, and its truths' range."""

    curve: Callable[[Any, Any], Any]
    jacobian: Callable[..., np.ndarray]
    start: np.ndarray
    limits: tuple[list[float], list[float]]

    def residual(self, x: Any, y: Any) -> Any:
        """Return the curve less the data."""
        return self.curve(x, jnp) - y

    def data(self, count: int, outliers: float = 0.0) -> np.ndarray:
        """Draw noisy curves, with this share of their points thrown far off."""
        rng, ys = np.random.default_rng(0), np.empty((count, T.size), jnp.result_type(float))
        for part in np.array_split(ys, -(-count // 10_000)):
            truths = rng.uniform(*self.limits, (len(part), 4))
            spread = np.where(rng.random(part.shape) < outliers, 2, NOISE)
            part[:] = self.curve(truths.T[..., None], np) + spread * rng.normal(size=part.shape)
        return ys


def _peak(x: Any, xp: Any) -> Any:
    return x[0] * xp.exp(-(((T - x[1]) / x[2]) ** 2) / 2) + x[3]


def _peak_jacobian(x: np.ndarray, *_: Any) -> np.ndarray:
    z = (T - x[1]) / x[2]
    bell = np.exp(-z * z / 2)
    slope = x[0] / x[2] * z * bell
    return np.array([bell, slope, slope * z, np.ones(T.size)]).T


def _sigmoid(x: Any, xp: Any) -> Any:
    return x[0] / (1 + xp.exp(x[2] * (x[1] - T))) + x[3]


def _sigmoid_jacobian(x: np.ndarray, *_: Any) -> np.ndarray:
    rise = 1 / (1 + np.exp(x[2] * (x[1] - T)))
    slope = x[0] * rise * (1 - rise)
    return np.array([rise, -slope * x[2], slope * (T - x[1]), np.ones(T.size)]).T


_START = np.array([1.0, 0, 1, 0])
MODELS = {
    "peak": Model(_peak, _peak_jacobian, _START, ([1, -1, 0.6, -0.5], [3, 1, 1.5, 0.5])),
    "sigmoid": Model(_sigmoid, _sigmoid_jacobian, _START, ([1, -1, 1, -0.5], [3, 1, 3, 0.5])),
}
