"""The truncated Newton step (Nocedal and Wright, section 7.1), within bounds.

For a quadratic `h` the model is `gradientᵀ u + uᵀ B u / 2 + g`, with `B = Jᵀ ∇²h J + H + damping`.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._core.counts import tally
from ..._core.numerics import divide, epsilon, inner, magnitude
from ..._runtime.control import while_loop
from ..fast_gradient import BRISK_STEPS, FORCING
from ..model import Accuracy, Guess, Model, Step
from .search import exact_search

# Nash and Sofer's test: stop once an iteration gains less than this fraction of the mean gain.
_SLOWED = 0.15
# Apply that test only once the decrease is this many times `accuracy.floor`. A smaller decrease
# could be mistaken for convergence.
_VISIBLE = 1e4
# With `H` the model may have no minimum, so a step is at most this multiple of the last (Steihaug).
_RADIUS = 4


class _Iterate(NamedTuple):
    u: jax.Array
    gradient: jax.Array
    s: jax.Array  # the last direction
    conjugate: jax.Array  # `B s / sᵀ B s`
    t: jax.Array  # the next proximal step
    safe: jax.Array  # a step that descends without a search
    decrease: jax.Array
    taken: jax.Array
    solved: jax.Array


def solve_primal(model: Model, guess: Guess, accuracy: Accuracy, max_steps: int) -> Step:
    """Iterate until the residual is small, progress slows, or the step leaves its radius."""
    h, jacobian, scale, (w_size, c_size) = model.h, model.jacobian, model.scale, model.typical
    first, diagonal, rest = jacobian.vjp(h.gradient(model.c)), model.damping, model
    ridge = model.g if model.g is not None and model.g.function._is_quadratic else None
    if ridge is not None:
        first += ridge.gradient(model.x) / scale
        diagonal += ridge.smoothness() / scale / scale
        rest = dataclasses.replace(model, g=None)

    def proximal(u: jax.Array, move: jax.Array, t: jax.Array) -> jax.Array:
        return move if rest.g is None else rest.g_moreau(u + move, t)[1] - u

    def residual(u: jax.Array, gradient: jax.Array, t: jax.Array) -> jax.Array:
        return magnitude(gradient + rest.g_moreau(u - t * gradient, t)[2])

    zeros, t = jnp.zeros_like(first), 1 / (model.damping + w_size / c_size)
    initial = residual(zeros, first, t / 2)
    least_residual = 16 * epsilon(first) * w_size
    target = jnp.maximum(FORCING * initial, least_residual)
    curved = model.hessian is not None and model.hessian.active
    radius = jnp.maximum(_RADIUS * guess.step_norm, epsilon(t) ** 0.25 * c_size)
    radius = jnp.where(curved, radius, jnp.inf)

    def advance(state: _Iterate) -> _Iterate:
        u, gradient, t, taken = state.u, state.gradient, state.t, state.taken + 1
        beta = jnp.maximum(-inner(proximal(u, -t * gradient, t), state.conjugate), 0)
        s = proximal(u, beta * state.s - t * gradient, t)
        product = jacobian.vjp(h.smoothness() * jacobian.jvp(s)) + model.hvp(s) + diagonal * s
        slope, curvature, square = inner(gradient, s), inner(s, product), inner(s, s)
        if rest.g is not None:
            slope += rest.g.change(model.x + u / scale, s / scale)
        # Bound the curvature from below, by half the damping and by what keeps the move within the
        # radius. If the bound takes effect, this iteration is the last.
        least = jnp.maximum(model.damping * square / 2, -slope * square**0.5 / radius)
        bounded = jnp.maximum(curvature, least)
        length, gain, growth = exact_search(slope, bounded, limited=rest.g is not None)
        u, gradient, decrease = u + length * s, gradient + length * product, state.decrease + gain
        safe = 1 / jnp.maximum(1 / state.safe, 2 * divide(curvature, square))
        visible = decrease > _VISIBLE * accuracy.floor
        slowed = (taken * gain < _SLOWED * decrease) & visible
        # The first residual may be mostly the rounding error of a few steep rows, so a fraction of
        # it can be too loose a target. Accept that target only after a clear decrease or many
        # steps.
        enough = jnp.where(visible | (taken >= BRISK_STEPS), target, least_residual)
        solved = ~(residual(u, gradient, safe) > enough)
        solved |= (curvature < least) | (magnitude(u) > radius)
        solved |= jnp.where(gain > 0, slowed, beta == 0)
        conjugate = jnp.where(gain > 0, divide(product, curvature), 0)
        return _Iterate(u, gradient, s, conjugate, t * growth, safe, decrease, taken, solved)

    none, done = jnp.zeros((), int), ~(initial > target)
    end = while_loop(
        lambda state: accuracy.wanted & ~state.solved & (state.taken < max_steps),
        advance,
        _Iterate(zeros, first, zeros, zeros, t, t / 2, jnp.zeros_like(t), none, done),
    )
    # The line search may stop just short of bounds and kinks. One more proximal step lands on them.
    z, u, v = rest.g_moreau(end.u if rest.g is None else end.u - end.safe * end.gradient, end.safe)
    v = v if ridge is None else ridge.gradient(z) / scale
    image = jacobian.jvp(u)
    w = h.gradient(model.c + image)
    each = tally(jvp=1, vjp=1, prox_g=0 if rest.g is None else 3)
    each += tally(curved, hvp=1)
    operations = (end.taken + 1) * each + tally(end.taken, inner_steps=1) + tally(vjp=1, prox_h=2)
    gap = jnp.zeros_like(t)
    return Step(z, u, image, w, v, gap, model.residual(u, w, v), end.solved, operations)
