"""Applying the default method's test of success to a barrier point, by way of an exact penalty."""

import jax
import jax.numpy as jnp

from ..._core.numerics import inner, magnitude
from ..._linearization.point import Point, Scales
from ..._linearization.problem import Composite
from ..optimality import Candidate, is_stationary
from ..penalty import penalized
from .memory import Memory
from .region import Evaluation, Region


def exact_weights(region: Region, w: jax.Array, rows: jax.Array, unit: jax.Array) -> jax.Array:
    """Return penalties above the multipliers, and no smaller than a typical one."""
    forces = jnp.where(region.is_constraint, jnp.abs(w) * rows, 0)
    typical = jnp.maximum(magnitude(forces) / w.size**0.5, unit / w.size)
    return 3 * jnp.maximum(forces, typical) / rows


def passes(
    problem: Composite, region: Region, at: Evaluation, memory: Memory, tolerance: jax.Array
) -> jax.Array:
    """Tell whether the point passes the test, with `memory.weights` as the penalties."""
    x, w, c, jacobian, curvature, _ = at
    h, z = penalized(problem, memory.weights).h, memory.z[:, : x.size]
    point = Point(x, c, jacobian.column_norms(h.weights()), jacobian, curvature)
    v = jnp.where(region.free[: x.size], z[1] - z[0], -jacobian.vjp(w))
    gap = inner(memory.weights, region.failures(c)) - inner(w[1:], c[1:])
    gap += inner(z, region.distances(jnp.concatenate([x, c]))[:, : x.size])
    candidate = Candidate(h, point, Scales.at(h, point), h.value(c), w, v, gap)
    return is_stationary(candidate, jacobian, curvature.diagonal(), tolerance)
