"""One pass of the default method, which calls its five parts in order.

A pass takes `c` and its derivatives at the point that the last pass asked for, and asks for the
next point. A rejection or a correction is just another pass. With a formed Jacobian nothing here
calls `c`, so one compiled pass can serve every model.
"""

import dataclasses

import jax
import jax.numpy as jnp

from ..._core.counts import tally
from ..._core.numerics import epsilon
from ..._execution import lanes
from ..._execution.bundles import Bundle
from ..._linalg.jacobians import Jacobian
from ..._linearization.point import Point, Scales
from ..._runtime.control import computed_once, select
from ..base import State
from ..optimality import ROUNDING, TEST_PROBES, Candidate, probes_rows
from .acceptance import compare, judge
from .evaluation import Evaluation
from .matrix_free import drift_after, with_fresh_norms
from .scaling import is_starting, measured, rescaled
from .state import Carried, Local, Memory, Outcome, Purpose, Reason, Setup
from .step import Base, Task, hessian_is_cheap, propose
from .termination import candidate_of, status_of, succeeds


def reported(state: State, carried: Carried) -> State:
    """Bring the public part of the state up to date, in the user's units."""
    memory, _, _, status, operations = carried.hot.open()
    return dataclasses.replace(
        state,
        value=memory.outside(memory.value),
        stationarity=memory.stationarity,
        step_size=1 / memory.damping,
        status=status,
        steps=memory.steps,
        _x=memory.x,
        _w=carried.w,
        _tally=operations,
        _memory=carried,
    )


def update(setup: Setup, carried: Carried, evaluation: Evaluation, running: jax.Array) -> Carried:
    """Judge the trial point, test for success, and take the next step by the subsolver."""
    hot, local, no = carried.hot.open(), carried.local, jnp.asarray(False)
    problem, starting = setup.problem, hot.memory.purpose == Purpose.START

    trial = evaluation.point(setup, hot.memory, hot.memory.z, local.wants_hessian)
    comparison, error = compare(setup, hot.memory, local, trial)
    memory = judge(setup, hot.memory, comparison)
    accepted, correcting = memory.outcome == Outcome.ACCEPTED, memory.outcome == Outcome.CORRECTING
    c = jnp.where(accepted | starting, trial.c, local.point.c)
    local = local._replace(
        point=select(memory.relinearized, trial, local.point)._replace(x=memory.x, c=c),
        image=jnp.where(accepted, -error, local.image),
        drift=drift_after(memory, local, error),
    )

    memory, local, operations = with_fresh_norms(setup, memory, local, running)
    memory, local = rescaled(setup, memory, local, memory.relinearized)
    memory, local, candidate = _measure(setup, memory, local)
    base = _base(setup, memory, local.point, trial, correcting, candidate.scales)
    jacobian: Jacobian = local.point.jacobian or base.jacobian

    def test(_: object, __: jax.Array) -> tuple[jax.Array, jax.Array]:
        return succeeds(setup, memory, candidate_of(setup, memory, local, base.scales), jacobian)

    # If a Hessian is cheap, put off the test until there is one, so that it can reveal a saddle.
    ending, waiting = computed_once(running & (memory.reason != Reason.NONE)), no
    if local.point.curvature is not None and hessian_is_cheap(setup):
        waiting = ending & ~local.point.curvature.active & ~memory.proposal.negligible
    passed, least = lanes.when(ending & ~waiting, test, (no, no))
    stationary = passed | least | (memory.outcome == Outcome.TRAPPED)

    task = task_of(setup, memory, running, stationary, least, waiting | ~memory.defined)
    memory, local, solving = propose(setup, memory, local, base, task)
    operations += evaluation.tally + solving + tally(setup.is_matrix_free, c=1)
    if probes_rows(problem.h, jacobian):
        operations += tally(ending, jvp=TEST_PROBES, vjp=TEST_PROBES)
    status = status_of(setup, memory, stationary, task.escape & is_escaping(memory))
    hot = hot._replace(memory=memory, status=status, tally=hot.tally + operations)
    return Carried(Bundle.of(hot), local, dual_to_report(memory, candidate.w, passed, least))


def _measure(setup: Setup, memory: Memory, local: Local) -> tuple[Memory, Local, Candidate]:
    """Find the current point's scales and rounding errors."""
    problem, point, guess = setup.problem, local.point, local.guess
    h, scales = problem.h, Scales.at(problem.h, point)
    # Guess the first dual point, unless the subsolver factorises and `h` is quadratic or nonsmooth.
    helps = setup.is_matrix_free or (h.is_smooth and not h.function._is_quadratic)
    if problem.warm is None and helps:
        w = jnp.where(is_starting(memory), h.subgradient_near(point.c), guess.w)
        guess = guess._replace(w=w)
    noise = ROUNDING * epsilon(point.c) * (scales.terms + jnp.abs(point.c))
    local = local._replace(guess=guess, noise=noise)
    candidate = candidate_of(setup, memory, local, scales)
    return measured(setup, memory, scales, candidate.rounding_error()), local, candidate


def _base(
    setup: Setup, memory: Memory, point: Point, trial: Point, correcting: jax.Array, scales: Scales
) -> Base:
    """Return the current point's linearisation, or for a correction the trial point's."""
    x, c, jacobian = select(
        correcting, (trial.x, trial.c, trial.jacobian), (point.x, point.c, point.jacobian)
    )
    if jacobian is not None:
        return Base(x, c, jacobian, scales)
    products = memory.in_units(setup.problem.c).products(jnp.where(correcting, x, memory.origin))
    return Base(x, c, products, scales)


def task_of(
    setup: Setup,
    memory: Memory,
    running: jax.Array,
    stationary: jax.Array,
    minimal: jax.Array,
    lacking: jax.Array,
) -> Task:
    """Say what is due, given whether the point is stationary, minimal, or lacks derivatives."""
    limit = setup.tolerance.max_steps
    going = running if limit is None else running & (memory.steps < limit)
    step = computed_once(going & ~stationary & ~lacking)
    return Task(step, running & stationary & ~minimal, running & lacking)


def is_escaping(memory: Memory) -> jax.Array:
    """Tell whether the next trial point follows negative curvature."""
    return memory.purpose == Purpose.ESCAPE


def dual_to_report(memory: Memory, w: jax.Array, passed: jax.Array, least: jax.Array) -> jax.Array:
    """Return the dual point that shows the point to be stationary, in the user's units."""
    w = jnp.where(least & ~passed, 0, w)
    return w if memory.unit is None else w / memory.unit
