"""Errors in `x`: each point's distance from the curve, in units of its standard deviations.

Orthogonal distance regression minimises `Σ e(u)² + ‖u‖²` over the parameters and over a correction
`σx u` to each point's `x`, where `e(u) = (f(x + σx u) − y) / σy`. The points' corrections are
independent, so they are eliminated inside the residual and the solve keeps its few unknowns.

A point may have several variables in `x` and several responses in `y`. Here `u` has a first axis
for the variables, `e` for the responses, and the slope `S = ∂e/∂u` has both, in that order.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from .._core.numerics import epsilon
from .._core.trees import PyTree
from .._linearization.call import Call
from .._runtime.control import select, while_loop
from .observations import Observations

_MOST_PASSES = 60
# Maps `u` to `e`.
_Misfit = Callable[[jax.Array], jax.Array]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Uncertain:
    """A `curve((p, x))` with the measured `x`, its standard deviations, and the observations.

    Attributes:
        has_responses: Whether the first axis of `y` holds one point's responses.
    """

    curve: Call
    x: PyTree
    spread: PyTree
    data: Observations
    has_responses: bool = dataclasses.field(metadata={"static": True})

    def origin(self, p: jax.Array) -> jax.Array:
        """Return corrections of 0."""
        y, leaves = self.data.y, jax.tree.leaves(self.x)
        points = y.shape[int(self.has_responses) :]
        shape = (sum(leaf.size for leaf in leaves) // math.prod(points), *points)
        return jnp.zeros(shape, jnp.result_type(p, y, *leaves))

    def misfit(self, p: jax.Array) -> _Misfit:
        """Return `e` for these parameters."""
        leaves, structure = jax.tree.flatten(self.x)

        def misfit(u: jax.Array) -> jax.Array:
            moved, first = [], 0
            for x, spread in zip(leaves, jax.tree.leaves(self.spread), strict=True):
                part = u[first : (first := first + x.size * len(u) // u.size)].reshape(x.shape)
                # The model's slope may be infinite at an exact `x`.
                moved.append(jnp.where(spread == 0, x, x + spread * part).astype(x.dtype))
            prediction = self.curve((p, jax.tree.unflatten(structure, moved)))
            return self.data.whitened(prediction).astype(u.dtype).reshape(-1, *u.shape[1:])

        return misfit


def distances(p: jax.Array, points: Uncertain) -> jax.Array:
    """Return residuals like `y`, whose norm for each point is its distance.

    For one response, their Jacobian gives ODRPACK's covariance.
    """
    u = _corrections(p, points)
    e, slope = _sloped(points.misfit(p), u)
    return _decorrelated(e - jnp.sum(slope * u[:, None], 0), slope).reshape(points.data.y.shape)


def frozen_distances(p: jax.Array, points: Uncertain, at: jax.Array) -> jax.Array:
    """Return `distances` with the corrections and the slopes that the parameters `at` give.

    Their Jacobian gives ODRPACK's covariance for several responses too.
    """
    u = _corrections(at, points)
    e, slope = points.misfit(p)(u), _sloped(points.misfit(at), u)[1]
    return _decorrelated(e - jnp.sum(slope * u[:, None], 0), slope).reshape(points.data.y.shape)


def _corrections(p: jax.Array, points: Uncertain) -> jax.Array:
    still_p, still = jax.lax.stop_gradient((p, points))
    u, hessian = _nearest(still.misfit(still_p), points.origin(p))
    # Give `u` the derivative of one Newton step, without changing its value. The distance is
    # stationary in `u`, so this also makes the distance's second derivatives exact.
    e, slope = _sloped(points.misfit(p), u)
    step = _solve(hessian, -(u + jnp.sum(e * slope, 1)))[0]
    return u + (step - jax.lax.stop_gradient(step))


def _decorrelated(e: jax.Array, slope: jax.Array) -> jax.Array:
    """Return `L⁻¹ e` for `L Lᵀ = I + Sᵀ S`, by Gram-Schmidt on the columns of `[S; I]`."""
    parts = []
    while len(e) > 1:
        length = jnp.sqrt(1 + jnp.sum(slope[:, 0] ** 2, 0))
        # The row of `I` that belongs to this column joins `S`.
        unit = jnp.concatenate([slope[:, :1], jnp.ones_like(slope[:1, :1])]) / length
        rest = jnp.concatenate([slope[:, 1:], jnp.zeros_like(slope[:1, 1:])])
        overlap = jnp.sum(unit * rest, 0)
        parts.append(e[:1] / length)
        e, slope = e[1:] - overlap * parts[-1], rest - overlap * unit
    return jnp.concatenate([*parts, e / jnp.sqrt(1 + jnp.sum(slope**2, 0))])


def _along_each(function: Callable[[jax.Array], Any], u: jax.Array) -> tuple[Any, Any]:
    """Return a value, and its derivatives as each variable moves at all the points at once."""
    pairs = [jax.jvp(function, (u,), (jnp.zeros_like(u).at[k].set(1),)) for k in range(len(u))]
    return pairs[0][0], jax.tree.map(lambda *a: jnp.stack(a), *(pair[1] for pair in pairs))


def _sloped(misfit: _Misfit, u: jax.Array) -> tuple[jax.Array, jax.Array]:
    e, slope = _along_each(misfit, u)
    return e, jnp.where(jnp.isfinite(slope), slope, 0)


def _nearest(misfit: _Misfit, origin: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return each point's correction and Hessian, by Newton steps with backtracking."""

    def identity(size: int) -> jax.Array:
        return jnp.expand_dims(jnp.eye(size, dtype=origin.dtype), range(2, origin.ndim + 1))

    def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
        passes, u, cost, step, hessian = state
        trial = u + step
        (e, slope), (_, second) = _along_each(lambda v: _sloped(misfit, v), trial)
        gauss_newton = identity(len(u)) + jnp.sum(slope[:, None] * slope, 2)
        # Weight the second derivatives by the `e` at the linearised problem's solution. Unlike the
        # current `e`, that stays small even far from a steep curve.
        variance = identity(len(e)) + jnp.sum(slope[:, :, None] * slope[:, None], 0)
        weight = _solve(variance, e - jnp.sum(slope * trial[:, None], 0))[0]
        newton = gauss_newton + jnp.sum(weight * second, 2)
        matrix = jnp.where(_solve(newton, u)[1], newton, gauss_newton)
        following = _solve(matrix, -(trial + jnp.sum(e * slope, 1)))[0]
        new = trial, jnp.sum(e**2, 0) + jnp.sum(trial**2, 0), following, matrix
        return passes + 1, *select(new[1] <= cost, new, (u, cost, step / 2, hessian))

    def going(state: tuple[Any, ...]) -> jax.Array:
        passes, _, _, step, _ = state
        moving = jnp.any(jnp.abs(step) > epsilon(step) ** (1 / 3))
        return jnp.asarray((passes == 0) | (moving & (passes < _MOST_PASSES)))

    start = 0, origin, jnp.full_like(origin[0], jnp.inf), origin, identity(len(origin)) + 0 * origin
    _, u, _, step, hessian = while_loop(going, advance, start)
    return u + jnp.where(jnp.abs(step) < epsilon(step) ** (1 / 3), step, 0), hessian


def _solve(matrix: jax.Array, b: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Solve each point's symmetric system by elimination, and tell if it is positive definite."""
    pivot = matrix[0, 0]
    if len(b) == 1:
        return b / pivot, pivot > 0
    column = matrix[1:, 0] / pivot
    rest, definite = _solve(matrix[1:, 1:] - column[:, None] * matrix[0, 1:], b[1:] - column * b[0])
    first = b[0] / pivot - jnp.sum(column * rest, 0)
    return jnp.concatenate([first[None], rest]), definite & (pivot > 0)


def is_pointwise(p: jax.Array, points: Uncertain) -> jax.Array:
    """Tell whether each prediction depends on its own point's `x` alone, by one probe."""
    p, points = jax.lax.stop_gradient((p, points))
    misfit, u = points.misfit(p), points.origin(p)
    probe = jnp.cos(jnp.arange(u.size, dtype=u.dtype) ** 1.5).reshape(u.shape)
    slope, change = _along_each(misfit, u)[1], jax.jvp(misfit, (u,), (probe,))[1]
    size = jnp.max(jnp.where(jnp.isfinite(slope), jnp.abs(slope), 0))
    error = jnp.abs(change - jnp.sum(slope * probe[:, None], 0))
    return ~jnp.any(error > epsilon(u) ** (1 / 3) * size)
