"""The Newton step on the barrier problem.

With `Σ` the multipliers of the bounds over their distances, it solves

    (H + Σ + δ I) u + Jᵀ dw = −a,    J u − C dw = −b,

where the compliance `C` is `1 / Σ` for a slack and 0 for an equation. Adding a small regularisation
to `C` makes it invertible, and eliminating `dw` then leaves `H + Σ + δ I + Jᵀ C⁻¹ J`. That matrix
is positive definite only if the shifted Hessian is so along the constraints. So the shift `δ` is
raised until its Cholesky factorisation succeeds.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve

from ..._core.numerics import epsilon
from ..._linalg.curvature import Curvature
from ..._linalg.elimination.base import Parts
from ..._linalg.jacobians import Dense, Matrix
from ..._linalg.sparse_factor import MARGIN, Implicit, elimination_for, first_definite, plus_rows
from . import constants


class NewtonSystem(NamedTuple):
    """`J`, `H`, `Σ` and `C`. `weights` is the inverse of the regularised `C`."""

    jacobian: Matrix
    curvature: Curvature
    diagonal: jax.Array
    compliance: jax.Array
    weights: jax.Array

    def step(
        self, a: jax.Array, b: jax.Array, shift: Callable[[jax.Array], jax.Array], push: jax.Array
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Return `u`, `dw`, and the first `k` for which `shift(k)` makes the matrix definite.

        If `k > 0`, then `shift(k) * push` is added to the right-hand side. That moves the step by
        about `push` along the directions of least curvature.
        """
        factorize, finish = self._factorization()
        first = jnp.zeros((), int)
        factor, taken = first_definite(
            lambda k: factorize(self.diagonal + shift(k)), first, first + constants.MOST_SHIFTS
        )
        matrix, diagonal = finish(factor), self.diagonal + shift(taken)
        a -= jnp.where(taken > 0, shift(taken), 0) * push

        def refine(_: jax.Array, step: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            u, image, dw = step
            dw += self.weights * (b + image - self.compliance * dw)
            left = a + self.curvature.times(u) + diagonal * u + self.jacobian.vjp(dw)
            change = -matrix.solve(left)
            moved = self.jacobian.jvp(change)
            return u + change, image + moved, dw + self.weights * moved

        u, _, dw = jax.lax.fori_loop(0, 2, refine, (0 * a, 0 * b, 0 * b))
        return u, dw, taken

    def _factorization(self) -> tuple[Callable[..., Any], Callable[[Any], Implicit]]:
        """Return two functions: from a diagonal to a factor, and from a factor to its solver."""
        hessian, margin = self.curvature.matrix, jnp.asarray(MARGIN, self.weights.dtype)
        if isinstance(self.jacobian, Dense):
            gram = (self.jacobian.columns * self.weights) @ self.jacobian.columns.T

            def dense(diagonal: jax.Array) -> tuple[jax.Array, jax.Array]:
                diagonal += margin * epsilon(gram) * jnp.diagonal(gram)
                root = jnp.linalg.cholesky(gram + hessian + jnp.diag(diagonal))
                return root, jnp.isfinite(root[-1, -1])

            return dense, lambda root: Implicit(functools.partial(cho_solve, (root, True)))
        elimination = elimination_for(self.jacobian.pattern, margin.dtype, stiff=True)
        values, long, _ = self.jacobian.times(jnp.sqrt(self.weights))
        return (
            lambda diagonal: elimination.factorize(Parts(values, diagonal, hessian, margin)),
            # The first long row is the objective's, which has no weight.
            lambda factor: plus_rows(
                Implicit(functools.partial(elimination.solve, factor)), long[1:]
            ),
        )
