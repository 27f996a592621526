"""The exact line search, and the length of the proximal step that follows it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._core.numerics import divide

_OVERSHOOT = 1.7
_MOST_CHANGE = 4


class Search(NamedTuple):
    """The best multiple of a direction, its decrease, and the factor for the next step size."""

    length: jax.Array
    gain: jax.Array
    growth: jax.Array


def exact_search(slope: jax.Array, curvature: jax.Array, *, limited: bool) -> Search:
    """Minimise a parabola over the positive lengths, or if `limited` over those up to 1.

    The limit is needed if there may be a bound or a kink beyond the end of the proximal step. But a
    search that hits the limit loses conjugacy. So `growth` makes the next proximal step about
    `_OVERSHOOT` times as long as the best length.
    """
    best = jnp.where(slope < 0, divide(-slope, curvature, 1.0), 0)
    length = jnp.minimum(best, 1) if limited else best
    growth = jnp.where(slope < 0, jnp.clip(_OVERSHOOT * best, 1 / _MOST_CHANGE, _MOST_CHANGE), 1)
    return Search(length, -length * (slope + length * curvature / 2), growth)
