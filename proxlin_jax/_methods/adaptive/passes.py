"""The passes of the default method.

A pass takes `c` and its derivatives at the point that the last one asked for, and asks for the
next. A rejection or a correction is just another pass. With a formed Jacobian nothing here calls
`c`, so one compiled pass can serve every model.

A small smooth fit alternates between two kinds. `descend` is the hot loop, which takes steps from
the normal equations. When it pauses, `examine` tests for success or takes one step by the
subsolver. Every other problem takes each of its steps by the subsolver, in `update`.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..._core.counts import tally
from ..._core.numerics import epsilon
from ..._execution import lanes
from ..._execution.bundles import Bundle
from ..._linalg.jacobians import Dense, Jacobian
from ..._linearization.point import Point, Scales
from ..._runtime.control import computed_once, select
from ..base import State
from . import constants, normal_equations
from .acceptance import judge
from .evaluation import Evaluation, Request, compare
from .matrix_free import drift_after, with_fresh_norms
from .normal_equations import Normal
from .optimality import Candidate, probes_rows
from .scaling import is_starting, measured, rescaled, snap_to_zero
from .state import Local, Memory, Outcome, Purpose, Reason, Setup, Stored
from .step import Base, Task, hessian_is_cheap, propose
from .termination import candidate_of, has_diverged, status_of, succeeds


class Hot(NamedTuple):
    """The part of the state that is small.

    Attributes:
        normal: The Gauss-Newton model at the current point, if there is a hot loop.
        paused: Whether that loop is waiting for `examine`.
        tally: The operations done so far.
    """

    memory: Memory
    normal: Normal | None
    paused: jax.Array
    status: jax.Array
    tally: jax.Array


class Carried(NamedTuple):
    """All that the method keeps: a `Hot` as a bundle, and the dual point that it reports."""

    hot: Bundle
    local: Any  # `Stored` if there is a hot loop, and otherwise `Local`.
    w: jax.Array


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
    task = _task(setup, memory, running & hot.paused, stationary, least | convex, ~memory.defined)
    status, operations = status_of(setup, memory, stationary, no), hot.tally + evaluation.tally
    following = Bundle.of(hot._replace(paused=no, status=status, tally=operations)), carried.local
    # XLA would compile each scalar that a branch reads as an operation of its own.
    given = Bundle.of((memory, task, stationary))

    def take_step(kept: tuple[Bundle, Stored], wanted: jax.Array) -> tuple[Bundle, Stored]:
        (memory, task, stationary), hot = given.open(), kept[0].open()
        correcting, task = memory.outcome == Outcome.CORRECTING, Task(*(wanted & t for t in task))
        # The hot loop has let the scale fade already, and a trial point's sizes do not count.
        unmoved = memory._replace(outcome=jnp.int32(Outcome.ADOPTED))
        measures = measured(setup, unmoved, scales, candidate.rounding_error())
        memory = select(correcting, memory, measures._replace(outcome=memory.outcome))
        normal = normal_equations.summarize(setup, memory, c, jacobian)[0]
        normal = select(correcting | ~memory.defined, hot.normal, normal)
        memory, solved, solving = propose(setup, memory, local, Base(x, c, jacobian, scales), task)
        status = status_of(setup, memory, stationary, task.escape & _is_escaping(memory))
        stored = Stored(jnp.where(correcting, kept[1].c, c), solved.guess, solved.image)
        return Bundle.of(Hot(memory, normal, no, status, hot.tally + solving)), stored

    following = lanes.when(task.step | task.escape | task.derivatives, take_step, following)
    return Carried(*following, _dual(memory, candidate.w, passed, least))


def _local(
    setup: Setup, hot: Hot, stored: Stored, evaluation: Evaluation
) -> tuple[Local, jax.Array]:
    """Return the examined point with a dual point, and whether it is surely no saddle."""
    memory, correcting = hot.memory, hot.memory.outcome == Outcome.CORRECTING
    x, curved = jnp.where(correcting, memory.z, memory.x), examination(setup, hot, evaluation.c)[2]
    point, convex = evaluation.point(setup, memory, x, curved), ~curved
    # Derivatives from beside the point come with the wrong `c`.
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

    # The test waits for the Hessian, where there is one that can show a saddle.
    ending, waiting = computed_once(running & (memory.reason != Reason.NONE)), no
    if local.point.curvature is not None and hessian_is_cheap(setup):
        waiting = ending & ~local.point.curvature.active & ~memory.proposal.negligible
    passed, least = lanes.when(ending & ~waiting, test, (no, no))
    stationary = passed | least | (memory.outcome == Outcome.TRAPPED)

    task = _task(setup, memory, running, stationary, least, waiting | ~memory.defined)
    memory, local, solving = propose(setup, memory, local, base, task)
    operations += evaluation.tally + solving + tally(setup.is_matrix_free, c=1)
    if probes_rows(problem.h, jacobian):
        operations += tally(ending, jvp=constants.TEST_PROBES, vjp=constants.TEST_PROBES)
    status = status_of(setup, memory, stationary, task.escape & _is_escaping(memory))
    hot = hot._replace(memory=memory, status=status, tally=hot.tally + operations)
    return Carried(Bundle.of(hot), local, _dual(memory, candidate.w, passed, least))


def _measure(setup: Setup, memory: Memory, local: Local) -> tuple[Memory, Local, Candidate]:
    """Find the current point's scales and rounding errors."""
    problem, point, guess = setup.problem, local.point, local.guess
    h, scales = problem.h, Scales.at(problem.h, point)
    # A factorisation finds the dual point of a quadratic or a nonsmooth `h` unaided.
    helps = setup.is_matrix_free or (h.is_smooth and not h.function._is_quadratic)
    if problem.warm is None and helps:
        w = jnp.where(is_starting(memory), h.subgradient_near(point.c), guess.w)
        guess = guess._replace(w=w)
    noise = constants.ROUNDING * epsilon(point.c) * (scales.terms + jnp.abs(point.c))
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


def _task(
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


def _is_escaping(memory: Memory) -> jax.Array:
    return memory.purpose == Purpose.ESCAPE


def _dual(memory: Memory, w: jax.Array, passed: jax.Array, least: jax.Array) -> jax.Array:
    """Return the dual point that shows the point to be stationary, in the user's units."""
    w = jnp.where(least & ~passed, 0, w)
    return w if memory.unit is None else w / memory.unit
