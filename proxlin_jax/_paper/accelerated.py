"""Algorithm 8, the accelerated method; its inexact forms 9 and 10; and backtracking, 11 and 12."""

import dataclasses
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from .._core.conversion import as_arrays, require_numbers
from .._core.counts import tally
from .._core.numerics import epsilon, inner, norm
from .._core.records import Requirement, positive
from .._core.trees import PyTree
from .._linearization.problem import Composite
from .._methods.base import Method, State, Tolerance
from .._runtime.control import while_loop
from .._subsolvers.model import Guess, Subsolver
from .constants import constant, domain_point
from .inner import InnerRule
from .prox_linear import check_inner
from .prox_map import LinearizationPoint, ProxMap, SubproblemSolution
from .stopping import OuterStep, initial_state, next_state, progress_of

# The errors `1 / k⁴` keep the accelerated rate in Theorems 8.8 and 8.9.
_ERROR_POWER = 4


class _Memory(NamedTuple):
    """What step `k` starts from: `v_{k−1}`, `a_k`, `t_{k−1}`, and two warm starts."""

    v: jax.Array
    a: jax.Array
    t: jax.Array
    x_guess: Guess
    v_guess: Guess


class _Trial(NamedTuple):
    """A trial point `x` of Algorithm 11, with `c(x)`. If `rejected`, `t` is already reduced."""

    t: jax.Array
    x: SubproblemSolution
    c: jax.Array
    tally: jax.Array
    rejected: jax.Array


@dataclasses.dataclass(frozen=True)
class Accelerated(Method):
    """The accelerated prox-linear method, which solves two subproblems in each step.

    Attributes:
        mu: The paper's `μ̃`, which must exceed `L β`. None finds it by backtracking.
        subsolver: How to solve the subproblems. None picks one that suits `inner`.
        inner: When the inner solves stop. None means at full accuracy.
        v_inner: When the solves for `v_k` stop, with the errors `δ_k`. None means the same as
            `inner`.
        weights: "simple" is `a_k = 2 / (k + 1)`. "fista" is `(1 − a_k) / a_k² = 1 / a_{k−1}²`.
        t0: The first `t` that backtracking tries.
        eta: The factor by which backtracking multiplies `t` after a rejected trial.
        alpha: With backtracking, the step size is `alpha t`, so that `μ̃ = 1 / (alpha t)`.
        v0: The start of the sequence `v_k`, shaped like `x0`. It is projected onto the domain of
            `g`. None means `x0`. Since `a₁ = 1`, the first step is taken from `v0`.
    """

    mu: ArrayLike | None = None
    subsolver: Subsolver | None = None
    inner: InnerRule | None = None
    _: dataclasses.KW_ONLY
    v_inner: InnerRule | None = None
    weights: Literal["simple", "fista"] = "simple"
    t0: ArrayLike = 1.0
    eta: ArrayLike = 0.5
    alpha: ArrayLike = 0.5
    v0: PyTree = None

    _static = ("weights",)
    _default_max_steps = 10_000

    def __post_init__(self) -> None:
        if self.weights not in ("simple", "fista"):
            raise ValueError(f'`weights` must be "simple" or "fista"; got {self.weights!r}.')
        check_inner(self, "inner", "v_inner")
        if self.v_inner is not None and type(self.v_inner) is not type(self.inner):
            raise ValueError("`v_inner` must be the same kind of rule as `inner`.")
        vars(self)["v0"] = as_arrays(self.v0, "v0")
        require_numbers(self.v0, "v0")
        super().__post_init__()

    def _requirements(self) -> list[Requirement]:
        shares = [
            Requirement(
                f"`{name}` must lie strictly between 0 and 1", lambda v: (v > 0) & (v < 1), (value,)
            )
            for name, value in (("eta", self.eta), ("alpha", self.alpha))
        ]
        finite = Requirement("`v0` must be finite", lambda v: abs(v) < jnp.inf, (self.v0,))
        return [positive("mu", self.mu), positive("t0", self.t0), finite, *shares]

    def _prox_map(self, problem: Composite, rule: InnerRule | None) -> ProxMap:
        return ProxMap(problem, self.subsolver, rule, _ERROR_POWER)

    def _init(self, problem: Composite, key: jax.Array | None) -> State:
        prox_map, t = self._prox_map(problem, self.inner), constant(self.t0, problem)
        point, operations = prox_map.evaluate(problem.start())
        v = point.y if self.v0 is None else domain_point("v0", self.v0, problem)
        x_guess = v_guess = prox_map.first_guess(point, key)
        if x_guess.key is not None:
            v_guess = x_guess._replace(key=jax.random.fold_in(x_guess.key, 0))
        memory = _Memory(v, jnp.ones_like(t), t, x_guess, v_guess)
        return initial_state(problem, point, x_guess.w, operations, memory)

    def _step(self, problem: Composite, state: State, tolerance: Tolerance) -> State:
        memory: _Memory = state._memory
        a, v = memory.a, memory.v
        x_map = self._prox_map(problem, self.inner)
        v_map = self._prox_map(problem, self.v_inner or self.inner)

        # y_k = a_k v_{k−1} + (1 − a_k) x_{k−1}. Project it, since rounding may leave the domain.
        y = a * v + (1 - a) * state._x
        point, evaluating = x_map.evaluate(y if problem.g is None else problem.g.project(y))
        point, linearizing = x_map.linearize(point)
        # x_k = S_{1/μ̃}(y_k)
        trial = self._backtrack(problem, state, x_map, point)
        step_size = self._step_size(trial.t, problem)
        # v_k = S_{1/(μ̃ a_k), a_k}(y_k, v_{k−1})
        v_next = v_map(
            point,
            step_size / a,
            memory.v_guess,
            alpha=a,
            v=v,
            steps=state.steps,
            wanted=state.running,
        )
        # a_{k+1} = 2 / (k + 2), or the root of (1 − a_{k+1}) / a_{k+1}² = 1 / a_k².
        a_next = 2 * a / (a + (2 if self.weights == "simple" else jnp.sqrt(a**2 + 4)))

        operations = evaluating + linearizing + trial.tally + v_next.tally
        step = OuterStep(point, trial.x, trial.c, step_size, operations)
        memory = _Memory(v_next.z, a_next, trial.t, trial.x.guess, v_next.guess)
        return dataclasses.replace(next_state(problem, state, step, tolerance), _memory=memory)

    def _step_size(self, t: jax.Array, problem: Composite) -> jax.Array:
        """Return `1 / μ̃`."""
        if self.mu is None:
            return constant(self.alpha, problem) * t
        return 1 / constant(self.mu, problem)

    def _backtrack(
        self, problem: Composite, state: State, prox_map: ProxMap, point: LinearizationPoint
    ) -> _Trial:
        """Run Algorithm 11, or just its first trial if `μ̃` is given."""
        memory: _Memory = state._memory

        def attempt(last: _Trial) -> _Trial:
            # x = S_{αt}(y)
            t, step_size = last.t, self._step_size(last.t, problem)
            x = prox_map(point, step_size, last.x.guess, steps=state.steps, wanted=last.rejected)
            c, operations = problem.c(x.z), last.tally + x.tally + tally(c=1)
            if self.mu is not None:
                return _Trial(t, x, c, operations, jnp.asarray(False))
            # While F(x) > F(x; y) + ‖x − y‖² / 2t, set t ← ηt.
            assert point.jacobian is not None
            linear = point.c + point.jacobian.jvp(x.z - point.y)
            excess = problem.h.change(linear, c - linear) - inner(x.step, x.step) / (2 * t)
            # Without slack for the rounding error of `c`, `t` would collapse near the solution.
            terms = norm(x.guess.w) * norm(c) + progress_of(state).gradient_scale * norm(point.y)
            smaller, least = constant(self.eta, problem) * t, jnp.finfo(c.dtype).tiny ** 0.5
            rejected = ~(excess <= 16 * epsilon(c) * terms) & (smaller > least)
            return _Trial(
                jnp.where(rejected, smaller, t), x, c, operations + tally(jvp=1), rejected
            )

        no_step = SubproblemSolution(point.y, 0 * point.y, 0 * memory.t, memory.x_guess, tally())
        first = _Trial(memory.t, no_step, point.c, tally(), rejected=state.running)
        return while_loop(lambda trial: trial.rejected, attempt, first)
