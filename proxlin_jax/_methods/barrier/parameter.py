"""The errors in the KKT conditions, and the barrier parameter `μ` that follows from them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._core.numerics import epsilon, inner
from . import constants
from .memory import Memory
from .region import Evaluation, Region


class Errors(NamedTuple):
    """The errors at a primal-dual point.

    Attributes:
        unit: The unit `F` of the objective. `dual` and `gap` are divided by it.
        gradient: The gradient of the Lagrangian in `y`, without the bounds' multipliers.
        imbalance: The same gradient, with the bounds' multipliers.
    """

    unit: jax.Array
    gradient: jax.Array
    imbalance: jax.Array
    dual: jax.Array
    violation: jax.Array
    gap: jax.Array

    @property
    def largest(self) -> jax.Array:
        """The larger of the dual and the primal error."""
        return jnp.maximum(self.dual, self.violation)


def errors_at(region: Region, at: Evaluation, y: jax.Array, memory: Memory) -> Errors:
    """Return the errors at the point `y = (x, s)`."""
    (_, w, c, jacobian, _, terms), rows, z = at, memory.rows, memory.z
    forces = jnp.where(region.is_constraint, jnp.abs(w), constants.LEAST_UNIT) * rows
    unit = jnp.maximum(terms[0], jnp.max(forces))
    gradient = jnp.concatenate([jacobian.vjp(w), -w])
    imbalance = jnp.where(region.free, gradient - z[0] + z[1], 0)
    dual = inner(jnp.abs(imbalance), jnp.concatenate([region.sizes(y[: region.n]), rows])) / unit
    gap = jnp.sum(z * memory.distances) / unit
    return Errors(unit, gradient, imbalance, dual, region.violation(c, y, rows), gap)


def least_gap(like: jax.Array) -> float:
    """Return the smallest useful gap. Below it, rounding error would dominate the steps."""
    return float(epsilon(like) ** 0.8)


def lowered(region: Region, errors: Errors, memory: Memory) -> jax.Array:
    """Lower `μ` while its barrier problem is nearly solved (Fiacco and McCormick, 1968)."""
    mu, whole = memory.mu, errors.unit / region.count
    least, rounding = least_gap(mu) * whole, epsilon(mu) ** 0.5
    for _ in range(2):
        spread = jnp.where(region.bounded, jnp.abs(memory.z * memory.distances - mu), 0)
        allowed = jnp.minimum(constants.CENTRED * mu / whole, constants.MOST_ERROR) + rounding
        solved = jnp.maximum(errors.largest, jnp.sum(spread) / errors.unit) <= allowed
        lower = jnp.maximum(mu * jnp.minimum(constants.FALL, jnp.sqrt(mu / whole)), least)
        mu = jnp.where(solved & (mu > 2 * least), lower, mu)
    return mu


def raised(
    region: Region, errors: Errors, memory: Memory, longest: jax.Array, pushed: jax.Array
) -> jax.Array:
    """Raise `μ` if the `longest` step within the bounds was short, or a saddle was `pushed` off."""
    mu, whole = memory.mu, errors.unit / region.count
    far = errors.violation > constants.FAR * jnp.maximum(memory.first[1], 1)
    higher = jnp.minimum(constants.RISE * mu, constants.MOST_GAP * whole)
    higher = jnp.where((longest < constants.JAMMED) & far, higher, mu)
    return jnp.maximum(mu, jnp.where(pushed, constants.PUSHED_GAP * whole, higher))
