"""The two kinds of pass of a small smooth fit.

`descend` takes a step from the normal equations. When it pauses, `examine` tests for success, or
takes one step by the subsolver.
"""

import jax
import jax.numpy as jnp

from ...._core.counts import tally
from ...._execution import lanes
from ...._execution.bundles import Bundle
from ...._linalg.jacobians import Dense
from ...._linearization.point import Scales
from ...._runtime.control import computed_once, select
from .. import constants
from ..acceptance import judge
from ..evaluation import Evaluation, Request
from ..passes import dual_to_report, is_escaping, task_of
from ..scaling import measured, rescaled, snap_to_zero
from ..state import Carried, Hot, Local, Outcome, Purpose, Reason, Setup, Stored
from ..step import Base, Task, propose
from ..termination import candidate_of, has_diverged, status_of, succeeds
from . import normal_equations


def descend(setup: Setup, hot: Hot, evaluation: Evaluation) -> Hot:
    """Judge the trial point, and take a step from the normal equations or else pause."""
    memory, current, g = hot.memory, hot.normal, setup.problem.g
    c, jacobian, *_ = evaluation.in_units(memory)
    assert current is not None
    assert isinstance(jacobian, Dense)
    fresh, value, norms = normal_equations.summarize(setup, memory, c, jacobian)
    memory = judge(setup, memory, normal_equations.compare(memory, current, fresh, value, norms))
    rejected, correcting = memory.outcome >= Outcome.REJECTED, memory.outcome == Outcome.CORRECTING
    base, x = select(rejected, current, fresh), jnp.where(correcting, memory.z, memory.x)
    current = select(memory.relinearized, fresh, current)
    scales = current.scales(memory)
    memory = measured(setup, memory, scales, current.rounding(memory))

    early = (memory.reason == Reason.SMALL) & ~normal_equations.may_pass(setup, memory, current)
    memory = memory._replace(reason=jnp.where(early, jnp.int32(Reason.NONE), memory.reason))

    z, proposal = normal_equations.solve(setup, memory, base, x, scales)
    z, extent = snap_to_zero(z, memory)
    paused = computed_once(
        (memory.reason != Reason.NONE)
        | (memory.outcome == Outcome.TRAPPED)
        | (memory.counters.idle >= constants.STALLED)
        | memory.curved & ~correcting
        | ~(memory.defined & proposal.solved)
        | has_diverged(setup, memory)
    )
    # A correction is still judged by the step that it corrects.
    kept = paused | correcting
    memory = memory._replace(
        z=jnp.where(paused, memory.z, z if g is None else g.project(z)),
        extent=jnp.where(paused, memory.extent, extent),
        proposal=select(kept, memory.proposal, proposal),
        purpose=jnp.where(kept, memory.purpose, jnp.int32(Purpose.STEP)),
    )
    solving = tally(~paused, prox_h=1, prox_g=g is not None, factorizations=1, inner_steps=1)
    return Hot(memory, current, paused, hot.status, hot.tally + evaluation.tally + solving)


def descends(setup: Setup, hot: Hot, first: jax.Array) -> jax.Array:
    """Tell whether the hot loop, which began at this number of steps, goes on."""
    (*_, limit, every_step), steps = setup.tolerance, hot.memory.steps
    going = ~hot.paused & (steps <= first) if every_step else ~hot.paused
    return going if limit is None else going & (steps < limit)


def examined_point(hot: Hot) -> jax.Array:
    """Return where `examine` needs the derivatives."""
    memory = hot.memory
    return jnp.where(memory.outcome == Outcome.CORRECTING, memory.z, memory.origin)


def examination(setup: Setup, hot: Hot, c: jax.Array) -> Request:
    """Return what `examine` needs, given `c` at the `examined_point`."""
    memory, unit = hot.memory, 1 if hot.memory.unit is None else hot.memory.unit
    # An objective at 0 to rounding is no saddle.
    ending = (memory.reason != Reason.NONE) & ~memory.proposal.negligible
    assert hot.normal is not None
    ending &= normal_equations.may_be_saddle(setup, memory, hot.normal)
    curved = memory.curved & (memory.outcome != Outcome.CORRECTING)
    wanted = hot.paused & (curved | ending | (memory.outcome == Outcome.TRAPPED))
    return Request(examined_point(hot), unit * setup.problem.h.gradient(unit * c), wanted)


def examine(setup: Setup, carried: Carried, evaluation: Evaluation, running: jax.Array) -> Carried:
    """Test the point at which the hot loop has paused, and unless the solve ends, take a step."""
    hot, no = carried.hot.open(), jnp.asarray(False)
    local, convex = _local(setup, hot, carried.local, evaluation)
    correcting = hot.memory.outcome == Outcome.CORRECTING
    memory = hot.memory._replace(
        norms=jnp.where(correcting, hot.memory.norms, local.point.norms),
        defined=hot.memory.defined | local.point.is_finite,
    )
    memory, local = rescaled(setup, memory, local, ~correcting)
    (x, c, _, jacobian, _), scales = local.point, Scales.at(setup.problem.h, local.point)
    assert isinstance(jacobian, Dense)

    candidate, ending = candidate_of(setup, memory, local, scales), memory.reason != Reason.NONE
    passed, least = (hot.paused & ending & a for a in succeeds(setup, memory, candidate, jacobian))
    stationary = passed | least | (memory.outcome == Outcome.TRAPPED)
    task = task_of(setup, memory, running & hot.paused, stationary, least | convex, ~memory.defined)
    status, operations = status_of(setup, memory, stationary, no), hot.tally + evaluation.tally
    following = Bundle.of(hot._replace(paused=no, status=status, tally=operations)), carried.local
    # XLA would compile each scalar that a branch reads as an operation of its own.
    given = Bundle.of((memory, task, stationary))

    def take_step(kept: tuple[Bundle, Stored], wanted: jax.Array) -> tuple[Bundle, Stored]:
        (memory, task, stationary), hot = given.open(), kept[0].open()
        correcting, task = memory.outcome == Outcome.CORRECTING, Task(*(wanted & t for t in task))
        # `descend` has already let the scale fade for this step, so do not do that again. For a
        # correction, keep the sizes of the current point and ignore those of the trial point.
        unmoved = memory._replace(outcome=jnp.int32(Outcome.ADOPTED))
        measures = measured(setup, unmoved, scales, candidate.rounding_error())
        memory = select(correcting, memory, measures._replace(outcome=memory.outcome))
        normal = normal_equations.summarize(setup, memory, c, jacobian)[0]
        normal = select(correcting | ~memory.defined, hot.normal, normal)
        memory, solved, solving = propose(setup, memory, local, Base(x, c, jacobian, scales), task)
        status = status_of(setup, memory, stationary, task.escape & is_escaping(memory))
        stored = Stored(jnp.where(correcting, kept[1].c, c), solved.guess, solved.image)
        return Bundle.of(Hot(memory, normal, no, status, hot.tally + solving)), stored

    following = lanes.when(task.step | task.escape | task.derivatives, take_step, following)
    return Carried(*following, dual_to_report(memory, candidate.w, passed, least))


def _local(
    setup: Setup, hot: Hot, stored: Stored, evaluation: Evaluation
) -> tuple[Local, jax.Array]:
    """Return the examined point with a dual point, and whether it is surely no saddle."""
    memory, correcting = hot.memory, hot.memory.outcome == Outcome.CORRECTING
    x, curved = jnp.where(correcting, memory.z, memory.x), examination(setup, hot, evaluation.c)[2]
    point, convex = evaluation.point(setup, memory, x, curved), ~curved
    # If the derivatives were sampled beside `x`, use the value of `c` that was stored at `x`.
    point = point._replace(c=jnp.where(jnp.all(examined_point(hot) == x), point.c, stored.c))
    assert hot.normal is not None
    assert point.jacobian is not None
    if point.curvature is None:
        convex = jnp.asarray(True)
    else:
        convex |= normal_equations.is_convex(setup, memory, hot.normal, point.curvature)

    has_dual, w = memory.proposal.has_dual & hot.paused, setup.problem.h.gradient(point.c)
    v = normal_equations.normal_cone(setup, x, point.jacobian.vjp(w))
    guess = select(has_dual, stored.guess, stored.guess._replace(w=w, v=v))
    image = jnp.where(has_dual & ~correcting, stored.c + stored.image - point.c, 0)
    return Local(point, guess, image, jnp.zeros_like(image), curved, None), convex
