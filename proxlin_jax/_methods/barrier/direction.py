"""Posing the Newton step, in unknowns of unit size and with the slacks eliminated."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._core.numerics import epsilon, inner, irregular
from ..._linalg.jacobians import Dense
from . import constants
from .memory import Memory
from .newton import NewtonSystem
from .parameter import Errors
from .region import SIGNS, Evaluation, Region


class Direction(NamedTuple):
    """The steps of the primal-dual point.

    Attributes:
        slope: The derivative of the objective plus the barrier, along the step.
        shift: The multiple of the identity that made the Newton matrix definite.
        tries: The number of smaller shifts that failed.
    """

    y: jax.Array
    w: jax.Array
    distances: jax.Array
    z: jax.Array
    slope: jax.Array
    shift: jax.Array
    tries: jax.Array


def direction(
    region: Region,
    at: Evaluation,
    y: jax.Array,
    errors: Errors,
    memory: Memory,
    stationary: jax.Array,
) -> Direction:
    """Return the Newton step from `y = (x, s)`.

    If the point is `stationary` and its matrix needs a shift, it is a saddle. The step then gets a
    push away from it.
    """
    c, jacobian, curvature, n, unit = at.c, at.jacobian, at.curvature, region.n, errors.unit
    size, free, root = region.sizes(y[:n]), region.free[:n], epsilon(y) ** 0.5
    barrier = -memory.mu * jnp.sum(jnp.where(region.bounded, SIGNS / memory.distances, 0), axis=0)
    gradient, stiffness = errors.gradient + barrier, jnp.sum(memory.z / memory.distances, axis=0)
    compliance = jnp.where(region.is_inequality, 1 / stiffness[n:], 0)
    equation_weight = constants.STIFFNESS / root
    if not isinstance(jacobian, Dense):
        equation_weight = max(equation_weight, constants.LEAST_SPARSE_STIFFNESS)
    regularization = memory.rows / equation_weight * (memory.rows / unit)
    scale = jnp.where(free, 1 / size, jnp.inf)
    newton = NewtonSystem(
        jacobian.scaled(scale),
        curvature.scaled(scale),
        jnp.where(free, stiffness[:n] * size * size, unit),
        compliance,
        jnp.where(region.is_constraint, 1 / (compliance + regularization), 0),
    )

    def shift(k: jax.Array) -> jax.Array:
        known = memory.shift > 0
        again = jnp.maximum(memory.shift / constants.SHIFT_FALL, constants.LEAST_SHIFT * unit / n)
        first = jnp.where(known, again, constants.FIRST_SHIFT * unit / n)
        growth = jnp.where(known, constants.SHIFT_GROWTH, constants.FIRST_SHIFT_GROWTH)
        least = stationary * constants.SADDLE * root * unit / n
        return jnp.where(k == 0, least, least + first * growth.astype(y.dtype) ** (k - 1))

    push = (stationary & free) * constants.PUSH * irregular(y[:n])
    b = region.residual(c, y) + compliance * gradient[n:]
    u, dw, tries = newton.step(gradient[:n] / scale, b, shift, push)
    dy = jnp.concatenate([u / scale, compliance * (dw - gradient[n:])])
    moves = jnp.where(region.bounded, SIGNS * dy, 0)
    dz = jnp.where(region.bounded, (memory.mu - memory.z * moves) / memory.distances - memory.z, 0)
    objective = jacobian.columns[:, 0] if isinstance(jacobian, Dense) else jacobian.long[0]
    slope = inner(objective, dy[:n]) + inner(barrier, dy)
    return Direction(dy, dw, moves, dz, slope, shift(tries), tries)
