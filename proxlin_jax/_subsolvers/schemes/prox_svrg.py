"""Algorithm 7: Prox-SVRG."""

import dataclasses

import jax
import jax.numpy as jnp

from .incremental import Sum, VarianceReduced

_Pair = tuple[jax.Array, jax.Array]


@dataclasses.dataclass(frozen=True)
class ProxSVRG(VarianceReduced):
    """Prox-SVRG⁺, with `η = 1 / (10 ℓ)` and `⌈100 κ⌉` steps in an epoch.

    Attributes:
        jacobian_norm: A bound on every `‖∇c_i‖`. None computes one for each subproblem.
        batch_size: The components that one step draws.
    """

    _sequences = 1

    def _length(self, problem: Sum) -> jax.Array:
        return jnp.ceil(jnp.minimum(100 * problem.ell / problem.alpha, 2**30)).astype(int)

    def _rate(self, problem: Sum) -> _Pair:
        return problem.ell / 2, jnp.full_like(problem.ell, 0.1)

    def _epoch(self, problem: Sum, points: tuple[jax.Array], key: jax.Array) -> tuple[jax.Array]:
        _, estimate = problem.snapshot(points[0])

        def step(j: jax.Array, indices: jax.Array, state: _Pair) -> _Pair:
            x, mean = state
            x = problem.minimize(estimate(x, indices), x, 10 * problem.ell)
            return x, mean + (x - mean) / (j + 1).astype(x.dtype)

        return (problem.sweep(step, (points[0], points[0]), self._length(problem), key)[1],)
