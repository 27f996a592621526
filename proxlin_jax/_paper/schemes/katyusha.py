"""Allen-Zhu's Katyusha (Theorem 7.4), and the choice between it and Prox-SVRG."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from ..._core.records import Requirement
from ..._functions.term import Term
from ..._subsolvers.model import Accuracy, Guess, Model, Step, Subsolver
from .base import Rate, iterate
from .incremental import SumSubproblem, VarianceReduced
from .prox_svrg import ProxSVRG


class _Points(NamedTuple):
    snapshot: jax.Array
    y: jax.Array
    z: jax.Array


class _Iterate(NamedTuple):
    """The points inside an epoch.

    Attributes:
        mean: The weighted mean of the epoch's `y_j` so far, with the weights `(1 + ηα)ʲ`.
        total: The sum of the weights divided by the latest weight. The weights themselves would
            overflow.
    """

    y: jax.Array
    z: jax.Array
    mean: jax.Array
    total: jax.Array


@dataclasses.dataclass(frozen=True)
class Katyusha(VarianceReduced):
    """Katyusha⁺: Prox-SVRG with momentum, in epochs that draw `2m` components.

    Attributes:
        jacobian_norm: A bound on every `‖∇c_i‖`. None computes one for each subproblem.
        batch_size: The components that one step draws.
    """

    _proxes_per_step = 2

    def _first_points(self, start: jax.Array) -> _Points:
        return _Points(start, start, start)

    def _epoch_length(self, problem: SumSubproblem) -> jax.Array:
        return jnp.asarray(-(-2 * problem.count // self.batch_size))

    def _momentum(self, problem: SumSubproblem) -> jax.Array:
        """Return `√(length / 3κ)`. An epoch's `length` is `2m` if the batch size is 1."""
        length = self._epoch_length(problem).astype(problem.ell.dtype)
        return jnp.sqrt(length * problem.alpha / (3 * problem.ell))

    def _rate(self, problem: SumSubproblem) -> Rate:
        return Rate(gamma=2 * problem.ell, tau=1 / jnp.maximum(3, 1 + 1 / self._momentum(problem)))

    def _epoch(self, problem: SumSubproblem, points: _Points, key: jax.Array) -> _Points:
        snapshot, ell = points.snapshot, problem.ell
        tau_1, tau_2 = jnp.minimum(self._momentum(problem), 0.5), 0.5
        eta = 1 / (3 * tau_1 * ell)
        _, estimate = problem.snapshot(snapshot)

        def step(j: jax.Array, indices: jax.Array, last: _Iterate) -> _Iterate:
            x = tau_1 * last.z + tau_2 * snapshot + (1 - tau_2 - tau_1) * last.y
            v = estimate(x, indices)  # ṽ + ∇f_i(x) − ∇f_i(x̃)
            z = problem.minimize(v, last.z, 1 / eta)  # prox_{ηp}(z − ηv)
            y = problem.minimize(v, x, 3 * ell)  # prox_{p/3ℓ}(x − v / 3ℓ)
            total = 1 + last.total / (1 + eta * problem.alpha)
            return _Iterate(y, z, last.mean + (y - last.mean) / total, total)

        start = _Iterate(points.y, points.z, snapshot, jnp.zeros_like(ell))
        end = problem.sweep(step, start, self._epoch_length(problem), key)
        return _Points(snapshot=end.mean, y=end.y, z=end.z)


@dataclasses.dataclass(frozen=True)
class Incremental(Subsolver):
    """Prox-SVRG⁺ or Katyusha⁺, chosen for each subproblem.

    It takes the one for which Algorithm 6 needs fewer gradients of components.

    Attributes:
        jacobian_norm: A bound on every `‖∇c_i‖`. None computes one for each subproblem.
        batch_size: The components that one step draws.
    """

    jacobian_norm: ArrayLike | None = None
    batch_size: int = 1

    _static = ("batch_size",)
    _needs_matrix = False

    @property
    def _schemes(self) -> list[VarianceReduced]:
        return [kind(self.jacobian_norm, self.batch_size) for kind in (ProxSVRG, Katyusha)]

    def _requirements(self) -> list[Requirement]:
        return self._schemes[0]._requirements()

    def _unsupported(self, h: Term, g: Term | None) -> str | None:
        return self._schemes[0]._unsupported(h, g)

    def _needs_damping(self, h: Term) -> bool:
        return True

    def _solve(self, model: Model, guess: Guess, accuracy: Accuracy) -> Step:
        problem = SumSubproblem(model, self.jacobian_norm, self.batch_size)

        def cost(scheme: VarianceReduced) -> jax.Array:
            """Count the component gradients of Algorithm 6's epochs."""
            samples = self.batch_size * scheme._epoch_length(problem).astype(model.x.dtype)
            return scheme._rate(problem).inner_steps(model) * (problem.count + samples)

        def solver(scheme: VarianceReduced, chosen: jax.Array) -> Callable[[], Step]:
            # Under `vmap` both branches run, and the one not chosen must then do nothing.
            only = accuracy._replace(wanted=accuracy.wanted & chosen)
            return lambda: iterate(scheme._run(problem, model, guess), model, only, "Incremental")

        svrg, katyusha = self._schemes
        use_svrg = cost(svrg) <= cost(katyusha)
        step: Step = jax.lax.cond(use_svrg, solver(svrg, use_svrg), solver(katyusha, ~use_svrg))
        return step
