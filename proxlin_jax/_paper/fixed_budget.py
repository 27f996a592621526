"""Appendix C: dividing a fixed number of inner iterations among the subproblems."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from .._core.counts import tally
from .._core.records import Requirement, positive
from .._core.status import Status, first_status
from .._linalg.norms import norm_bound
from .._linearization.problem import Composite
from .._methods.base import Iterate, Method, State, Tolerance, best_if
from .._runtime.control import select
from .constants import constant, lipschitz_constants
from .inner import InnerSteps
from .prox_linear import ProxLinear, ProxLinearMemory
from .schemes.auslender_teboulle import AuslenderTeboulle
from .stopping import progress_of


class _Memory(NamedTuple):
    """How the budget is divided, and the iterate with the least certified prox-gradient so far.

    Attributes:
        outer_steps: The paper's `N + 1`.
        inner_steps: The iterations of Algorithm 13 for each subproblem.
    """

    prox_linear: ProxLinearMemory
    outer_steps: jax.Array
    inner_steps: jax.Array
    least: Iterate
    least_stationarity: jax.Array


@dataclasses.dataclass(frozen=True)
class FixedBudget(Method):
    """The prox-linear method with `t = 1 / (L β)` and a fixed total of inner iterations.

    Each subproblem gets the same number of iterations of Algorithm 13.

    If the budget runs out before a tolerance is met, the status is `MAX_STEPS` and the result is
    the iterate with the least certified prox-gradient.

    Attributes:
        budget: The most inner iterations in all, the paper's `T`. It must be at least
            `4 · 1.5^1.5 ‖∇c‖ / √(2 β q / L)`.
        beta: A Lipschitz constant `β` of the Jacobian, or of each component's in a `FiniteSum`.
        gap: The paper's `q`, an estimate of `F(x₀) − inf F`.
        lipschitz: The Lipschitz constant `L` of `h`. None takes it from `h`.
        jacobian_norm: A bound on `‖∇c‖`. If None, an estimate at `x0` is used to divide the budget.
    """

    budget: ArrayLike | None = None
    beta: ArrayLike | None = None
    gap: ArrayLike | None = None
    _: dataclasses.KW_ONLY
    lipschitz: ArrayLike | None = None
    jacobian_norm: ArrayLike | None = None

    _default_max_steps = 1_000_000

    def __post_init__(self) -> None:
        self._need("budget", "beta", "gap")
        super().__post_init__()

    def _requirements(self) -> list[Requirement]:
        requirements = [positive(name, value) for name, value in vars(self).items()]
        if self.lipschitz is not None and self.jacobian_norm is not None:
            message = (
                "`budget` must be at least 4 · 1.5^1.5 jacobian_norm / √(2 beta gap / lipschitz)"
            )
            constants = self.budget, self.jacobian_norm, self.beta, self.gap, self.lipschitz
            requirements.append(Requirement(message, lambda *c: _units(*c) >= 1.5**1.5, constants))
        return requirements

    def _prox_linear(self, problem: Composite, inner_steps: ArrayLike) -> ProxLinear:
        lipschitz, beta = lipschitz_constants(problem, self.lipschitz, self.beta)
        subsolver = AuslenderTeboulle(self.jacobian_norm)
        return ProxLinear(1 / (lipschitz * beta), subsolver, InnerSteps(inner_steps))

    def _init(self, problem: Composite, key: jax.Array | None) -> State:
        state = self._prox_linear(problem, 1)._init(problem, key)
        point, guess = state._memory.point, state._memory.guess
        if self.jacobian_norm is None:
            norm, pairs = norm_bound(problem.c.products(point.y), point.y, guess.key)
            operations = tally(c=1, jvp=pairs, vjp=pairs)
        else:
            norm, operations = constant(self.jacobian_norm, problem), tally()
        lipschitz, beta = lipschitz_constants(problem, self.lipschitz, self.beta)
        budget = jnp.floor(constant(self.budget, problem))
        units = _units(budget, norm, beta, constant(self.gap, problem), lipschitz)

        # N + 1 = ⌈units^(2/3)⌉ − 1
        outer_steps = jnp.minimum(jnp.ceil(units ** (2 / 3)) - 1, budget)
        # 4 ‖∇c‖ √(L (N + 1) / 2βq), rounded down to keep the total within the budget.
        inner_steps = jnp.maximum(1, jnp.floor(budget / units * jnp.sqrt(outer_steps)))

        too_small = state.running & (units < 1.5**1.5)
        start = Iterate(point.y, state.value, state._w)
        return dataclasses.replace(
            state,
            status=first_status((too_small, Status.INVALID), otherwise=state.status),
            _tally=state._tally + operations,
            _memory=_Memory(state._memory, outer_steps, inner_steps, start, state.stationarity),
        )

    def _step(self, problem: Composite, state: State, tolerance: Tolerance) -> State:
        memory: _Memory = state._memory

        # One step of Algorithm 2, which measures the prox-gradient at x_k.
        before = dataclasses.replace(state, _memory=memory.prox_linear)
        state = self._prox_linear(problem, memory.inner_steps)._step(problem, before, tolerance)
        least, least_stationarity = select(
            state.stationarity < memory.least_stationarity,
            (Iterate(before._x, before.value, state._w), state.stationarity),
            (memory.least, memory.least_stationarity),
        )

        # After N + 1 steps, the guarantee is for the iterate with the least prox-gradient.
        spent = state.running & (state.steps.astype(memory.outer_steps.dtype) >= memory.outer_steps)
        progress = progress_of(state)
        state = dataclasses.replace(
            state,
            stationarity=jnp.where(spent, least_stationarity, state.stationarity),
            status=first_status((spent, Status.MAX_STEPS), otherwise=state.status),
            _memory=memory._replace(
                prox_linear=state._memory, least=least, least_stationarity=least_stationarity
            ),
            _progress=progress._replace(best=select(spent, least, progress.best)),
        )
        return best_if(spent, state)


def _units(budget: Any, norm: Any, beta: Any, gap: Any, lipschitz: Any) -> Any:
    """Return `T √(2 β q / L) / (4 ‖∇c‖)`."""
    return budget * (2 * beta * gap / lipschitz) ** 0.5 / (4 * norm)
