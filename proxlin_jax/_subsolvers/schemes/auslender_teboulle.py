"""Algorithm 13: the optimal method of Auslender and Teboulle, on the dual."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from ..._core.counts import tally
from ..._core.records import Requirement, positive
from ..model import Accuracy, Guess, Model
from .base import Candidate, Run, Scheme, supported
from .forms import dual_form, operator_norm, recover


class _Iterate(NamedTuple):
    w: jax.Array
    z: jax.Array
    v: jax.Array
    a: jax.Array
    support: jax.Array  # averaged like `w`, so by concavity a lower bound for it


@dataclasses.dataclass(frozen=True)
class AuslenderTeboulle(Scheme):
    """Algorithm 13, whose averaged primal iterate has an error of order `1 / j²` for any `h`.

    Attributes:
        jacobian_norm: A bound on `‖∇c‖`. None estimates one for each subproblem.
    """

    jacobian_norm: ArrayLike | None = None

    def _requirements(self) -> list[Requirement]:
        return [positive("jacobian_norm", self.jacobian_norm)]

    def _begin(self, model: Model, guess: Guess, accuracy: Accuracy) -> Run:
        bound, setup = operator_norm(model, guess, self.jacobian_norm)
        dual = dual_form(model, bound, guess.w)

        def advance(state: _Iterate) -> _Iterate:
            w, z, v, a, support = state
            u = recover(model, (1 - a) * w + a * z)
            image = model.jacobian.jvp(u)
            following = dual.minimize(-image, z, a * dual.lipschitz)
            offset = image + a * dual.lipschitz * (z - following)
            return _Iterate(
                w=(1 - a) * w + a * following,
                z=following,
                v=(1 - a) * v + a * u,
                a=(jnp.sqrt(a**4 + 4 * a**2) - a**2) / 2,
                support=(1 - a) * support + a * supported(model, offset, following),
            )

        one = jnp.ones_like(bound)
        return Run(
            state=_Iterate(guess.w, guess.w, jnp.zeros_like(model.x), one, 0 * one),
            advance=advance,
            candidate=lambda state: Candidate(state.v, state.w, state.support),
            setup=setup,
            each=tally(jvp=1, vjp=1, prox_h=1, prox_g=model.g is not None),
        )
