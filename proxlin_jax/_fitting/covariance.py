"""The covariance of fitted parameters."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._core.numerics import divide, epsilon, norm
from .._functions.named_losses import Loss
from .._linalg.dense import Factor, product

# The median of the modulus of a standard normal variable.
_NORMAL_MEDIAN = 0.6744897501960817


class Spread(NamedTuple):
    """The uncertainty of the parameters.

    Attributes:
        errors: These are found apart, since their squares may lie outside the range of the numbers.
        factor: `R` with `R Rᵀ = matrix`, except that it is 0 for undetermined parameters.
        dispersion: Twice the objective's rise at one standard error.
        alone: The error that each parameter would have if the others were fixed.
    """

    matrix: jax.Array
    errors: jax.Array
    factor: jax.Array
    freedom: jax.Array
    dispersion: jax.Array
    alone: jax.Array


def covariance(
    jacobian: jax.Array,
    residual: jax.Array,
    present: jax.Array,
    fixed: jax.Array,
    loss: Loss,
    absolute_sigma: jax.Array,
    curvature: jax.Array | None,
) -> Spread:
    """Return `s² (Jᵀ J + curvature)⁻¹`, which is infinite for undetermined parameters.

    `present` marks the residuals that count, and `fixed` the parameters with equal bounds.
    """
    jacobian = jnp.where(fixed, 0, jacobian)
    norms, n = norm(jacobian, axis=0), jacobian.shape[1]
    count = jnp.sum(present, dtype=norms.dtype)
    # With unit columns the rank does not depend on the parameters' units.
    columns, eps = divide(jacobian, norms).T, epsilon(norms)
    # A ridge at the level of rounding stands in for an SVD, which is slow for a small matrix.
    ridge = 16 * jnp.sqrt(jnp.maximum(count, max(n, 16))) * eps
    factor = Factor.of(columns, jnp.full_like(norms, ridge**2))
    root = product(factor.inverse.T, factor.whiten(columns))
    # This has the eigenvalues ridge² / (σ² + ridge²), so its powers project on the null space.
    null = product(ridge * factor.inverse.T, ridge * factor.inverse)
    square = factor.inverse.T - product(null, factor.inverse.T)
    freedom = count - n + jnp.round(jnp.trace(null))
    for _ in range(3):
        null = product(null, null)
    scale, slope = _scale(residual, present, freedom, loss)
    if loss.name == "linear":
        scale = jnp.where(absolute_sigma, 1, scale)
    lost = (jnp.diagonal(null) > eps) | jnp.isinf(scale)
    if curvature is not None:
        scaled = divide(divide(curvature, norms), norms[:, None])
        root = square = _corrected(square, jnp.where(jnp.any(lost & ~fixed), 0, scaled))
    units = divide(jnp.where(jnp.isinf(scale), 1, scale), norms)
    matrix = units[:, None] * product(root, root.T) * units
    matrix = jnp.where(lost[:, None] | lost, jnp.inf, matrix)
    errors = jnp.where(lost, jnp.inf, units * norm(root, axis=1))
    return Spread(
        jnp.where(fixed[:, None] | fixed, 0, matrix),
        jnp.where(fixed, 0, errors),
        jnp.where(lost[:, None], 0, units[:, None] * square),
        freedom,
        jnp.where(jnp.isinf(scale), jnp.inf, jnp.where(jnp.isinf(scale), 1, scale) ** 2 * slope),
        units,
    )


def _corrected(root: jax.Array, curvature: jax.Array) -> jax.Array:
    """Turn a root of `A⁻¹` into one of `(A + curvature)⁻¹`, if that is positive definite."""
    matrix = jnp.eye(len(root), dtype=root.dtype) + product(root.T, product(curvature, root))
    definite = jnp.all(jnp.isfinite(_divided(*jax.lax.stop_gradient((root, matrix)))))
    return _divided(root, jnp.where(definite, matrix, jnp.eye(len(root), dtype=root.dtype)))


def _divided(root: jax.Array, matrix: jax.Array) -> jax.Array:
    """Return `root L⁻ᵀ` for `matrix = L Lᵀ`. In a batch, LAPACK would cost as much as the fits."""

    def eliminate(k: jax.Array, rows: jax.Array) -> jax.Array:
        column, place = rows[:, k] / jnp.sqrt(rows[k, k]), jnp.arange(len(matrix))
        later = jnp.where(place > k, column[: len(matrix)], 0)
        return jnp.where(place == k, column[:, None], rows - column[:, None] * later)

    rows: jax.Array = jax.lax.fori_loop(0, len(matrix), eliminate, jnp.vstack([matrix, root]))
    return rows[len(matrix) :]


def _scale(
    residual: jax.Array, present: jax.Array, freedom: jax.Array, loss: Loss
) -> tuple[jax.Array, jax.Array]:
    """Return `s` and `E ψ'`, where `s² = E ψ² / (E ψ')²` and `ψ` is the loss's derivative."""
    if loss.name == "linf":
        return (jnp.full_like(freedom, jnp.nan),) * 2
    count = jnp.sum(present, dtype=freedom.dtype)
    if loss.name == "l1":
        # `E ψ'` is twice the density at 0, taken from a normal law with the residuals' median size.
        # The fit makes one residual per parameter vanish, and those are left out.
        sizes = jnp.where(present, jnp.abs(residual), jnp.nan)
        median = jnp.nanquantile(sizes, jnp.clip(1 - freedom / (2 * count), 0, 1))
        scale = (jnp.pi / 2) ** 0.5 * median / _NORMAL_MEDIAN
        slope = divide(1, scale)
    else:
        psi, slope = jax.jvp(
            jax.grad(lambda r: loss.h()(loss.warp(r))), (residual,), (present.astype(count.dtype),)
        )
        size = norm(psi) / jnp.sqrt(jnp.maximum(freedom, 1))
        slope = jnp.maximum(jnp.sum(slope) / count, 0)
        scale = divide(size, slope, jnp.inf)
    return jnp.where(freedom > 0, scale, jnp.inf), slope
