"""What the paper's listings leave out: the first state, and the test that ends a solve."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._core.counts import tally
from .._core.numerics import divide, epsilon, irregular, norm
from .._core.status import Status, first_status
from .._linalg.jacobians import Matrix
from .._linearization.problem import Composite
from .._methods.base import Iterate, Progress, State, Tolerance, best_if, first_state, is_unbounded
from .._runtime.control import select
from .prox_map import LinearizationPoint, SubproblemSolution


class OuterStep(NamedTuple):
    """A step from `y` to `z ≈ S_t(y)`.

    Attributes:
        c: `c(z)`.
        tally: All the operations that the step took.
    """

    point: LinearizationPoint
    solution: SubproblemSolution
    c: jax.Array
    t: jax.Array
    tally: jax.Array

    @property
    def length(self) -> jax.Array:
        """A bound on `‖S_t(y) − y‖`, which is `t ‖G_t(y)‖`."""
        return norm(self.solution.step) + self.solution.error


def initial_state(
    problem: Composite, point: LinearizationPoint, w: jax.Array, operations: jax.Array, memory: Any
) -> State:
    """Return the state at `point`, with the dual point `w` and the method's own `memory`."""
    value = problem.value(point.y, point.c)
    gradient_scale, probing = _gradient_scale(problem, point)
    state = first_state(
        problem,
        point.y,
        value,
        finite=jnp.isfinite(value + gradient_scale + jnp.sum(0 * point.c)),
        step_size=jnp.full_like(value, jnp.nan),
        _w=w,
        _tally=operations + probing,
        _memory=memory,
    )
    progress = Progress(Iterate(state._x, value, w), value, 0 * value, gradient_scale)
    return dataclasses.replace(state, _progress=progress)


def _gradient_scale(problem: Composite, point: LinearizationPoint) -> tuple[jax.Array, jax.Array]:
    """Return the size of `∇cᵀw` for a typical subgradient `w` of `h`, and a tally."""
    weights, m = problem.h.weights(), point.c.size
    if not isinstance(point.jacobian, Matrix):
        # Weight the rows by pseudo-random numbers, so that they do not cancel as they would at a
        # stationary point.
        signs = irregular(point.c)
        size, operations = norm(problem.c.products(point.y).vjp(weights * signs)), tally(c=1, vjp=1)
    else:
        size, operations = norm(point.jacobian.column_norms(weights)), tally()
    return size * problem.h.typical_scales(point.c)[0] / m**0.5, operations


def progress_of(state: State) -> Progress:
    """Return `state._progress`, which the paper's methods always set."""
    assert state._progress is not None
    return state._progress


def next_state(problem: Composite, state: State, step: OuterStep, tolerance: Tolerance) -> State:
    """Move to `z`, and test whether the solve has ended.

    On success the state holds `y` instead of `z`, because the prox-gradient was measured at `y`. On
    failure it holds the best iterate.
    """
    point, solution, progress = step.point, step.solution, progress_of(state)
    stationarity, w = step.length / step.t, solution.guess.w
    reached = Iterate(solution.z, problem.value(solution.z, step.c), w)
    first = jnp.where(state.steps == 0, stationarity, progress.first_stationarity)
    status = _status(problem, progress, step, reached.value, first, tolerance)

    success, finite = status == int(Status.SUCCESS), status != int(Status.NONFINITE)
    result = select(success, Iterate(point.y, problem.value(point.y, point.c), w), reached)
    best = select(finite, progress.best.unless_beaten_by(reached), progress.best)
    state = dataclasses.replace(
        state,
        value=result.value,
        stationarity=jnp.where(finite, stationarity, state.stationarity),
        step_size=step.t,
        status=status,
        steps=state.steps + 1,
        _x=result.x,
        _w=w,
        _tally=state._tally + step.tally,
        _progress=progress._replace(best=best, first_stationarity=first),
    )
    return best_if(~state.running & ~success, state)


def _status(
    problem: Composite,
    progress: Progress,
    step: OuterStep,
    value: jax.Array,
    first: jax.Array,
    tolerance: Tolerance,
) -> jax.Array:
    """Return the status after a step to the objective `value`. `first` is the first `‖G_t‖`."""
    (rtol, atol, *_), y, t = tolerance, step.point.y, step.t
    eps, size, stationarity = epsilon(t), norm(y), step.length / t
    relative = (stationarity <= rtol * first) & (step.length <= rtol * size)
    # If the solution is 0, no step is short relative to `‖y‖`. Then require instead that both
    # `‖G_t‖` and `‖y‖` are tiny relative to the first step.
    at_origin = (stationarity <= rtol**2 * first) & (size <= rtol**2 * t * first)
    converged = (stationarity <= atol) | relative | at_origin

    # A tiny `t` also gives steps below rounding. So such a step means convergence only if the
    # prox-gradient is small too.
    below_rounding = norm(step.solution.z - y) <= 2 * eps * size
    scale = jnp.maximum(progress.first_stationarity, progress.gradient_scale)
    small = stationarity <= eps**0.5 * (scale + divide(jnp.abs(value), size))
    small |= problem.h.function._is_square & (jnp.abs(value) <= 16 * eps * stationarity * size)
    return first_status(
        (~jnp.isfinite(value + stationarity + jnp.sum(0 * step.c)), Status.NONFINITE),
        (converged | (below_rounding & small), Status.SUCCESS),
        (below_rounding & (step.solution.error <= 2 * eps * size), Status.STALLED),
        (is_unbounded(value, progress.first_value), Status.UNBOUNDED),
        otherwise=Status.RUNNING,
    )
