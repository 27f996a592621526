"""Rules for ending an inner solve. The paper's inexact algorithms differ only in this rule."""

import abc
import dataclasses
from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from .._core.records import Record, Requirement
from .._linearization.problem import Composite
from .._subsolvers.model import Rule, Subsolver
from .schemes.auslender_teboulle import AuslenderTeboulle
from .schemes.nesterov import Nesterov


class InnerRule(Record, abc.ABC):
    """A rule for ending each inner solve."""

    _rule: ClassVar[Rule]

    def _subsolver(self) -> Subsolver | None:
        """Return the subsolver that the paper pairs with this rule, or None for an exact one."""
        return None

    @abc.abstractmethod
    def _target(self, problem: Composite, steps: jax.Array, power: int) -> ArrayLike:
        """Return the tolerance `ε_k`, or the count, for the outer step `k = steps + 1`.

        By default, `ε_k` is proportional to `1 / k^power`.
        """


@dataclasses.dataclass(frozen=True)
class _Scheduled(InnerRule):
    errors: optax.Schedule | None = None

    _static = ("errors",)

    def __post_init__(self) -> None:
        example = "None or a schedule, like `optax.exponential_decay(1.0, 1, 0.5)`"
        self._expect("errors", Callable | None, example)

    def _target(self, problem: Composite, steps: jax.Array, power: int) -> ArrayLike:
        if self.errors is not None:
            return self.errors(steps)
        return self._first_error(problem) / (steps + 1).astype(problem.x0.dtype) ** power

    def _first_error(self, problem: Composite) -> ArrayLike:
        return 1.0


@dataclasses.dataclass(frozen=True)
class DualityGap(_Scheduled):
    """Stop once the subproblem's duality gap is at most `ε_k`: Algorithms 2 and 10.

    Attributes:
        errors: A schedule whose value at `k − 1` is `ε_k`. None means `1 / k²`, or `1 / k⁴` in
            `Accelerated`.
    """

    _rule = "gap"


@dataclasses.dataclass(frozen=True)
class DualStationarity(_Scheduled):
    """Stop once the dual has a subgradient of norm at most `ε_k`: Algorithms 3, 4 and 9.

    The primal point is then recovered from the dual point.

    Attributes:
        errors: A schedule whose value at `k − 1` is `ε_k`. None means `1 / (L k²)`, or `1 / (L k⁴)`
            in `Accelerated`, with `L` the Lipschitz constant of `h` if it has one.
    """

    _rule = "stationarity"

    def _subsolver(self) -> Subsolver:
        return Nesterov("dual")

    def _first_error(self, problem: Composite) -> ArrayLike:
        lipschitz = problem.h.lipschitz()
        return 1.0 if lipschitz is None else 1 / jnp.where(lipschitz > 0, lipschitz, 1)


@dataclasses.dataclass(frozen=True)
class LinearRate(InnerRule):
    """Run a linearly convergent subscheme for `⌈log(4 t γ) / τ⌉` iterations: Algorithm 6.

    `γ` and `τ` are the constants of the subscheme's rate. At least one iteration runs.
    """

    _rule = "rate"

    def _subsolver(self) -> Subsolver:
        return Nesterov("primal")

    def _target(self, problem: Composite, steps: jax.Array, power: int) -> ArrayLike:
        return 0.0


@dataclasses.dataclass(frozen=True)
class InnerSteps(InnerRule):
    """Run one of the paper's subsolvers for a fixed `count` of iterations, or of epochs."""

    count: ArrayLike

    _rule = "count"

    def _requirements(self) -> list[Requirement]:
        return [Requirement("`count` must be at least 1", lambda n: n >= 1, (self.count,))]

    def _subsolver(self) -> Subsolver:
        return AuslenderTeboulle()

    def _target(self, problem: Composite, steps: jax.Array, power: int) -> ArrayLike:
        return self.count
