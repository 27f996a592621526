"""When to put a point to the test of success, and with which status a solve ends."""

import jax
import jax.numpy as jnp

from ..._core.numerics import epsilon, inner, magnitude
from ..._core.status import Status, first_status
from ..._linalg.jacobians import Jacobian
from ..._linearization.point import Scales
from ..._runtime.control import when
from ..base import is_unbounded
from ..optimality import (
    Candidate,
    acceptable_error,
    is_global_minimum,
    is_stationary,
    secant_curvatures,
    with_row_terms,
)
from . import constants
from .state import Local, Memory, Reason, Setup


def count_idle(
    setup: Setup, memory: Memory, norms: jax.Array, accepted: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return the new count of idle passes, and whether that shows the point to be settled.

    An idle pass counts for less if progress may still come: after a rejection, while the steps
    shrink, or while a column grows, as at the edge of a plateau. `norms` are those of the trial
    point's columns.
    """
    proposal, idle = memory.proposal, memory.counters.idle
    still = jnp.all(memory.z == memory.x)
    shrinking = proposal.norm < constants.SHRINKING * memory.last_norm
    learning = ~still & (~accepted | shrinking | jnp.any(norms > 2 * memory.norms))
    # Progress may also come if the steps grow as the damping falls.
    learning |= ~still & (proposal.norm > constants.GROWING * memory.last_norm)
    if setup.is_matrix_free:
        learning |= _is_held_back(memory)
    more = idle + jnp.where(learning, jnp.int32(1), jnp.int32(constants.WASTED))
    idle = jnp.where(proposal.slight | still | ~accepted, more, 0)
    return idle, idle >= jnp.where(learning, constants.STALLED, constants.SETTLED)


def _is_held_back(memory: Memory) -> jax.Array:
    """Tell whether a matrix-free step would gain visibly more with the natural damping.

    A KKT residual `r` would gain `r² / natural` at the natural damping.
    """
    residual = memory.damping * memory.proposal.norm
    return residual / memory.natural * residual > constants.SLIGHT * memory.rounding


def reason_to_stop(setup: Setup, memory: Memory, settled: jax.Array) -> jax.Array:
    """Return the `Reason` that the step being judged gives."""
    proposal = memory.proposal
    if not setup.problem.h.is_smooth:
        # Further subproblems would fit only the rounding errors of the entries on their kinks.
        if setup.is_matrix_free:
            settled |= proposal.slight & proposal.solved & ~_is_held_back(memory)
        else:
            settled |= proposal.small & proposal.flat
    reason = jnp.where(_meets_atol(setup, memory), jnp.int32(Reason.WITHIN_ATOL), 0)
    reason = jnp.where(proposal.small, jnp.int32(Reason.SMALL), reason)
    return jnp.where(settled | proposal.negligible, jnp.int32(Reason.SETTLED), reason)


def _meets_atol(setup: Setup, memory: Memory) -> jax.Array:
    atol = setup.tolerance.atol
    return (atol > 0) & (memory.proposal.stationarity <= atol) & memory.proposal.solved


def candidate_of(setup: Setup, memory: Memory, local: Local, scales: Scales) -> Candidate:
    """Return the current point with the last subproblem's dual point.

    `w` is a subgradient at `y = c + image`, so its gap at `c` is `h(c) − h(y) + w·image`. The same
    holds for `v`, which is a subgradient at the trial point.
    """
    problem, (w, v, *_), point = setup.problem, local.guess, local.point
    gap = memory.proposal.gap + inner(w, local.image) - problem.h.change(point.c, local.image)
    if problem.g is not None:
        gap += inner(v, memory.z - point.x) - problem.g_change(point.x, memory.z)
    return Candidate(problem.h, point, scales, memory.value, w, v, gap)


def succeeds(
    setup: Setup, memory: Memory, candidate: Candidate, jacobian: Jacobian
) -> tuple[jax.Array, jax.Array]:
    """Tell whether the test passes with the candidate's dual point, and whether with 0.

    The tolerance is `rtol` while progress is possible, and `acceptable_error` once it is not.
    """
    problem, (rtol, atol, *_) = setup.problem, setup.tolerance
    candidate, settled = with_row_terms(candidate, jacobian), memory.reason == Reason.SETTLED
    limit, g, v = jnp.where(settled, acceptable_error(rtol), rtol), problem.g, candidate.v
    if g is not None and g.function._is_set and g.is_diagonal:
        # An interior-point method never gives a bound a multiplier of exactly 0. A smaller one of
        # the same sign is a subgradient too, so keep only as much as balances the gradient.
        needed = jnp.clip(-jacobian.vjp(candidate.w), jnp.minimum(v, 0), jnp.maximum(v, 0))
        candidate = candidate._replace(v=needed)
    curvature = candidate.point.curvature
    curvatures = jnp.zeros_like(candidate.v) if curvature is None else curvature.diagonal()
    passed = is_stationary(candidate, jacobian, curvatures, limit)
    # Without a Hessian, an unknown whose column vanishes has no scale, so estimate its curvature.
    # A matrix-free test compares norms, and needs that estimate only if `h` has a linear part.
    if curvature is None and (not setup.is_matrix_free or problem.h.function._has_linear_part):

        def retest(_: jax.Array) -> jax.Array:
            c = memory.in_units(problem.c)
            estimates = secant_curvatures(c, problem.g, candidate, jacobian)
            return is_stationary(candidate, jacobian, estimates, limit)

        passed = when(~passed & settled, retest, passed)
    residual = memory.outside(magnitude(jacobian.vjp(candidate.w) + candidate.v))
    passed &= memory.reason >= Reason.SMALL
    passed |= _meets_atol(setup, memory) & (residual <= atol)
    return passed, is_global_minimum(problem, candidate)


def has_diverged(setup: Setup, memory: Memory) -> jax.Array:
    """Tell whether `x` is near overflow, where a gradient underflows and would pass the test."""
    size, huge = jnp.abs(memory.x), float(jnp.finfo(memory.x.dtype).max) ** 0.9
    return jnp.any((size > huge) & (epsilon(size) * size > jnp.abs(setup.problem.x0)))


def status_of(
    setup: Setup, memory: Memory, stationary: jax.Array, escaping: jax.Array
) -> jax.Array:
    """Return the status, given whether the point is stationary and whether a step leaves it."""
    counters, value = memory.counters, memory.value
    undefined = ~memory.defined & (counters.attempts > constants.MOST_SAMPLES)
    undefined |= ~jnp.isfinite(value + jnp.sum(0 * memory.x))
    falling = is_unbounded(memory.outside(value), memory.first_value)
    return first_status(
        (undefined, Status.NONFINITE),
        (stationary & ~escaping, Status.SUCCESS),
        (has_diverged(setup, memory) | falling, Status.UNBOUNDED),
        ((counters.idle >= constants.STALLED + constants.WASTED) & ~escaping, Status.STALLED),
        otherwise=Status.RUNNING,
    )
