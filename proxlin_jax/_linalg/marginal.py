"""The covariance of a few quantities, by solves with the normal equations."""

import jax
import jax.numpy as jnp
import numpy as np

from .._core.numerics import divide, epsilon
from .dense import Factor
from .jacobians import Dense, Matrix
from .sparse import Sparse
from .sparse_factor import Implicit, of_sparse

# A quantity is undetermined if the ridge, and not the data, sets this fraction of its variance.
_MOST_FROM_RIDGE = 0.05
# The least ridge that outweighs the rounding of a Cholesky factorisation in float64.
_LEAST_SPARSE_RIDGE = 32 * float(np.finfo(float).eps)


def marginal(jacobian: Matrix, gradients: jax.Array) -> jax.Array:
    """Return `G (Jᵀ J)⁺ Gᵀ` for the `gradients` `G`, with ∞ for what the data do not determine."""
    fixed = jax.lax.stop_gradient
    norms = fixed(jacobian).column_norms(jnp.ones((), gradients.dtype))
    norms = jnp.where(norms == 0, 1, norms)
    # With unit columns the rank does not depend on the unknowns' units.
    jacobian, gradients = jacobian.scaled(norms), gradients / norms
    ridge, constant = jnp.full_like(norms, epsilon(norms) ** 1.5), fixed(jacobian)
    if isinstance(constant, Dense):
        factor: Factor | Implicit = Factor.of(constant.columns, ridge)
    else:
        ridge = jnp.maximum(ridge, _LEAST_SPARSE_RIDGE)
        factor = of_sparse(constant, jnp.ones((), ridge.dtype), ridge, stiff=True)
    answers = jax.vmap(factor.solve)(fixed(gradients))
    first, images = gradients @ answers.T, jax.vmap(jacobian.jvp)(answers)
    second = images @ images.T
    lost = jnp.diagonal(second) < (1 - _MOST_FROM_RIDGE) * jnp.diagonal(first)
    # With the `answers` as the rows of `X`, this is `G Xᵀ + X Gᵀ − X Jᵀ J Xᵀ`. That is stationary
    # at the exact `X`, so an error in `X` has no first-order effect, and `X` needs no derivative.
    return jnp.where(lost[:, None] | lost, jnp.inf, first + first.T - second)


def square_root(jacobian: Sparse) -> jax.Array:
    """Return a square matrix `R` with `Rᵀ R = Jᵀ J`, which stands in for a tall `J`."""
    norms = jax.lax.stop_gradient(jacobian).column_norms(jnp.ones((), jacobian.values.dtype))
    unit, identity = jacobian.scaled(norms), jnp.eye(norms.size, dtype=norms.dtype)
    gram = jax.lax.map(lambda u: unit.vjp(unit.jvp(u)), identity)
    values, vectors = jnp.linalg.eigh(jax.lax.stop_gradient(gram))
    roots = jnp.sqrt(jnp.where(values <= 16 * epsilon(gram) * values[-1], 0, values))[:, None]
    # Eigenvectors have no derivative at equal eigenvalues. So add a term whose value is 0, and
    # which gives `Rᵀ R` the derivative of `gram`.
    change = divide(vectors.T, 2 * roots) @ (gram - jax.lax.stop_gradient(gram))
    return (roots * vectors.T + change) * norms
