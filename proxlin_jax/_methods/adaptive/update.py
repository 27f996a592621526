"""One pass of the default method, by reverse communication.

A pass takes `c` and its derivatives at the point that the last one asked for, and asks for the
next. A rejection or a correction is just another pass. So with a formed Jacobian, nothing here
calls `c`, and one compiled pass can serve every model.
"""

import dataclasses

import jax
import jax.numpy as jnp

from ..._core.counts import tally
from ..._core.numerics import epsilon
from ..._core.status import Status, first_status
from ..._linearization.point import Point, Scales
from ..._linearization.problem import Composite
from ..._runtime.control import computed_once, select, when
from ..._subsolvers.model import Subsolver
from ..base import State, Tolerance, is_unbounded
from . import constants
from .acceptance import Decision, judge
from .correction import correction_damping
from .curvature import escape_step
from .evaluation import Evaluation
from .matrix_free import escape_direction, with_fresh_norms, with_hessian
from .memory import Memory, Purpose, Rounding
from .optimality import Candidate, probes_rows
from .request import lacks_hessian, with_request
from .rescale import in_units, rescaled
from .scaling import next_scale
from .start import MOST_SAMPLES, started
from .stopping import reasons_to_stop, succeeds
from .subproblem import Linearization, accuracy_for, guess_for, model_of, proposal_of


def update(
    problem: Composite,
    subsolver: Subsolver,
    state: State,
    evaluation: Evaluation,
    tolerance: Tolerance,
    power: float = 1.5,
) -> State:
    """Take in the answer to the last request, and make the next.

    A step is small only if its KKT residual is below `rtol ** power`. A direction with singular
    value `σ` adds only `σ` to that, so a power above 1 resolves ill-conditioned problems.
    """
    last: Memory = state._memory
    h, running, no = problem.h, state.running, jnp.asarray(False)

    # 1. Accept, correct or reject the trial point.
    trial = evaluation.point(problem, last)
    memory, decision = judge(problem, last, trial, damping_needed=subsolver._needs_damping(h))

    # 2. Measure the current point.
    memory, probing = with_fresh_norms(in_units(problem, memory), memory, running)
    memory = rescaled(problem, memory, decision.relinearized)
    problem = in_units(problem, memory)
    memory, candidate = _measured(problem, subsolver, memory, decision)
    at, linearizing = _linearization(problem, memory, trial, decision)

    # 3. Test for success. That waits for the Hessian, where there is one that can show a saddle.
    reasons = reasons_to_stop(h, last, decision.settled, tolerance.atol)
    ending = computed_once(running & decision.plain & reasons.any)
    waiting, tested = ending & lacks_hessian(memory), (candidate, memory.point.jacobian or at[2])
    passed, least = when(
        ending & ~waiting, lambda _: succeeds(problem, memory, tested, reasons, tolerance), (no, no)
    )
    stationary, w = passed | least | decision.trapped, jnp.where(least & ~passed, 0, candidate.w)

    # 4. Solve the subproblem, or at a stationary point look for negative curvature.
    scales, sampling = candidate.scales, waiting | ~memory.defined
    slight = jnp.minimum(memory.damping, epsilon(w) ** 0.5 * scales.w / scales.c)
    damping = jnp.where(stationary, slight, correction_damping(memory))
    model = model_of(problem, memory, at, scales, damping)
    model, curving = with_hessian(problem, subsolver, memory, model)
    steps = state.steps + (decision.accepted | (state.steps < 0))
    going = running if tolerance.max_steps is None else running & (steps < tolerance.max_steps)
    guess, solving = guess_for(model, memory), computed_once(going & ~stationary & ~sampling)
    convex = subsolver._prepare(model, guess, stationary)
    step = subsolver._solve(convex, guess, accuracy_for(subsolver, h, memory, solving))
    proposal = proposal_of(model, step, memory, scales, (tolerance.rtol, tolerance.rtol**power))
    direction, searching = escape_direction(problem, memory, convex, guess, stationary & ~least)
    can_escape, exit_point, escape = escape_step(model, direction, memory, scales)
    escaping = computed_once(stationary & ~least & can_escape)
    status = _status(problem, memory, stationary & ~escaping, escaping)

    # 5. Ask for the next point. A correction is still judged by the step that it corrects.
    image = jnp.where(solving, step.image + jnp.where(decision.correct, last.proposal.image, 0), 0)
    other = select(escaping, escape, memory.proposal)
    proposal = select(solving & ~decision.correct, proposal, other)._replace(image=image)
    purpose = jnp.where(decision.correct, last.purpose, Purpose.STEP)
    purpose = jnp.where(sampling, Purpose.DERIVATIVES, jnp.where(escaping, Purpose.ESCAPE, purpose))
    memory = memory._replace(proposal=proposal, purpose=purpose.astype(jnp.int32))
    memory = with_request(problem, memory, step.z, exit_point)
    stationarity = last.outside(last.proposal.stationarity)
    operations = evaluation.tally + probing + linearizing + curving + searching
    if probes_rows(h, tested[1]):
        operations += tally(ending, jvp=constants.TEST_PROBES, vjp=constants.TEST_PROBES)
    return dataclasses.replace(
        state,
        value=memory.outside(memory.value),
        stationarity=jnp.where(decision.concluded, stationarity, state.stationarity),
        step_size=1 / memory.damping,
        status=status,
        steps=steps,
        _x=memory.point.x,
        _w=w if memory.unit is None else w / memory.unit,
        _tally=state._tally + operations + step.tally * solving,
        _memory=memory,
    )


def _measured(
    problem: Composite, subsolver: Subsolver, memory: Memory, decision: Decision
) -> tuple[Memory, Candidate]:
    """Find the current point's scales and rounding errors."""
    point, scales = memory.point, Scales.at(problem.h, memory.point)
    memory = started(problem, subsolver, memory, scales)
    w, v, *_ = memory.proposal.guess
    candidate = Candidate(problem.h, point, scales, memory.value, w, v, memory.gap)
    of_c = constants.ROUNDING * epsilon(point.c) * (scales.terms + jnp.abs(point.c))
    return memory._replace(
        rounding=Rounding(of_c, candidate.rounding_error()),
        length=scales.c,
        scale=next_scale(problem, memory, scales, decision.accepted),
    ), candidate


def _linearization(
    problem: Composite, memory: Memory, trial: Point, decision: Decision
) -> tuple[Linearization, jax.Array]:
    """Return the current point's linearisation, or for a correction the trial's, and a tally."""
    point = memory.point
    x, c, jacobian = select(
        decision.correct, (trial.x, trial.c, trial.jacobian), (point.x, point.c, point.jacobian)
    )
    if memory.origin is None:
        assert jacobian is not None
        return (x, c, jacobian), tally()
    return (x, c, problem.c.products(jnp.where(decision.correct, x, memory.origin))), tally(c=1)


def _status(
    problem: Composite, memory: Memory, succeeded: jax.Array, escaping: jax.Array
) -> jax.Array:
    counters, value = memory.counters, memory.value
    undefined = ~memory.defined & (counters.attempts >= MOST_SAMPLES)
    undefined |= ~jnp.isfinite(value + jnp.sum(0 * memory.point.x))
    # Near overflow a gradient underflows, which would pass for stationarity.
    size, huge = jnp.abs(memory.point.x), float(jnp.finfo(value.dtype).max) ** 0.9
    diverged = jnp.any((size > huge) & (epsilon(size) * size > jnp.abs(problem.x0)))
    return first_status(
        (undefined, Status.NONFINITE),
        (succeeded, Status.SUCCESS),
        (diverged | is_unbounded(memory.outside(value), memory.first_value), Status.UNBOUNDED),
        ((counters.idle >= constants.STALLED + constants.WASTED) & ~escaping, Status.STALLED),
        otherwise=Status.RUNNING,
    )
