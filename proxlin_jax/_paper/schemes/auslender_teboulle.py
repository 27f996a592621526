"""Algorithm 13: the optimal method of Auslender and Teboulle, on the dual."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from ..._core.counts import tally
from ..._core.records import Requirement, positive
from ..._subsolvers.model import Accuracy, Guess, Model
from .base import Candidate, Run, Scheme, h_dual_value
from .forms import dual_form, operator_norm, recover


class _Iterate(NamedTuple):
    """The dual points `w_j` and `z_j`, the primal step `v_{j−1}`, and the weight `a_j`.

    Attributes:
        h_dual: A lower bound on `w·c − h*(w) − h(c)`. It averages the values of that function at
            the `z_j`, with the weights that give `w`, and the function is concave.
    """

    w: jax.Array
    z: jax.Array
    v: jax.Array
    a: jax.Array
    h_dual: jax.Array


@dataclasses.dataclass(frozen=True)
class AuslenderTeboulle(Scheme):
    """Algorithm 13, whose averaged primal iterate has an error of order `1 / j²` for any `h`.

    Attributes:
        jacobian_norm: A bound on `‖∇c‖`. None estimates one for each subproblem.
    """

    jacobian_norm: ArrayLike | None = None

    def _requirements(self) -> list[Requirement]:
        return [positive("jacobian_norm", self.jacobian_norm)]

    def _set_up(self, model: Model, guess: Guess, accuracy: Accuracy) -> Run:
        bound, operations = operator_norm(model, guess, self.jacobian_norm)
        dual = dual_form(model, bound, guess.w)

        def advance(state: _Iterate) -> _Iterate:
            w, z, v, a, h_dual = state
            y = (1 - a) * w + a * z
            u = recover(model, y)  # ∇G*(Aᵀy), as a step from x
            gradient = -model.jacobian.jvp(u)
            z_next = dual.minimize(gradient, z, a * dual.lipschitz)
            # That proximal step makes `z_next` a subgradient of h at c + offset.
            offset = a * dual.lipschitz * (z - z_next) - gradient
            return _Iterate(
                w=(1 - a) * w + a * z_next,
                z=z_next,
                v=(1 - a) * v + a * u,
                a=(jnp.sqrt(a**4 + 4 * a**2) - a**2) / 2,
                h_dual=(1 - a) * h_dual + a * h_dual_value(model, offset, z_next),
            )

        one = jnp.ones_like(bound)
        return Run(
            state=_Iterate(guess.w, guess.w, jnp.zeros_like(model.x), one, 0 * one),
            advance=advance,
            candidate=lambda state: Candidate(state.v, state.w, state.h_dual),
            setup_tally=operations,
            step_tally=tally(jvp=1, vjp=1, prox_h=1, prox_g=model.g is not None),
        )
