"""When to stop refining a point, and ask the test of success."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._core.numerics import magnitude
from ..._functions.term import Term
from ..._linalg.jacobians import Jacobian
from ..._linearization.point import Point
from ..._linearization.problem import Composite
from ..._runtime.control import when
from ..base import Tolerance
from . import constants
from .memory import Memory
from .optimality import (
    Candidate,
    acceptable_error,
    is_global_minimum,
    is_stationary,
    secant_curvatures,
    with_row_terms,
)


class Reasons(NamedTuple):
    """Why a solve might end here.

    Attributes:
        small: The last step met `rtol`.
        settled: Rounding allows no more progress.
        within_atol: The last subproblem met `atol`.
    """

    small: jax.Array
    settled: jax.Array
    within_atol: jax.Array

    @property
    def any(self) -> jax.Array:
        """Whether there is one."""
        return self.small | self.settled | self.within_atol


def _is_held_back(memory: Memory) -> jax.Array:
    """Tell whether a matrix-free step, whose damping may be far above the natural one, hides more.

    A KKT residual `r` would gain `r² / natural` at the natural damping.
    """
    residual = memory.damping * memory.proposal.guess.step_norm
    return residual / memory.natural * residual > constants.SLIGHT * memory.rounding.value


def count_idle(memory: Memory, trial: Point, accepted: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the new count of idle passes, and whether that shows the point to be settled.

    A rejection, a shrinking step and a column that grows, as at the edge of a plateau, all show
    that there is something left to learn.
    """
    point, proposal, idle = memory.point, memory.proposal, memory.counters.idle
    still = jnp.all(trial.x == point.x)
    shrinking = proposal.guess.step_norm < constants.SHRINKING * memory.last_norm
    learning = ~still & (~accepted | shrinking | jnp.any(trial.norms > 2 * point.norms))
    if memory.origin is not None:
        # So does a step that grows as the damping falls.
        growing = proposal.guess.step_norm > constants.WILD_GROWTH * memory.last_norm
        learning |= _is_held_back(memory) | growing & ~still
    more = idle + jnp.where(learning, 1, constants.WASTED)
    idle = jnp.where(proposal.slight | still | ~accepted, more, 0)
    return idle, idle >= jnp.where(learning, constants.STALLED, constants.SETTLED)


def reasons_to_stop(h: Term, memory: Memory, settled: jax.Array, atol: jax.Array) -> Reasons:
    """Read them from the proposal that is being judged."""
    proposal = memory.proposal
    within_atol = (atol > 0) & (memory.outside(proposal.stationarity) <= atol) & proposal.solved
    if not h.is_smooth:
        # Further subproblems would fit only the rounding errors of the entries on their kinks.
        if memory.origin is None:
            settled |= proposal.small & proposal.flat
        else:
            settled |= proposal.slight & proposal.solved & ~_is_held_back(memory)
    return Reasons(proposal.small, settled | proposal.negligible, within_atol)


def succeeds(
    problem: Composite,
    memory: Memory,
    tested: tuple[Candidate, Jacobian],
    reasons: Reasons,
    tolerance: Tolerance,
) -> tuple[jax.Array, jax.Array]:
    """Tell whether the test passes with the proposal's dual point, and whether with 0.

    It is to `rtol` while progress is possible, and to an acceptable error once it is not.
    """
    (candidate, jacobian), (rtol, atol, _) = tested, tolerance
    candidate = with_row_terms(candidate, jacobian)
    limit = jnp.where(reasons.settled, acceptable_error(rtol), rtol)
    curvature = candidate.point.curvature
    curvatures = jnp.zeros_like(candidate.v) if curvature is None else curvature.diagonal()
    passed = is_stationary(candidate, jacobian, curvatures, limit)
    # A matrix-free test is normwise, so only a linear `h` can leave it without a scale.
    if curvature is None and (memory.origin is None or problem.h.function._has_linear_part):

        def retest(_: jax.Array) -> jax.Array:
            estimates = secant_curvatures(problem, candidate, jacobian)
            return is_stationary(candidate, jacobian, estimates, limit)

        passed = when(~passed & reasons.settled, retest, passed)
    residual = memory.outside(magnitude(jacobian.vjp(candidate.w) + candidate.v))
    passed &= reasons.small | reasons.settled
    passed |= reasons.within_atol & (residual <= atol)
    return passed, is_global_minimum(problem, candidate)
