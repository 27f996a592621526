"""The exact line search, and the length of the proximal step that follows it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._core.numerics import divide

_OVERSHOOT = 1.7
_MOST_CHANGE = 4


class Search(NamedTuple):
    """The multiple of a direction to take, what that gains, and the factor for the next step."""

    length: jax.Array
    gain: jax.Array
    growth: jax.Array


def exact_search(slope: jax.Array, curvature: jax.Array, *, limited: bool) -> Search:
    """Minimise a parabola over the positive lengths, or if `limited` over those up to 1.

    Beyond the end of a proximal step there may be a bound or a kink. So the next one is made to
    overshoot, since a search that is cut short loses conjugacy.
    """
    best = jnp.where(slope < 0, divide(-slope, curvature, 1.0), 0)
    length = jnp.minimum(best, 1) if limited else best
    growth = jnp.where(slope < 0, jnp.clip(_OVERSHOOT * best, 1 / _MOST_CHANGE, _MOST_CHANGE), 1)
    return Search(length, -length * (slope + length * curvature / 2), growth)
