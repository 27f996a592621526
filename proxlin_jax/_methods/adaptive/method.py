"""The default method's interface, and its loops: one for each subsolver in the plan."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._core.counts import tally
from ..._core.status import Status, first_status
from ..._execution.bundles import Bundle
from ..._linearization.problem import Composite
from ..._runtime.control import when, while_loop
from ..._subsolvers.choice import Plan, plan
from ..._subsolvers.model import Subsolver
from ..base import Method, Phase, State, Tolerance, first_state
from . import constants
from .evaluation import evaluate_trial
from .hot_loop.normal_equations import Normal, suits_normal_equations
from .hot_loop.rounds import hot_round
from .passes import reported, update
from .scaling import first_damping
from .state import Carried, Hot, Purpose, Setup, Stored, blank_local, blank_memory


class _Handover(NamedTuple):
    """The states of a matrix-free start and of its dense sequel, and whether that has begun."""

    free: Carried
    dense: Carried | None
    switched: jax.Array


@dataclasses.dataclass(frozen=True)
class Adaptive(Method):
    """The default method: Levenberg-Marquardt or Sℓ1QP steps, which need no constants.

    It scales each unknown by its effect on `c`, adapts the step size by a ratio test, corrects
    steps that leave a curved kink or valley, and adds the curvature of `c` when that helps.

    Attributes:
        subsolver: How to solve the subproblems. None chooses from the problem's structure and size.
    """

    subsolver: Subsolver | None = None

    def __post_init__(self) -> None:
        self._expect("subsolver", Subsolver | None, "None or a subsolver, like `Newton()`")

    def _plan(self, problem: Composite) -> Plan:
        return plan(problem.c, problem.h, problem.g, self.subsolver)

    def _setups(self, problem: Composite, tolerance: Tolerance | None = None) -> list[Setup]:
        """Return the setup of each phase."""
        free, dense = self._plan(problem)
        tolerance = tolerance or Tolerance.of(None, 0.0, problem.x0)
        if dense is None:
            # Without a factorisation to fall back on, weak directions cannot be resolved.
            assert free is not None
            return [Setup(problem, free, tolerance, power=1.0)]
        if free is None:
            hot = self.subsolver is None and suits_normal_equations(problem)
            return [Setup(problem, dense, tolerance, has_hot_loop=hot)]
        return [Setup(problem, subsolver, tolerance) for subsolver in (free, dense)]

    def _start(self, problem: Composite, key: jax.Array | None) -> State:
        """Return the state before `c` is evaluated, which the first pass takes to step 0."""
        (setup, *sequel), x, no = self._setups(problem), problem.start(), jnp.asarray(False)
        carried = _blank(setup, x, key)
        unknown, w = jnp.full((), jnp.nan, x.dtype), carried.w
        state = first_state(
            problem, x, unknown, ~no, step_size=unknown, _w=w, _tally=tally(), _memory=None
        )
        # Under `vmap` a start that has failed already is reported again after each round.
        steps, hot = state.steps - state.running, carried.hot.open()
        memory = hot.memory._replace(x=state._x, value=unknown, steps=steps)
        carried = carried._replace(hot=Bundle.of(hot._replace(memory=memory, status=state.status)))
        held = _Handover(carried, None, no) if sequel else carried
        return dataclasses.replace(state, steps=steps, _memory=held)

    def _phases(self, problem: Composite, tolerance: Tolerance) -> list[Phase]:
        first, *sequel = self._setups(problem, tolerance)
        if first.has_hot_loop:
            return [Phase(functools.partial(_round, first), has_lanes=True)]
        if not sequel:
            return [Phase(functools.partial(_pass, first))]

        def try_free(state: State) -> State:
            held = state._memory
            state = _pass(first, _holding(state, held.free))
            switch = _is_slow(state)
            status = first_status((switch, Status.RUNNING), otherwise=state.status)
            held = held._replace(free=state._memory, switched=switch)
            return _holding(dataclasses.replace(state, status=status), held)

        def go_dense(state: State) -> State:
            held = state._memory
            state = _pass(sequel[0], _holding(state, held.dense))
            return _holding(state, held._replace(dense=state._memory))

        return [
            Phase(try_free, lambda state: ~state._memory.switched),
            Phase(go_dense, enter=functools.partial(_handed_over, sequel[0])),
        ]

    def _init(self, problem: Composite, key: jax.Array | None) -> State:
        (setup, *sequel), state = self._setups(problem), self._start(problem, key)
        c = problem.c(state._x)
        w_size, c_size = problem.h.typical_scales(c)
        warm = jnp.zeros_like(w_size) if problem.warm is None else 1 / problem.warm[1]
        value = problem.value(state._x, c)
        undefined = state.running & ~jnp.isfinite(value)
        state = dataclasses.replace(
            state,
            value=value,
            step_size=1 / first_damping(w_size / c_size, warm, needed=setup.needs_damping),
            status=first_status((undefined, Status.NONFINITE), otherwise=state.status),
            steps=jnp.zeros_like(state.steps),
        )
        # A state keeps one structure from step to step.
        return _handed_over(sequel[0], state) if sequel else state

    def _step(self, problem: Composite, state: State, tolerance: Tolerance) -> State:
        steps = state.steps

        def run(phase: Phase, state: State) -> State:
            def going(state: State) -> jax.Array:
                return state.running & (state.steps == steps) & phase.applies(state)

            return while_loop(going, phase.advance, state)

        first, *rest = self._phases(problem, tolerance._replace(every_step=True))
        following = run(first, state)
        for phase in rest:
            entering = first.applies(state) & following._memory.switched
            following = run(phase, when(entering, phase.enter, following))
        return following

    def _fits_pattern(self, problem: Composite, state: State) -> jax.Array:
        memory, (x, _, norms, jacobian, _) = (
            state._memory.hot.open().memory,
            state._memory.local.point,
        )
        if jacobian is None:
            return jnp.asarray(True)
        return memory.in_units(problem.c).fits_pattern(x, jacobian, norms) | ~memory.defined


def _blank(setup: Setup, x: jax.Array, key: jax.Array | None) -> Carried:
    normal = Normal.blank(x) if setup.has_hot_loop else None
    memory, local = blank_memory(setup.problem, x), blank_local(setup, x, key)
    hot = Hot(memory, normal, jnp.asarray(False), jnp.int32(Status.RUNNING), tally())
    kept = Stored(local.point.c, local.guess, local.image) if setup.has_hot_loop else local
    return Carried(Bundle.of(hot), kept, local.guess.w)


def _pass(setup: Setup, state: State) -> State:
    carried = _synchronized(state)
    evaluation = evaluate_trial(setup, carried.hot.open().memory, carried.local, state.running)
    return reported(state, update(setup, carried, evaluation, state.running))


def _round(setup: Setup, state: State) -> State:
    """Run the hot loop, and examine the point at which it stops."""
    limit = setup.tolerance.max_steps
    if limit is None:
        return reported(state, hot_round(setup, _synchronized(state), state.running, state.steps))
    going = state.running & (state.steps < limit)
    return reported(state, hot_round(setup, state._memory, going, state.steps))


def _synchronized(state: State) -> Carried:
    """Take the steps and the counts from the state, where a user's own method may have set them."""
    hot = state._memory.hot.open()
    hot = hot._replace(memory=hot.memory._replace(steps=state.steps), tally=state._tally)
    carried: Carried = state._memory._replace(hot=Bundle.of(hot))
    return carried


def _holding(state: State, memory: Carried | _Handover) -> State:
    return dataclasses.replace(state, _memory=memory)


def _is_slow(state: State) -> jax.Array:
    """Tell whether a matrix-free start should hand over to a factorisation."""
    memory = state._memory.hot.open().memory
    slow = ~memory.proposal.solved | (state.steps >= constants.MOST_STEPS_BEFORE_DENSE)
    slow |= state.counts.inner_steps > constants.SPARE_INNER_STEPS + state._x.size
    slow &= state.running & (memory.purpose == Purpose.STEP)
    return jnp.asarray(slow | (state.status == Status.STALLED))


def _handed_over(setup: Setup, state: State) -> State:
    """Start the dense passes from where the matrix-free ones stand."""
    free, guess = state._memory.free.hot.open().memory, state._memory.free.local.guess
    bundle, local, w = _blank(setup, state._x, None)
    hot = bundle.open()
    memory = hot.memory._replace(
        proposal=hot.memory.proposal._replace(norm=free.proposal.norm),
        extent=free.extent,
        damping=free.damping,
        natural=free.natural,
        first_value=free.first_value,
        stationarity=free.stationarity,
        unit=free.unit,
    )
    local = local._replace(guess=guess._replace(notes=None, key=None))
    dense = Carried(Bundle.of(hot._replace(memory=memory)), local, w)
    return _holding(state, state._memory._replace(dense=dense))
