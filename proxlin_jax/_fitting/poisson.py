"""The Poisson likelihood as a sum of squares, and its information matrix.

Half the deviance is `Σ μ − y − y log(μ / y)` over the bins, for means `μ ≥ 0`. A bin with counts
gives its deviance residual. An empty bin adds just `μ`, whose root is not smooth at 0, so the empty
bins share one last residual `√(2 (OFFSET + Σ μ))`. A steep penalty keeps every mean from going
below 0, which an empty bin would otherwise reward.
"""

from typing import Any

import jax
import jax.numpy as jnp

from .._core.numerics import epsilon
from .._linearization.call import Call
from .._linearization.smooth_map import SmoothMap
from .._tracing.expressions import sealed
from .observations import Observations

# The sum of squares exceeds half the deviance by this constant.
OFFSET = 1.0
# A negative mean `μ` adds `_PENALTY μ` to its residual. A fitted mean can then fall below 0 by only
# about 1e-6 times the number of empty bins.
_PENALTY = 1e3
_SERIES_TERMS = 4


def deviance_residuals(p: jax.Array, mean: Call, data: Observations) -> jax.Array:
    """Return the residuals whose half sum of squares is `OFFSET` plus half the deviance."""
    residuals: jax.Array = _residuals(means(p, mean, data), jnp.ravel(data.y))
    return residuals


def means(p: jax.Array, mean: Call, data: Observations) -> jax.Array:
    """Return the expected counts as a vector, with 0 at absent points."""
    mu = jnp.broadcast_to(mean(p), data.y.shape).astype(jnp.result_type(p, data.y))
    return jnp.ravel(mu if data.present is None else jnp.where(data.present, mu, 0))


def _floor(mu: jax.Array) -> float:
    """Return the smallest mean that counts as positive. Second derivatives divide by its square."""
    return float(jnp.finfo(mu.dtype).tiny) ** 0.45


@sealed
def _residuals(mu: jax.Array, y: jax.Array) -> jax.Array:
    empty = y == 0
    counts = jnp.where(empty, 1, y)
    ratio = jnp.where(empty, 1, jnp.where(mu < _floor(mu), _floor(mu), mu)) * (1 / counts)
    own = jnp.sqrt(counts) * _signed_root(ratio) + _PENALTY * jnp.where(mu < 0, mu, 0)
    total = jnp.maximum(OFFSET + jnp.sum(jnp.where(empty, mu, 0)), OFFSET / 2)
    return jnp.append(own, jnp.sqrt(2 * total))


def _quotient(ratio: jax.Array) -> jax.Array:
    """Return `√(2 (u − log(1 + u))) / |u|` at `u = ratio − 1`, by its series where that cancels."""
    u = ratio - 1
    small = jnp.abs(u) < epsilon(u) ** (1 / _SERIES_TERMS)
    near, series = jnp.where(small, u, 0), jnp.zeros_like(u)
    for k in reversed(range(_SERIES_TERMS)):
        series = 2 / (k + 2) - near * series
    root = jnp.sqrt(jnp.where(small, series, 2 * (u - jnp.log(ratio))))
    return root / jnp.where(small, 1, jnp.abs(u))


@jax.custom_jvp
def _signed_root(ratio: jax.Array) -> jax.Array:
    """Return the deviance residual of one count, whose mean is `ratio`."""
    return (ratio - 1) * _quotient(ratio)


@_signed_root.defjvp
def _signed_root_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    # Otherwise XLA would differentiate the series again for each column of the Jacobian.
    quotient = _quotient(ratio := primals[0])
    return (ratio - 1) * quotient, tangents[0] * (1 / (ratio * quotient))


def information(c: SmoothMap, p: jax.Array, y: jax.Array) -> tuple[jax.Array, Any, jax.Array]:
    """Return `A` and `B` of the observed information `Aᵀ A + B`, for the means `c(p)`.

    Also tell whether the counts are possible: none may lie where the mean is 0.
    """
    mu, jacobian, _ = c.dense(p)
    empty = y == 0
    divisor = jnp.where(empty, 1, mu)
    weights = jnp.where(empty, 0, jnp.sqrt(jnp.where(empty, 1, y)) / divisor)
    curvature = None if c.hessian is None else c.hessian(p, (1 - y / divisor).astype(mu.dtype))
    return (jacobian.columns * weights).T, curvature, jnp.all(empty | (mu > _floor(mu)))
