"""The exact minimum along a line of a convex quadratic plus kinks."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._runtime.control import while_loop

# After this many secant steps, every other one bisects.
_SECANT_STEPS = 4
# Enough to bisect the whole range of float64 down to one number.
_MOST_EVALUATIONS = 140


class _Bracket(NamedTuple):
    low: jax.Array
    high: jax.Array
    trial: jax.Array
    taken: jax.Array


def least_along(
    descent: jax.Array,
    curvature: jax.Array,
    breakpoints: jax.Array,
    jumps: jax.Array,
    wanted: jax.Array,
) -> jax.Array:
    """Return where the slope `curvature t − descent + Σ {jumps : breakpoints ≤ t}` changes sign.

    If that is at a breakpoint, the result equals it exactly. This is a weighted median, found
    without sorting: each trial point narrows the bracket at least to the breakpoint next to it.
    """

    def refine(state: _Bracket) -> _Bracket:
        t = state.trial
        passed = breakpoints <= t
        rise = jnp.sum(jnp.where(passed, jumps, 0))
        before = jnp.max(jnp.where(passed, breakpoints, 0))
        after = jnp.min(jnp.where(passed, jnp.inf, breakpoints))
        root = (descent - rise) / curvature  # The zero of the linear piece that contains `t`.
        low = jnp.maximum(state.low, jnp.minimum(root, after))
        high = jnp.minimum(state.high, jnp.maximum(root, before))
        secant = jnp.where(rise > 0, t * (descent / (rise + curvature * t)), low)
        secant = jnp.where(secant < high, jnp.maximum(secant, low), low)
        middle = jnp.maximum(jnp.sqrt(low) * jnp.sqrt(high), low)
        bisect = (state.taken >= _SECANT_STEPS) & (state.taken & 1 == 0) & (middle < high)
        return _Bracket(low, high, jnp.where(bisect, middle, secant), state.taken + 1)

    zero, first = jnp.zeros_like(descent), jnp.min(breakpoints)
    high = jnp.where(wanted, descent / curvature, zero)
    low = jnp.minimum(first, high)
    return while_loop(
        lambda state: (state.low < state.high) & (state.taken < _MOST_EVALUATIONS),
        refine,
        _Bracket(low, high, low, jnp.int32(0)),
    ).low
