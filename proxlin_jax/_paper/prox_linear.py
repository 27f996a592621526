"""Algorithm 1, the prox-linear method, and its inexact forms, Algorithms 2, 3, 4 and 6.

All five repeat `x_{k+1} = S_t(x_k)`. They differ in when the inner solve stops: see `inner.py`.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from .._core.records import Requirement, is_valid, positive
from .._core.trees import PyTree
from .._linearization.problem import Composite, Problem
from .._methods.base import Method, State, Tolerance
from .._runtime.control import select
from .._runtime.solver_config import solver_config
from .._subsolvers.model import Guess, Subsolver
from .constants import constant, domain_point
from .inner import InnerRule
from .prox_map import LinearizationPoint, ProxMap, SubproblemSolution
from .stopping import OuterStep, initial_state, next_state


class ProxLinearMemory(NamedTuple):
    """The point `x_k`, and the warm start for its subproblem."""

    point: LinearizationPoint
    guess: Guess


def check_inner(method: Method, *rules: str) -> None:
    """Raise unless a method's `subsolver` and stopping rules are of the right kinds."""
    method._expect("subsolver", Subsolver | None, "None or a subsolver, like `Nesterov()`")
    for name in rules:
        method._expect(name, InnerRule | None, "None or a rule, like `DualityGap()`")


@dataclasses.dataclass(frozen=True)
class ProxLinear(Method):
    """The prox-linear method `x ← S_t(x)`, with a fixed step size.

    Attributes:
        t: The step size. The guarantees need `t ≤ 1 / (L β)`.
        subsolver: How to solve the subproblems. None picks one that suits `inner`.
        inner: When each inner solve stops. None means at full accuracy.
    """

    t: ArrayLike | None = None
    subsolver: Subsolver | None = None
    inner: InnerRule | None = None

    _default_max_steps = 10_000

    def __post_init__(self) -> None:
        self._need("t")
        check_inner(self, "inner")
        super().__post_init__()

    def _requirements(self) -> list[Requirement]:
        return [positive("t", self.t)]

    def step(
        self,
        problem: Problem,
        state: State,
        *,
        rtol: ArrayLike | None = None,
        atol: ArrayLike = 0.0,
        at: PyTree = None,
    ) -> State:
        """Step to `S_t(state.x)`, or to `S_t(at)` with `at` projected onto the domain of `g`."""
        if not isinstance(state._memory, ProxLinearMemory):
            raise TypeError("`ProxLinear.step` needs a `state` that began with `ProxLinear.init`.")
        if at is not None:
            with solver_config():
                flat = problem._composite()
                point, operations = self._prox_map(flat).evaluate(domain_point("at", at, flat))
            memory = state._memory._replace(point=point)
            moved = dataclasses.replace(state, _memory=memory, _tally=state._tally + operations)
            state = select(state.running, moved, state)
        return super().step(problem, state, rtol=rtol, atol=atol)

    def _prox_map(self, problem: Composite) -> ProxMap:
        return ProxMap(problem, self.subsolver, self.inner)

    def _init(self, problem: Composite, key: jax.Array | None) -> State:
        prox_map = self._prox_map(problem)
        point, operations = prox_map.evaluate(problem.start())
        guess = prox_map.first_guess(point, key)
        return initial_state(problem, point, guess.w, operations, ProxLinearMemory(point, guess))

    def _step(self, problem: Composite, state: State, tolerance: Tolerance) -> State:
        memory: ProxLinearMemory = state._memory
        prox_map, t = self._prox_map(problem), constant(self.t, problem)

        # Linearise c at x_k.
        point, linearizing = prox_map.linearize(memory.point)
        # x_{k+1} = S_t(x_k)
        solution = prox_map(point, t, memory.guess, steps=state.steps, wanted=state.running)
        following, evaluating = prox_map.evaluate(solution.z)

        step = OuterStep(point, solution, following.c, t, linearizing + solution.tally + evaluating)
        state = next_state(problem, state, step, tolerance)
        memory = ProxLinearMemory(select(state.running, following, memory.point), solution.guess)
        return dataclasses.replace(state, _memory=memory)


def prox_linear_step(
    problem: Composite, method: ProxLinear, x: jax.Array
) -> tuple[SubproblemSolution, jax.Array]:
    """Return `S_t(x)` from a cold start, and whether the parameters are valid and `c(x)` finite."""
    prox_map, t = method._prox_map(problem), constant(method.t, problem)
    point, _ = prox_map.linearize(prox_map.evaluate(x)[0])
    valid = problem.valid & is_valid(method) & jnp.all(jnp.isfinite(point.c))
    guess = prox_map.first_guess(point, None)
    return prox_map(point, t, guess, steps=jnp.asarray(0), wanted=valid), valid
