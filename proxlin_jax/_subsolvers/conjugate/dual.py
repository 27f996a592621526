"""The dual of a model with kinks, which is a quadratic over a box if `h` is like the L1 norm.

It is `κ(w) + f(Jᵀ w)`. Here `κ(w) = h(c) + h*(w) − w·c` is the Fenchel gap at `u = 0`, and the
gradient of `f` is `−u`, where `u` is the proximal step on `g` along `−Jᵀ w`. Since `κ` is convex,
linear interpolation between two points bounds it from above. The iteration carries that bound, and
so never evaluates `h*`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._core.counts import tally
from ..._core.numerics import divide, inner
from ..._runtime.control import while_loop
from ..fast_gradient import relaxed, surveyed
from ..model import Accuracy, Guess, Model, Step
from .search import exact_search


class _Iterate(NamedTuple):
    w: jax.Array
    pull: jax.Array  # `Jᵀ w`
    kappa: jax.Array
    image: jax.Array  # `J u`
    s: jax.Array  # the last direction
    beta: jax.Array
    lipschitz: jax.Array
    gap: jax.Array
    taken: jax.Array
    solved: jax.Array


def solve_dual(model: Model, guess: Guess, accuracy: Accuracy, max_steps: int) -> Step:
    """Iterate until the duality gap is a small share of the decrease."""
    h, c, jacobian, t = model.h, model.c, model.jacobian, 1 / model.damping
    notes, surveying = surveyed(model, guess, accuracy.wanted)
    stiffness = t * notes.rows

    def primal(pull: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        return model.g_moreau(-t * pull, t)

    def proximal(w: jax.Array, image: jax.Array, lipschitz: jax.Array) -> tuple[jax.Array, ...]:
        steps = lipschitz * stiffness
        y, w = h.moreau(c, image + steps * w, steps)
        return w, jnp.maximum(h.change(y, c - y) - inner(w, c - y), 0)

    def reviewed(state: _Iterate) -> _Iterate:
        z, u, _ = primal(state.pull)
        image = jacobian.jvp(u)
        change = h.change(c, image)
        gap = jnp.maximum(state.kappa + change - inner(state.pull, u), 0)
        met = relaxed(accuracy, state.taken).is_met(gap, -change - model.g_change(z))
        return state._replace(image=image, gap=gap, solved=state.solved | met)

    def advance(state: _Iterate) -> _Iterate:
        ahead, kappa = proximal(state.w + state.beta * state.s, state.image, state.lipschitz)
        s, u = ahead - state.w, primal(state.pull)[1]
        pull = jacobian.vjp(s)
        # With a `g` this is the mean curvature over the step.
        curvature = inner(pull, t * pull if model.g is None else u - primal(state.pull + pull)[1])
        slope = kappa - state.kappa - inner(u, pull)
        length, gain, growth = exact_search(slope, jnp.maximum(curvature, 0), limited=True)
        new = state._replace(
            w=state.w + length * s,
            pull=state.pull + length * pull,
            kappa=state.kappa + length * (kappa - state.kappa),
            s=s,
            lipschitz=state.lipschitz / growth,
            taken=state.taken + 1,
            solved=~(gain > 0) & (state.beta == 0),
        )
        new = reviewed(new)
        descent = proximal(new.w, new.image, new.lipschitz)[0] - new.w
        beta = divide(inner(descent, new.image - state.image), length * curvature)
        return new._replace(beta=jnp.maximum(beta, 0))

    # Take the first step with `u = 0`. The `u` that `guess.w` implies would be the last
    # subproblem's.
    zeros, zero = jnp.zeros_like(c), jnp.zeros_like(t)
    w, kappa = proximal(guess.w, zeros, 2 * notes.lipschitz)
    none, no = jnp.zeros((), int), jnp.asarray(False)
    start = _Iterate(w, jacobian.vjp(w), kappa, zeros, zeros, zero, notes.lipschitz, zero, none, no)
    end = while_loop(
        lambda state: accuracy.wanted & ~state.solved & (state.taken < max_steps),
        advance,
        reviewed(start),
    )
    z, u, v = primal(end.pull)
    each = tally(jvp=1, vjp=1, prox_h=2, prox_g=0 if model.g is None else 3)
    operations = surveying + (end.taken + 1) * each + tally(end.taken, inner_steps=1)
    learnt = notes._replace(lipschitz=end.lipschitz)
    return Step(
        z, u, end.image, end.w, v, end.gap, jnp.zeros_like(u), end.solved, operations, learnt
    )
