"""Finding the minimum of a convex function along a line, from its derivatives."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._runtime.control import while_loop

_MOST_EVALUATIONS = 40
_FLAT = 0.1
_LONGEST = 1e3


class _Bracket(NamedTuple):
    length: jax.Array
    low: jax.Array
    high: jax.Array
    taken: jax.Array
    searching: jax.Array


def line_search(
    derivatives: Callable[[jax.Array], tuple[jax.Array, jax.Array]],
    descent: jax.Array,
    wanted: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """Return a length at which the slope has nearly vanished, and the count of evaluations.

    `derivatives(length)` gives the first and second derivative, and `descent` is minus the first
    derivative at 0. The search takes Newton steps, which are exact once they reach the right piece
    of a piecewise quadratic. If one leaves the bracket, the search bisects on a logarithmic scale
    instead, since a kink can lie at any scale.
    """

    def refine(state: _Bracket) -> _Bracket:
        length = state.length
        first, second = derivatives(length)
        low = jnp.where(first < 0, length, state.low)
        high = jnp.where(first < 0, state.high, length)
        newton = length - first / second
        split = jnp.where(low > 0, jnp.sqrt(low) * jnp.sqrt(high), high * jnp.minimum(high, 0.1))
        inside = (newton > low) & (newton < jnp.minimum(high, 10 * length))
        following = jnp.where(inside, newton, jnp.minimum(split, 10 * length))
        found = (jnp.abs(first) <= _FLAT * descent) | (low >= _LONGEST)
        spent = (state.taken + 1 >= _MOST_EVALUATIONS) | (high - low <= 1e-6 * low)
        length = jnp.where(found, length, jnp.where(spent, jnp.where(low > 0, high, 0), following))
        return _Bracket(length, low, high, state.taken + 1, ~found & ~spent)

    one = jnp.ones_like(descent)
    start = _Bracket(one, 0 * one, jnp.inf * one, jnp.zeros((), int), wanted)
    end = while_loop(lambda state: state.searching, refine, start)
    return jnp.where(jnp.isfinite(end.length), end.length, end.low), end.taken
