"""Algorithm 7: Prox-SVRG."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .base import Rate
from .incremental import SumSubproblem, VarianceReduced


class _Points(NamedTuple):
    snapshot: jax.Array


class _Iterate(NamedTuple):
    """`x_j`, and the mean of `x_1, …, x_j`."""

    x: jax.Array
    mean: jax.Array


@dataclasses.dataclass(frozen=True)
class ProxSVRG(VarianceReduced):
    """Prox-SVRG⁺, with `η = 1 / (10 ℓ)` and `⌈100 κ⌉` steps in an epoch.

    Attributes:
        jacobian_norm: A bound on every `‖∇c_i‖`. None computes one for each subproblem.
        batch_size: The components that one step draws.
    """

    _proxes_per_step = 1

    def _first_points(self, start: jax.Array) -> _Points:
        return _Points(start)

    def _epoch_length(self, problem: SumSubproblem) -> jax.Array:
        return jnp.ceil(jnp.minimum(100 * problem.ell / problem.alpha, 2**30)).astype(int)

    def _rate(self, problem: SumSubproblem) -> Rate:
        return Rate(gamma=problem.ell / 2, tau=jnp.full_like(problem.ell, 0.1))

    def _epoch(self, problem: SumSubproblem, points: _Points, key: jax.Array) -> _Points:
        _, estimate = problem.snapshot(points.snapshot)

        def step(j: jax.Array, indices: jax.Array, last: _Iterate) -> _Iterate:
            v = estimate(last.x, indices)  # ṽ + ∇f_i(x) − ∇f_i(x̃)
            x = problem.minimize(v, last.x, 10 * problem.ell)  # prox_{ηp}(x − ηv)
            return _Iterate(x, last.mean + (x - last.mean) / (j + 1).astype(x.dtype))

        start = _Iterate(points.snapshot, points.snapshot)
        end = problem.sweep(step, start, self._epoch_length(problem), key)
        return _Points(snapshot=end.mean)
