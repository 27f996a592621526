"""A matrix-free search for a direction of negative curvature at a stationary point."""

import jax
import jax.numpy as jnp

from .._core.counts import tally
from .._core.numerics import divide, epsilon
from .._linalg.conjugate_gradients import Linear, concave_direction
from .._runtime.sharding import varying
from .hessians import Side, natural_steps
from .model import Guess, Model

_MOST_STEPS = 50
# Roughly the probability that a search which ends before `_MOST_STEPS` has missed such a direction.
_RISK = 0.03


def negative_curvature(model: Model, hvp: Linear, guess: Guess) -> tuple[jax.Array, jax.Array]:
    """Return a direction in which the model's curvature is −1, or else 0, and a tally.

    The curvature is that of `Jᵀ ∇²h J + ∇²g + H`. A nonsmooth function is replaced by its Moreau
    envelope, which has a large curvature across each active kink. An unknown that is on a bound or
    a kink of `g` is held fixed.
    """
    assert guess.key is not None
    jacobian, x = model.jacobian, model.x
    h_steps, g_steps = natural_steps(model, guess.step_norm)
    if guess.notes is not None:
        # Any large curvature across a kink will do. Choose it to equilibrate the rows of the
        # Jacobian, so that conjugate gradients converge sooner.
        rows = guess.notes.rows * model.h.weights() ** 2
        h_steps = model.h.tie(h_steps * jnp.where(rows > 0, rows / jnp.mean(rows), 1))
    # A kink or bound whose multiplier is 0 blocks movement to one side only, so treat it as
    # inactive: use the smaller of the curvatures at a distance `margin` on either side.
    margin = epsilon(x) ** (1 / 3) * model.typical[1] / model.h.count**0.5
    h = Side.of_h(model, guess.w, h_steps).softer(divide(margin, model.h.weights()))
    g = Side.of_g(model, guess.v, g_steps).softer(margin)
    h_hessian, g_hessian = _hessian(h, model.c), _hessian(g, x)
    free = jnp.ones_like(x, bool)
    if model.g is not None and g.is_diagonal and not model.g.is_smooth:
        free = g_hessian(jnp.ones_like(x)) < (1 - epsilon(x) ** 0.5) * g.bound

    def product(u: jax.Array) -> jax.Array:
        pull = jacobian.vjp(h_hessian(jacobian.jvp(u)))
        return free * (pull + g_hessian(u) + hvp(u) + model.damping * u)

    probe = free * varying(jax.random.normal(guess.key, x.shape, x.dtype))
    direction, taken = concave_direction(product, probe, _RISK / x.size**0.5, _MOST_STEPS)
    return direction, tally(taken, jvp=1, vjp=1, hvp=1)


def _hessian(side: Side, like: jax.Array) -> Linear:
    at = jnp.zeros_like(like)
    if not side.is_diagonal:
        return lambda direction: side.hessian_times(at, direction)
    diagonal = side.diagonal(at)
    return lambda direction: diagonal * direction
