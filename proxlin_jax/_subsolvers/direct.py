"""One linear solve, for quadratic `h` and `g`."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from .._core.counts import Counts, tally
from .._functions.term import Term
from .._linalg.conjugate_gradients import Linear, iterate
from .._linalg.dense import Factor
from .._linalg.sparse_factor import Implicit
from .._runtime.control import when
from .hessians import factorize
from .model import Accuracy, Guess, Model, Step, Subsolver

# Conjugate gradients stop once the residual has fallen by this factor, or after this many products.
_FORCING, _MOST_PRODUCTS = 1e-3, 30


@dataclasses.dataclass(frozen=True)
class Direct(Subsolver):
    """Solve a least-squares subproblem by one factorisation: QR, unless the Jacobian is sparse."""

    def _unsupported(self, h: Term, g: Term | None) -> str | None:
        fits = h.function._is_quadratic and (g is None or g.function._is_quadratic)
        return None if fits else "`h` and `g` made of `SquaredL2` and `Linear`"

    def _prepare(self, model: Model, guess: Guess, examining: jax.Array) -> Model:
        curvature = model.curvature
        if curvature is None or curvature.pattern is not None:
            return model
        convex = _factor(model)
        assert isinstance(convex, Factor)
        factor, direction = convex.plus_modified(curvature.matrix, curvature.active)
        curvature = curvature._replace(prepared=factor.inverse, direction=direction)
        return dataclasses.replace(model, curvature=curvature)

    def _solve(self, model: Model, guess: Guess, accuracy: Accuracy) -> Step:
        g, jacobian, curvature = model.g, model.jacobian, model.curvature
        h_hessian, g_hessian = _hessians(model)
        w, v = model.h.gradient(model.c), jnp.zeros_like(model.x)
        if g is not None:
            v = g.gradient(model.x) / model.scale
        prepared = None if curvature is None else curvature.prepared
        factor = _factor(model, accuracy.wanted) if prepared is None else Factor(prepared)
        gradient = jacobian.vjp(w) + v
        u, more = -factor.solve(gradient), tally()
        if model.hessians is not None:
            newton = functools.partial(_newton_step, model, factor.solve, gradient)
            u, more = when(model.hessians.active & accuracy.wanted, newton, (u, more))
        image = jacobian.jvp(u)
        w, v = w + h_hessian * image, v + g_hessian * u
        residual = jnp.zeros_like(u) if isinstance(factor, Factor) else model.residual(u, w, v)
        hvp = None
        if model.hessians is not None:
            # The step is exact for the `H` that leaves no residual.
            hvp = jnp.where(Counts(more).inner_steps > 0, -residual, 0)
            residual += hvp
        operations = tally(
            jvp=1, vjp=1, prox_h=1, prox_g=g is not None, factorizations=1, inner_steps=1
        )
        return Step(
            z=model.x + u / model.scale,
            u=u,
            image=image,
            w=w,
            v=v,
            gap=jnp.zeros((), u.dtype),
            residual=residual,
            solved=jnp.asarray(True),
            tally=operations + more,
            hvp=hvp,
        )


def _newton_step(
    model: Model, solve: Linear, gradient: jax.Array, plain: tuple[jax.Array, jax.Array]
) -> tuple[jax.Array, jax.Array]:
    """Turn the Gauss-Newton step and its tally into Newton's, unless that model is indefinite.

    `Jᵀ J` overstates the curvature where residuals turn without growing, as when a whole pose graph
    rotates, and Gauss-Newton steps then creep. There are few such directions, so the factor of
    `Jᵀ J` is a good preconditioner. `H` is taken at the linearised residuals: the rest of them is
    about to vanish, and its curvature would drown that of those directions.
    """
    assert model.hessians is not None
    jacobian, (h_hessian, g_hessian) = model.jacobian, _hessians(model)
    hessian = model.hessians.of(model.h.gradient(model.c + jacobian.jvp(plain[0])))

    def product(u: jax.Array) -> jax.Array:
        convex = jacobian.vjp(h_hessian * jacobian.jvp(u)) + (model.damping + g_hessian) * u
        return convex + hessian(u)

    end, _ = iterate(product, -gradient, _FORCING, _MOST_PRODUCTS, solve)
    usable = (end.taken > 0) & (end.curvature > 0) & jnp.all(jnp.isfinite(end.x))
    operations = tally(end.taken, jvp=1, vjp=1, hvp=1) + tally(usable * end.taken, inner_steps=1)
    return jnp.where(usable, end.x, plain[0]), operations


def _hessians(model: Model) -> tuple[jax.Array, jax.Array]:
    """Return the diagonal Hessians of `h` and of `g`."""
    g, scale = model.g, model.scale
    return model.h.smoothness(), jnp.zeros_like(
        scale
    ) if g is None else g.smoothness() / scale / scale


def _factor(model: Model, wanted: ArrayLike = True) -> Factor | Implicit:
    h_hessian, g_hessian = _hessians(model)
    return factorize(model, h_hessian, model.damping + g_hessian, wanted)
