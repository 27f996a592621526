"""The first half of a pass: accepting, correcting or rejecting the trial point."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._core.numerics import inner
from ..._linearization.point import Point
from ..._linearization.problem import Composite
from ..._runtime.control import computed_once, select
from . import constants
from .correction import wants_correction
from .curvature import wants_curvature
from .damping import raised_damping, relaxed_damping
from .matrix_free import drift_of
from .memory import Counters, Memory, Purpose
from .ratio_test import Outcome, ratio_test
from .step_bound import bound_step
from .stopping import count_idle


class Decision(NamedTuple):
    """What became of a trial point.

    Attributes:
        relinearized: Its derivatives are now the current ones.
        concluded: It ended an ordinary step, by being accepted or rejected.
        plain: That step had no correction, so its dual point belongs to it.
        trapped: It failed to leave a point that has passed the test of success.
        settled: Rounding allows no more progress.
    """

    accepted: jax.Array
    correct: jax.Array
    relinearized: jax.Array
    concluded: jax.Array
    plain: jax.Array
    trapped: jax.Array
    settled: jax.Array


def judge(
    problem: Composite, memory: Memory, trial: Point, *, damping_needed: bool
) -> tuple[Memory, Decision]:
    """Decide on the trial point, and update the current point and the damping."""
    h, point, counters, purpose = problem.h, memory.point, memory.counters, memory.purpose
    stepping, escaping = purpose == Purpose.STEP, purpose == Purpose.ESCAPE
    outcome = ratio_test(problem, memory, trial)
    bound = bound_step(problem, memory, trial, outcome.ratio)
    disables = computed_once(stepping & bound.disables & (outcome.ratio > 0))
    refused = computed_once(stepping & bound.leaps | disables)
    outcome = outcome._replace(ratio=(ratio := jnp.where(refused, -jnp.inf, outcome.ratio)))

    moving, uncorrected = stepping | escaping, counters.corrections == 0
    correct = computed_once(moving & wants_correction(h, memory, outcome))
    accepted = computed_once(moving & ~correct & (ratio >= constants.ACCEPTABLE))
    concluded, trapped = stepping & ~correct, escaping & ~correct & ~accepted
    moved, relinearized = accepted | (purpose == Purpose.START), accepted | ~moving
    idle, settled = count_idle(memory, trial, accepted)
    relaxed = relaxed_damping(memory, ratio, needed=damping_needed)
    relaxing = accepted
    if damping_needed:  # At rest a step fails by rounding, and the dual still needs less damping.
        relaxing |= memory.proposal.slight & (ratio > -jnp.inf)
    damping = jnp.where(relaxing, relaxed, raised_damping(memory, ratio))
    informed = stepping & uncorrected & jnp.isfinite(outcome.actual)
    x, c = select(moved, (trial.x, trial.c), (point.x, point.c))

    following = memory._replace(
        point=select(relinearized, trial, point)._replace(x=x, c=c),
        value=jnp.where(moved, outcome.value, memory.value),
        gap=_fenchel_gap(memory, trial, outcome, accepted),
        defined=jnp.where(relinearized, outcome.defined, memory.defined),
        counters=Counters(
            corrections=jnp.where(correct, counters.corrections + 1, 0),
            attempts=jnp.where(accepted, 0, counters.attempts + trapped),
            refusals=counters.refusals + disables,
            idle=jnp.where(concluded | accepted, idle, counters.idle),
        ),
        scale=jnp.where(stepping, bound.scale, memory.scale),
        damping=jnp.where(concluded, damping, memory.damping),
        ratio=ratio,
        rejected=jnp.where(concluded, ~accepted, memory.rejected),
        last_norm=jnp.where(accepted, memory.proposal.guess.step_norm, memory.last_norm),
        curved=jnp.where(informed, wants_curvature(h, memory, outcome), memory.curved),
    )
    if memory.origin is not None and memory.drift is not None:
        drift = memory.drift + jnp.where(accepted, drift_of(memory.proposal, outcome), 0)
        following = following._replace(
            origin=jnp.where(relinearized, trial.x, memory.origin),
            drift=jnp.where(relinearized & ~stepping, jnp.inf, drift),
        )
    plain = concluded & uncorrected
    return following, Decision(accepted, correct, relinearized, concluded, plain, trapped, settled)


def _fenchel_gap(memory: Memory, trial: Point, outcome: Outcome, accepted: jax.Array) -> jax.Array:
    """Return the gap of the proposal's dual point, at the trial point or else the current one.

    `w` is a subgradient at `y = c + J d`, so at any `c′` its gap is `h(c′) − h(y) − w·(c′ − y)`.
    """
    proposal = memory.proposal
    w, v, *_ = proposal.guess
    at_trial = -outcome.actual - outcome.second_order
    at_current = inner(w, proposal.image) + inner(v, trial.x - memory.point.x)
    return proposal.gap + proposal.linear + jnp.where(accepted, at_trial, at_current)
