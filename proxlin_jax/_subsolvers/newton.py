"""Semismooth Newton steps on an augmented Lagrangian, for any `h` and `g`."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._core.control import select, when
from .._core.counts import tally
from .._core.numerics import epsilon, inner, norm
from .line_search import line_search
from .model import Accuracy, Guess, Model, Step, Subsolver
from .stiffness import Side, convexify, natural_steps, newton_factor

# Penalties, as multiples of their natural size: the first, and the growth per multiplier update.
_FIRST_PENALTY = 10.0
_PENALTY_GROWTH = 10.0
# The penalty on `g` must dominate the one on `h`, through which the same unknowns are pulled.
_G_EMPHASIS = 10.0


class _Iterate(NamedTuple):
    u: jax.Array
    image: jax.Array
    w: jax.Array
    v: jax.Array
    penalty: jax.Array
    blocked: jax.Array
    count: jax.Array
    step: Step


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Newton(Subsolver):
    """Newton's method with a line search, which needs only proximal maps and their derivatives.

    A nonsmooth function is replaced by its Moreau envelope about a multiplier. Each time Newton's
    method has nearly minimised that augmented Lagrangian, the multiplier moves to the envelope's
    slope and the smoothing shrinks.
    """

    max_steps: int = 100

    def _prepare(self, model: Model, guess: Guess) -> Model:
        return convexify(model, guess, keep_if_definite=True)

    def _solve(self, model: Model, guess: Guess, accuracy: Accuracy) -> Step:
        h, g, jacobian = model.h, model.g, model.jacobian
        h_natural, g_natural = natural_steps(model, guess.reach)
        sharp_g = g is not None and not g.is_smooth
        # Beyond this, rounding in the proximal point would swamp the slope derived from it.
        most_penalty = epsilon(model.x) ** -0.6

        def advance(state: _Iterate) -> _Iterate:
            h_steps, g_steps = h_natural / state.penalty, g_natural / (_G_EMPHASIS * state.penalty)
            sides = Side.of_h(model, state.w, h_steps), Side.of_g(model, state.v, g_steps)

            def gradient(u: jax.Array, image: jax.Array) -> tuple[jax.Array, ...]:
                w, v = sides[0].slope(image), sides[1].slope(u)
                return jacobian.vjp(w) + v + model.damping * u + model.bend(u), w, v

            start = gradient(state.u, state.image)[0]
            # Where the model is flat the Newton step is enormous, and a line search would stop at
            # one kink per iteration. After such a step, limit the next to a plausible length.
            radius = 10 * jnp.maximum(guess.reach, norm(state.u))
            brake = jnp.where(state.blocked & (radius > 0), norm(start) / radius, 0)
            factor = newton_factor(model, sides, state.u, state.image, model.damping + brake)
            if model.curvature is not None:
                matrix, active, _ = model.curvature
                curved = when(active, lambda factor: factor.plus(matrix), factor)
                factor = select(curved.is_finite, curved, factor)
            du = -factor.solve(start)
            dimage = jacobian.jvp(du)
            descent = -inner(start, du)
            wanted = accuracy.wanted & ~state.step.solved & (descent > epsilon(du) * accuracy.floor)
            length, evaluations = _search(model, sides, state, (du, dimage), descent, wanted)
            u, image = state.u + length * du, state.image + length * dimage

            residual, w, v = gradient(u, image)
            z, u_z, image_z = model.x + u / model.scale, u, image
            if sharp_g:
                z, u_z, _ = model.g_split(u + g_steps * state.v, g_steps)
                image_z = jacobian.jvp(u_z)
            offset = image_z - image + (0 if h.is_smooth else h_steps * (w - state.w))
            gap = model.h_gap(model.c + image_z, offset, w)
            # The multipliers' own move measures how far the smoothing is from exact.
            moved = sharp_g * inner(g_steps, (v - state.v) ** 2)
            moved += (not h.is_smooth) * inner(h_steps, (w - state.w) ** 2)
            decrement = jnp.sum(factor.whiten(residual) ** 2)
            blocked = length < 0.5
            decrement = jnp.where(blocked, jnp.maximum(decrement, length * descent), decrement)
            error = gap + moved + 10 * decrement
            solved = accuracy.is_met(error, model.decrease(z, u_z, image_z))
            update = decrement <= 0.1 * moved
            operations = tally(jvp=1 + sharp_g, vjp=2, factorizations=1, inner_steps=1)
            operations += (evaluations + 2) * tally(prox_h=1, prox_g=g is not None)
            residual += model.damping * (u_z - u) + model.bend(u_z - u)
            step = Step(z, u_z, image_z, w, v, gap, residual, solved, state.step.tally + operations)
            stiffer = jnp.minimum(state.penalty * _PENALTY_GROWTH, most_penalty)
            w, v, penalty = select(update, (w, v, stiffer), (state.w, state.v, state.penalty))
            return _Iterate(u, image, w, v, penalty, blocked, state.count + 1, step)

        u, image, no = jnp.zeros_like(model.x), jnp.zeros_like(model.c), jnp.asarray(False)
        zero = jnp.zeros((), u.dtype)
        nothing = Step(model.x, u, image, guess.w, guess.v, zero, u, no, tally())
        first = _Iterate(
            u, image, guess.w, guess.v, zero + _FIRST_PENALTY, no, jnp.zeros((), int), nothing
        )
        return jax.lax.while_loop(
            lambda state: accuracy.wanted & ~state.step.solved & (state.count < self.max_steps),
            advance,
            first,
        ).step


def _search(
    model: Model,
    sides: tuple[Side, Side],
    state: _Iterate,
    direction: tuple[jax.Array, jax.Array],
    descent: jax.Array,
    wanted: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """Minimise the augmented Lagrangian along `direction`, which is a step and its image."""
    du, dimage = direction
    pull = model.damping * du + model.bend(du)

    def derivatives(length: jax.Array) -> tuple[jax.Array, jax.Array]:
        u, image = state.u + length * du, state.image + length * dimage
        first, second = inner(pull, u), inner(pull, du)
        for side, at, along in zip(sides, (image, u), (dimage, du), strict=True):
            first += inner(side.slope(at), along)
            second += inner(side.hessian_times(at, along), along)
        return first, second

    return line_search(derivatives, descent, wanted)
