"""Section 6.3: the inexact prox-linear method on a Moreau envelope of `h`."""

import dataclasses
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from .._core.records import Requirement, positive
from .._core.status import Status, first_status
from .._functions.calculus.rules import MoreauEnvelope
from .._functions.term import Term
from .._linearization.problem import Composite
from .._methods.base import Iterate, Method, State, Tolerance, best_if
from .._subsolvers.model import Subsolver
from .constants import constant, lipschitz_constants
from .inner import DualStationarity, LinearRate
from .prox_linear import ProxLinear, ProxLinearMemory, check_inner
from .schemes.katyusha import Incremental
from .stopping import progress_of


class _Memory(NamedTuple):
    """The memory of `ProxLinear` on the smoothed problem, and the current target for `‖G_t‖`."""

    prox_linear: ProxLinearMemory
    target: jax.Array


@dataclasses.dataclass(frozen=True)
class Smoothing(Method):
    """Find a point with `‖G_t‖ ≤ epsilon`, for `t = 1 / (L β)`, by first-order steps alone.

    It smooths `h` with `ν = ε² / (2 L³ β)`, and succeeds once it has certified that the smoothed
    prox-gradient is at most `ε / 2`. `rtol` and `atol` play no part.

    Attributes:
        epsilon: The target `ε`.
        beta: A Lipschitz constant `β` of the Jacobian, or of each component's in a `FiniteSum`.
        lipschitz: A Lipschitz constant `L` of `h`, or of each `h_i` in a `FiniteSum`. None takes it
            from `h`.
        form: "dual" runs Algorithm 4, and "primal" Algorithm 6. None means "primal" for a
            `FiniteSum` and "dual" otherwise.
        subsolver: None means `Nesterov(form)`, or `Incremental()` for a primal `FiniteSum`.
        continuation: Whether to begin with a loose target, and halve it each time it is met.
    """

    epsilon: ArrayLike | None = None
    beta: ArrayLike | None = None
    _: dataclasses.KW_ONLY
    lipschitz: ArrayLike | None = None
    form: Literal["primal", "dual"] | None = None
    subsolver: Subsolver | None = None
    continuation: bool = False

    _static = ("form", "continuation")
    _default_max_steps = 100_000

    def __post_init__(self) -> None:
        self._need("epsilon", "beta")
        if self.form not in ("primal", "dual", None):
            raise ValueError(f'`form` must be "primal", "dual" or None; got {self.form!r}.')
        check_inner(self)
        super().__post_init__()

    def _requirements(self) -> list[Requirement]:
        return [positive(name, getattr(self, name)) for name in ("epsilon", "beta", "lipschitz")]

    def _smoothed(self, problem: Composite, target: jax.Array) -> Composite:
        """Return the problem with `h` replaced by `h_ν`, where `ν = target² / (2 L³ β)`."""
        lipschitz, beta = lipschitz_constants(problem, self.lipschitz, self.beta)
        nu, components = target**2 / (2 * lipschitz**3 * beta), problem.components
        if components is not None:
            # The envelope of (1/m) Σ h_i is (1/m) Σ (h_i)_{ν/m}.
            h_i, m = components.h, components.count
            components = dataclasses.replace(components, h=lambda i: _envelope(h_i(i), nu / m))
        return dataclasses.replace(problem, h=_envelope(problem.h, nu), components=components)

    def _prox_linear(self, problem: Composite) -> ProxLinear:
        """Return Algorithm 4 or Algorithm 6, with `t = 1 / (L β)`."""
        lipschitz, beta = lipschitz_constants(problem, self.lipschitz, self.beta)
        t, is_sum = 1 / (lipschitz * beta), problem.components is not None
        if self.form == "dual" or (self.form is None and not is_sum):
            return ProxLinear(t, self.subsolver, DualStationarity())
        return ProxLinear(t, self.subsolver or (Incremental() if is_sum else None), LinearRate())

    def _init(self, problem: Composite, key: jax.Array | None) -> State:
        target = constant(self.epsilon, problem)
        state = self._prox_linear(problem)._init(self._smoothed(problem, target), key)
        point, progress = state._memory.point, progress_of(state)
        if self.continuation:
            # Start with the target for which `ν L = ‖c‖`, so that `h` is smoothed on the scale of
            # `c`.
            lipschitz, beta = lipschitz_constants(problem, self.lipschitz, self.beta)
            c_size = problem.h.typical_scales(point.c)[1]
            target = jnp.maximum(target, lipschitz * jnp.sqrt(2 * beta * c_size))
        value = problem.value(point.y, point.c)
        return dataclasses.replace(
            state,
            value=value,
            _memory=_Memory(state._memory, target),
            _progress=progress._replace(best=progress.best._replace(value=value)),
        )

    def _step(self, problem: Composite, state: State, tolerance: Tolerance) -> State:
        memory: _Memory = state._memory
        target, epsilon = memory.target, constant(self.epsilon, problem)
        best = progress_of(state).best

        # One step on the smoothed problem, which ends once ‖G^ν_t‖ ≤ target / 2.
        state = self._prox_linear(problem)._step(
            self._smoothed(problem, target),
            dataclasses.replace(state, _memory=memory.prox_linear),
            Tolerance(rtol=0 * target, atol=target / 2),
        )
        ended, met = state.status == int(Status.SUCCESS), state.stationarity <= target / 2
        # With continuation, halve the target and go on until it is ε.
        next_target = jnp.where(met, jnp.maximum(target / 2, epsilon), target)
        status = first_status(
            (ended & ~met, Status.STALLED),
            (ended & (target > epsilon), Status.RUNNING),
            otherwise=state.status,
        )

        # Report on the original problem. By Theorem 6.7, ‖G_t‖ ≤ ‖G^ν_t‖ + target / 2.
        point = state._memory.point
        reached = Iterate(point.y, problem.value(point.y, point.c), state._w)
        state = dataclasses.replace(
            state,
            value=reached.value,
            stationarity=state.stationarity + target / 2,
            status=status,
            _x=reached.x,
            _memory=_Memory(state._memory, next_target),
            _progress=progress_of(state)._replace(best=best.unless_beaten_by(reached)),
        )
        return best_if(~state.running & (status != int(Status.SUCCESS)), state)


def _envelope(h: Term, nu: jax.Array) -> Term:
    return Term(MoreauEnvelope(h.function, nu), h.layout)
