"""Evaluating `c` with the derivatives that a pass needs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._core.counts import tally
from ..._linalg.curvature import Curvature
from ..._linalg.jacobians import Matrix
from ..._linearization.point import Point
from ..._linearization.smooth_map import SmoothMap
from ..._runtime.control import when
from .state import Local, Memory, Purpose, Setup


class Request(NamedTuple):
    """Where `c` and its Jacobian are wanted, and whether the Hessian of `w·c` too."""

    x: jax.Array
    w: jax.Array
    hessian: jax.Array


class Evaluation(NamedTuple):
    """The answer to a `Request`. `hessian` is zero unless it was asked for."""

    c: jax.Array
    jacobian: Matrix | None
    hessian: jax.Array | None
    tally: jax.Array

    def in_units(self, memory: Memory) -> "Evaluation":
        """Return it for `unit * c`. The Hessian is scaled already, through the request's `w`."""
        if memory.unit is None:
            return self
        jacobian = self.jacobian and self.jacobian.times(memory.unit)
        return self._replace(c=memory.unit * self.c, jacobian=jacobian)

    def point(self, setup: Setup, memory: Memory, x: jax.Array, curved: jax.Array) -> Point:
        """Return it as the point `x`. If matrix-free, it keeps the current point's norms."""
        (c, jacobian, hessian, _), problem, curvature = self.in_units(memory), setup.problem, None
        if jacobian is None:
            return Point(x, c, memory.norms, None, None)
        if hessian is not None:
            finite = jnp.isfinite(hessian)
            hessian = jnp.where(finite & finite.T, hessian, 0)
            curvature = Curvature(hessian, curved, problem.c.hessian_pattern)
        return Point(x, c, jacobian.column_norms(problem.h.weights()), jacobian, curvature)


def request_at_trial(memory: Memory, local: Local) -> Request:
    """Ask for the trial point, with the last subproblem's dual point in the Hessian."""
    w = local.guess.w
    return Request(memory.z, w if memory.unit is None else memory.unit * w, local.wants_hessian)


def evaluate(c: SmoothMap, request: Request) -> Evaluation:
    """Return `c`, its Jacobian, and its curvature if that is wanted."""
    value, jacobian, operations = c.quick_matrix(request.x)
    return with_hessian(c, Evaluation(value, jacobian, None, operations), request)


def with_hessian(c: SmoothMap, evaluation: Evaluation, request: Request) -> Evaluation:
    """Add the curvature, if `c` has any."""
    if (curvature := c.hessian) is None:
        return evaluation
    x, w, wanted = request
    return evaluation._replace(
        hessian=when(wanted, lambda _: curvature(x, w), jnp.zeros(c.hessian_shape, x.dtype)),
        tally=evaluation.tally + tally(wanted, c=1, hvp=c.hessian_cost),
    )


def evaluate_trial(setup: Setup, memory: Memory, local: Local, running: jax.Array) -> Evaluation:
    """Evaluate the trial point, with no more than this kind of problem needs."""
    problem, request, jacobian = (
        setup.problem,
        request_at_trial(memory, local),
        local.point.jacobian,
    )
    c = problem.c
    if jacobian is None:
        return Evaluation(c(request.x), None, None, tally(c=1))
    if not c.is_grey:
        return evaluate(c, request._replace(hessian=request.hessian & running))
    # A grey box's Jacobian is costly. If the objective has risen, reuse the current point's.
    unit, value = jnp.ones_like(memory.value) if memory.unit is None else memory.unit, c(request.x)
    rise = problem.value(request.x, unit * value) - memory.value
    wanted = (memory.purpose < Purpose.STEP) | (rise <= 2 * memory.rounding)
    jacobian, operations = when(
        wanted & running, lambda _: c.matrix(request.x)[1:], (jacobian.times(1 / unit), tally(c=1))
    )
    return Evaluation(value, jacobian, None, operations)
