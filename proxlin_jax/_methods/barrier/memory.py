"""What the barrier method carries from one pass to the next, and how that starts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._core.numerics import inner
from .line_search import Filter, Measures
from .region import Evaluation, Region


class Memory(NamedTuple):
    """The primal-dual point apart from `x` and `w`, and the method's own state.

    Attributes:
        s: The slacks.
        distances: The distances to the bounds. They are stored, and not computed from `x` and `s`,
            so that they can fall below the rounding error of those.
        z: The bounds' multipliers.
        rows: The size of each entry of `c` at the start. The first is the unit of the objective.
        shift: The last nonzero shift that the Newton matrix needed.
        idle: The number of steps in a row, at the least gap, that have failed to halve the `error`.
        weights: Penalty weights that exceed the multipliers, and so make the penalty exact.
        first: The objective and the violation at the start.
    """

    s: jax.Array
    distances: jax.Array
    z: jax.Array
    mu: jax.Array
    rows: jax.Array
    filter: Filter
    shift: jax.Array
    error: jax.Array
    idle: jax.Array
    tiny_steps: jax.Array
    pushes: jax.Array
    weights: jax.Array
    first: Measures


def blank_memory(region: Region) -> Memory:
    """Return zeros."""
    bounds, none = jnp.zeros(region.bounded.shape, region.count.dtype), jnp.zeros((), int)
    c, zero = bounds[0, region.n :], bounds[0, 0]
    empty, first = Filter.empty(zero), (zero, zero)
    return Memory(c, bounds, bounds, zero, c, empty, zero, zero, none, none, none, c, first)


def first_memory(region: Region, at: Evaluation, margin: float, gap: float) -> Memory:
    """Find a scale for each entry of `c`, and put the slacks and `z` on the central path."""
    x, _, c, _, curvature, terms = at
    unit = terms[0] + inner(jnp.abs(curvature.diagonal()), region.sizes(x) ** 2) / 2
    rows = jnp.where(region.is_constraint, jnp.maximum(terms, jnp.abs(c)), unit)
    rows = jnp.where(rows > 0, rows, 1)
    y = region.inside(jnp.concatenate([x, c]), jnp.concatenate([0 * x, rows]), margin)
    distances, mu = region.distances(y), gap * rows[0] / region.count
    return blank_memory(region)._replace(
        s=y[x.size :],
        distances=distances,
        z=jnp.where(region.bounded, mu / distances, 0),
        mu=mu,
        rows=rows,
        error=jnp.full_like(mu, jnp.inf),
        first=(c[0], region.violation(c, y, rows)),
    )
