"""Conjugate gradients. Unlike JAX's, they say whether they converged."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._core.numerics import divide, inner
from .._runtime.control import while_loop

Linear = Callable[[jax.Array], jax.Array]


class Iterate(NamedTuple):
    """The point `x`. `energy` is the squared residual, in the metric of the preconditioner.

    `curvature` is `d·product(d)` for the last direction `d`. If it is not positive, the iteration
    stops with `d` still in `direction`.
    """

    x: jax.Array
    residual: jax.Array
    direction: jax.Array
    energy: jax.Array
    taken: jax.Array
    curvature: jax.Array


def conjugate_gradients(
    product: Linear,
    b: jax.Array,
    tolerance: float | jax.Array,
    max_steps: int | jax.Array,
    precondition: Linear = lambda r: r,
) -> tuple[jax.Array, jax.Array]:
    """Solve `product(x) = b`. Return `x`, and whether the residual fell by `tolerance`.

    The iteration stops at a direction in which the symmetric `product` is not positive.
    """
    unit = jnp.max(jnp.abs(b))
    end, solved = iterate(product, divide(b, unit), tolerance, max_steps, precondition)
    return unit * end.x, solved


def concave_direction(
    product: Linear, b: jax.Array, tolerance: float, max_steps: int
) -> tuple[jax.Array, jax.Array]:
    """Return a direction `d` with `d·product(d) = −1`, or 0 if none is met, and the steps taken.

    While all directions have positive curvature, the residual cannot shrink along any eigenvector
    with a negative eigenvalue. So if the residual from a random `b` becomes small, there is
    probably no such eigenvector.
    """
    end, _ = iterate(product, b, tolerance, max_steps, lambda r: r)
    return jnp.where(end.curvature < 0, end.direction * jax.lax.rsqrt(-end.curvature), 0), end.taken


def iterate(
    product: Linear,
    b: jax.Array,
    tolerance: float | jax.Array,
    max_steps: int | jax.Array,
    precondition: Linear,
) -> tuple[Iterate, jax.Array]:
    """Return the last iterate from 0, and whether the residual fell by `tolerance`."""
    direction = precondition(b)
    first = inner(b, direction)

    def advance(state: Iterate) -> Iterate:
        image = product(state.direction)
        curvature = inner(state.direction, image)
        length = jnp.where(curvature > 0, state.energy / curvature, 0)
        residual = state.residual - length * image
        whitened = precondition(residual)
        energy = inner(residual, whitened)
        direction = whitened + energy / state.energy * state.direction
        direction = jnp.where(curvature > 0, direction, state.direction)
        x = state.x + length * state.direction
        return Iterate(x, residual, direction, energy, state.taken + 1, curvature)

    end = while_loop(
        lambda s: (s.energy > tolerance**2 * first) & (s.curvature > 0) & (s.taken < max_steps),
        advance,
        Iterate(jnp.zeros_like(b), b, direction, first, jnp.zeros((), int), jnp.ones_like(first)),
    )
    return end, end.energy <= tolerance**2 * first
