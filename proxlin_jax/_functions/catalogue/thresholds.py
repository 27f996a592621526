"""Scalar equations behind the proximal maps that couple all entries.

Each root is found without derivatives and then refined by one exact, differentiable step.
"""

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jax.typing import ArrayLike

from ..._core.numerics import divide, norm
from ..._runtime.control import while_loop

_MOST_NEWTON_STEPS = 100
_Ascent = tuple[jax.Array, jax.Array, jax.Array]


def level(heights: jax.Array, volume: ArrayLike, widths: ArrayLike = 1.0) -> jax.Array:
    """Solve `Σ widths · max(heights − τ, 0) = volume` for `τ`, without sorting."""

    def solve(above: jax.Array) -> jax.Array:
        width = jnp.where(above, widths, 0).astype(heights.dtype)
        return divide(jnp.sum(width * heights) - volume, jnp.sum(width))

    def prune(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        above, _ = state
        # Always keep the largest entry, even if `volume` is 0 or below the rounding error.
        kept = above & ((heights > stop_gradient(solve(above))) | (heights == jnp.max(heights)))
        return kept, jnp.any(kept != above)

    start = jnp.ones(heights.shape, bool), jnp.asarray(True)
    above, _ = while_loop(lambda state: state[1], prune, start)
    return solve(above)


def onto_simplex(y: jax.Array, total: ArrayLike) -> jax.Array:
    """Project a vector onto `{p ≥ 0 : Σ p = total}`, accurately however large `y` is."""
    y = y - stop_gradient(jnp.max(y))
    excess = y - level(y, total)
    return jnp.where(excess > 0, excess, 0)


def shrink(y: jax.Array, amount: ArrayLike, length: jax.Array) -> jax.Array:
    """Shorten `y`, whose norm is `length`, by `amount`, stopping at 0."""
    return y * jnp.where(length > amount, 1 - divide(amount, length), 0)


def shrink_weighted(y: jax.Array, weight: jax.Array, t: ArrayLike) -> jax.Array:
    """Return the proximal point of `‖weight * y‖`.

    It is `p = y s / (s + t weight²)`, where `s = ‖weight * p‖`. As in a trust-region subproblem,
    `s` is found by Newton's method on `1 / ‖weight * y / (s + t weight²)‖ = 1`, whose iterates
    increase monotonically from 0.
    """

    def refine(s: jax.Array, y: jax.Array, weight: jax.Array, t: ArrayLike) -> jax.Array:
        spread = s + t * weight**2
        dual = divide(weight * jnp.abs(y), spread)
        length = norm(dual)
        step = divide(length - 1, jnp.sum(divide(divide(dual, length) ** 2, spread)))
        return jnp.where(s + step > 0, s + step, 0)

    def advance(state: _Ascent) -> _Ascent:
        _, s, count = state
        return s, refine(s, *stop_gradient((y, weight, t))), count + 1

    zero = jnp.zeros((), weight.dtype)
    _, s, _ = while_loop(
        lambda state: (state[1] > state[0]) & (state[2] < _MOST_NEWTON_STEPS),
        advance,
        (zero - 1, zero, jnp.asarray(0)),
    )
    s = refine(stop_gradient(s), y, weight, t)
    return y * divide(s, s + t * weight**2, 1.0)
