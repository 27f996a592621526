"""The subproblem and its dual, each as a smooth function plus a simple one."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from ..._core.counts import tally
from ..._linalg.norms import norm_bound
from ..._subsolvers.model import Guess, Model


@dataclasses.dataclass(frozen=True)
class Subproblem:
    """The problem `min f(x) + p(x)` over real vectors, with `f` smooth and both convex.

    Attributes:
        start: The point to start from.
        gradient: The gradient of `f`.
        minimize: Maps `(v, centre, weight)` to the minimiser of
            `p(x) + v·x + weight ‖x − centre‖² / 2`. A proximal gradient step from `x` is
            `minimize(gradient(x), x, lipschitz)`.
        lipschitz: A Lipschitz constant of the gradient.
        convexity: A constant of strong convexity of `p`.
        components: The `m` of `f = (1/m) Σ f_i`, a Python integer. It is 1 unless `c` is a
            `FiniteSum`. For a `Subscheme`, the next two fields are set even then.
        component_gradient: Maps `(x, i)` to `∇f_i(x)`. An array of indices gives a row for each.
        component_lipschitz: A Lipschitz constant of every `∇f_i`.
    """

    start: jax.Array
    gradient: Callable[[jax.Array], jax.Array]
    minimize: Callable[[jax.Array, jax.Array, Any], jax.Array]
    lipschitz: jax.Array
    convexity: jax.Array
    components: int = 1
    component_gradient: Callable[[jax.Array, ArrayLike], jax.Array] | None = None
    component_lipschitz: jax.Array | None = None


def operator_norm(
    model: Model, guess: Guess, given: ArrayLike | None
) -> tuple[jax.Array, jax.Array]:
    """Return a bound on the norm of the model's Jacobian, and a tally of the operations."""
    if given is not None:
        return jnp.asarray(given, model.x.dtype) * model.stretch, tally()
    assert guess.key is not None
    bound, pairs = norm_bound(model.jacobian, model.x, guess.key)
    return bound, tally(jvp=pairs, vjp=pairs)


def primal_minimizer(model: Model) -> Callable[[jax.Array, jax.Array, Any], jax.Array]:
    """Return `Subproblem.minimize` for `p(u) = g(x + u) + ‖u‖² / (2t)`."""

    def minimize(v: jax.Array, centre: jax.Array, weight: Any) -> jax.Array:
        t = 1 / (weight + model.damping)
        return model.g_moreau(t * (weight * centre - v), t)[1]

    return minimize


def primal_form(model: Model, norm: jax.Array) -> Subproblem:
    """Return the subproblem in the step `u`, with `f(u) = h(c + J u)` for a smooth `h`."""
    lipschitz = jnp.max(model.h.smoothness()) * norm**2
    return Subproblem(
        start=jnp.zeros_like(model.x),
        gradient=lambda u: model.jacobian.vjp(model.h.gradient(model.c + model.jacobian.jvp(u))),
        minimize=primal_minimizer(model),
        lipschitz=jnp.where(lipschitz > 0, lipschitz, model.damping),
        convexity=model.damping,
    )


def recover(model: Model, w: jax.Array) -> jax.Array:
    """Return the step `prox_{tg}(x − t Jᵀ w) − x` that belongs to a dual point."""
    return model.g_moreau(-model.jacobian.vjp(w) / model.damping, 1 / model.damping)[1]


def dual_form(model: Model, norm: jax.Array, start: jax.Array) -> Subproblem:
    """Return the dual, with `p(w) = h*(w) − w·c`, so that `∇f(w) = −J recover(w)`."""
    h, (subgradient_size, c_size) = model.h, model.typical
    lipschitz = norm**2 / model.damping
    curvature = jnp.max(h.smoothness()) if h.is_smooth else jnp.zeros_like(norm)
    return Subproblem(
        start=start,
        gradient=lambda w: -model.jacobian.jvp(recover(model, w)),
        minimize=lambda v, centre, weight: h.moreau(model.c, weight * centre - v, weight)[1],
        lipschitz=jnp.where(lipschitz > 0, lipschitz, c_size / subgradient_size),
        convexity=jnp.where(curvature > 0, 1 / curvature, 0),
    )
