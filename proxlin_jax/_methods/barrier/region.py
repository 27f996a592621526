"""The program in the barrier method's form: `c(x) = s`, with bounds on `y = (x, s)`.

The entries of `c` are `(f, eq, ineq)`. The slack of an equation is fixed at 0, and that of `f` is
never read. Row 0 of an array over the bounds belongs to the lower ones, and row 1 to the upper.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._core.trees import size_of
from ..._linalg.curvature import Curvature
from ..._linalg.jacobians import Matrix
from ..._linearization.problem import Composite
from . import constants

SIGNS = np.array([[1], [-1]], np.int8)


class Evaluation(NamedTuple):
    """The unknowns `x` and the multipliers `w`, with `c(x)` and its derivatives.

    Attributes:
        curvature: The Hessian of the Lagrangian `w·c`.
        terms: `|J|` times the sizes of the unknowns, which is a scale for each entry of `c`.
    """

    x: jax.Array
    w: jax.Array
    c: jax.Array
    jacobian: Matrix
    curvature: Curvature
    terms: jax.Array


def count_equations(problem: Composite) -> int:
    """Return the number of equality constraints."""
    return size_of(problem.h.layout.like()[1])


class Region:
    """The bounds on `y`.

    Attributes:
        free: The entries of `y` whose two bounds differ.
        bounded: The bounds that get a barrier: the finite bounds of the free entries.
        count: The number of those bounds, or 1 if there is none.
    """

    def __init__(self, problem: Composite) -> None:
        (m, self.n), dtype = problem.c.shape, problem.x0.dtype
        self.is_constraint = jnp.arange(m) > 0
        self.is_inequality = jnp.arange(m) > count_equations(problem)
        lower, upper = (jnp.full(self.n, side * jnp.inf, dtype) for side in (-1, 1))
        if problem.g is not None:
            lower, upper = problem.g.project(lower), problem.g.project(upper)
        self.lower = jnp.concatenate([lower, jnp.zeros(m, dtype)])
        self.upper = jnp.concatenate(
            [upper, jnp.where(self.is_inequality, jnp.inf, 0)], dtype=dtype
        )
        self.free = self.lower < self.upper
        self.bounded = self.free & jnp.isfinite(jnp.stack([self.lower, self.upper]))
        self.count = jnp.maximum(jnp.sum(self.bounded, dtype=dtype), 1)

    def sizes(self, x: jax.Array) -> jax.Array:
        """Return a size for each unknown: `|x|`, with a floor so that it stays positive at 0."""
        largest, ranges = jnp.max(jnp.abs(x)), (self.upper - self.lower)[: self.n]
        least = jnp.where(largest > 0, jnp.minimum(largest, 1), 1)
        return jnp.maximum(jnp.abs(x), jnp.where(ranges > 0, jnp.minimum(least, ranges), least))

    def inside(self, y: jax.Array, sizes: jax.Array, share: float) -> jax.Array:
        """Move the leading entries of `y` away from their bounds."""
        lower, upper = self.lower[: y.size], self.upper[: y.size]
        margin = share * jnp.minimum(sizes, upper - lower)
        return jnp.clip(y, lower + margin, upper - margin)

    def distances(self, y: jax.Array) -> jax.Array:
        """Return the distance to each bound, or 1 where there is none."""
        return jnp.where(self.bounded, jnp.stack([y - self.lower, self.upper - y]), 1)

    def reset(
        self, c: jax.Array, y: jax.Array, distances: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """Set a slack to its inequality's value if that is near, and return `y` and `distances`.

        The curvature of an inequality that holds with room to spare would otherwise count as a
        violation, and cut the steps short.
        """
        s, factor = distances[0, self.n :], constants.SLACK_RESET
        near = self.is_inequality & (s < factor * c) & (c < factor * s)
        y = y.at[self.n :].set(jnp.where(near, c, y[self.n :]))
        return y, distances.at[0, self.n :].set(jnp.where(near, c, s))

    def residual(self, c: jax.Array, y: jax.Array) -> jax.Array:
        """Return `c − s` for the constraints."""
        return jnp.where(self.is_constraint, c - y[self.n :], 0)

    def violation(self, c: jax.Array, y: jax.Array, rows: jax.Array) -> jax.Array:
        """Return `Σ |c − s| / rows` over the constraints."""
        return jnp.sum(jnp.abs(self.residual(c, y)) / rows)

    def failures(self, c: jax.Array) -> jax.Array:
        """Return by how much each constraint fails."""
        return self.is_constraint * jnp.where(self.is_inequality, jnp.maximum(-c, 0), jnp.abs(c))

    def longest(self, values: jax.Array, moves: jax.Array, share: jax.Array) -> jax.Array:
        """Return the longest step, up to 1, that keeps `1 − share` of each entry of `values`."""
        return share / jnp.maximum(jnp.max(jnp.where(self.bounded, -moves / values, 0)), share)
