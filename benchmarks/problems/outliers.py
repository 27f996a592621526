"""Straight lines among gross outliers."""

from typing import Any

import numpy as np

NOISE = 0.1
KINDS = ("scattered", "on one side", "far out in x")


def line(t: Any, slope: Any, intercept: Any) -> Any:
    """Return the model's values."""
    return slope * t + intercept


def spoilt_line(
    kind: str, share: float, seed: int, points: int = 100
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return `t`, `y` and the true parameters. The first `share` of the points are outliers."""
    rng, count = np.random.default_rng(seed), round(share * points)
    t, truth = rng.uniform(0, 10, points), rng.normal(0, [3, 10])
    y = line(t, *truth) + rng.normal(0, NOISE, points)
    y[:count] = (
        y[:count] + rng.uniform(5, 50, count)
        if kind == "on one side"
        else rng.uniform(-50, 50, count)
    )
    if kind == "far out in x":
        t[:count] = rng.uniform(0, 30, count)
    return t, y, truth
