"""One Newton step blended with reweighted least squares, for a smooth loss and no `g`."""

import jax.numpy as jnp

from .._core.counts import tally
from .._core.numerics import divide, inner
from .hessians import Side, factorize, with_curvature
from .model import Accuracy, Guess, Model, Step

# The step is enough if it leaves at most this fraction of the squared gradient.
_MOST_LEFT = 0.8


def suits_reweighting(model: Model, accuracy: Accuracy) -> bool:
    """Tell whether the step applies, and a rough answer would do."""
    h, rough = model.h, accuracy.rule == "estimate" and accuracy.relative != 0
    return bool(rough) and model.g is None and h.is_smooth and h.is_diagonal


def reweighted_step(model: Model, guess: Guess, accuracy: Accuracy) -> Step:
    """Take the step. It is `solved` only if it makes good progress.

    Far from the answer, most residuals are on the straight part of a robust loss, where `h''` is 0,
    so Newton's step overshoots. Reweighted least squares uses the secant `(h'(c) − h'(0)) / c`
    instead, and does not. The weights blend the two, with less of the secant as the steps shorten.
    """
    h, c, zero = model.h, model.c, jnp.zeros_like(model.x)
    side = Side(lambda image: h.gradient(c + image), h.smoothness(), True)
    w, tangent = h.gradient(c), side.diagonal(jnp.zeros_like(c))
    secant = jnp.maximum(divide(w - h.gradient(jnp.zeros_like(c)), c), tangent)
    share = jnp.where(guess.step_norm > 0, jnp.minimum(guess.step_norm / model.typical[1], 1), 1)
    factor = factorize(model, tangent + share * (secant - tangent), model.damping + zero)
    factor = with_curvature(factor, model, accuracy.wanted)

    gradient = model.jacobian.vjp(w)
    u = -factor.solve(gradient)
    z, image, descent = model.x + u / model.scale, model.jacobian.jvp(u), -inner(gradient, u)
    w = side.gradient(image)
    residual = model.residual(u, w, zero)
    solved = factor.energy(residual) <= _MOST_LEFT * descent
    solved &= model.decrease(z, u, image) >= descent / 4
    solved |= descent <= accuracy.floor
    operations = tally(jvp=1, vjp=2, prox_h=3, factorizations=1, inner_steps=1)
    return Step(z, u, image, w, zero, jnp.zeros_like(descent), residual, solved, operations)
