"""The subproblem's closed form for a linear `h`."""

import dataclasses

import jax.numpy as jnp

from .._core.counts import tally
from .._linalg.jacobians import Dense
from .model import Accuracy, Guess, Model, Step, Subsolver


@dataclasses.dataclass(frozen=True)
class ProximalStep(Subsolver):
    """One proximal gradient step. It leaves `image` at 0, to save a `jvp` that nothing needs."""

    _needs_matrix = False

    def _solve(self, model: Model, guess: Guess, accuracy: Accuracy) -> Step:
        w, t = model.h.gradient(model.c), 1 / model.damping
        gradient = model.jacobian.vjp(w)
        z, u, v = model.g_moreau(-t * gradient, t)
        # Here a dense Jacobian is a single gradient, whose `vjp` was counted when it was formed.
        operations = tally(vjp=not isinstance(model.jacobian, Dense), prox_g=model.g is not None)
        gap, residual = jnp.zeros_like(t), gradient + v + model.damping * u
        return Step(z, u, jnp.zeros_like(w), w, v, gap, residual, jnp.asarray(True), operations)
