"""Algorithm 5: Nesterov's fast gradient method, on the primal or on the dual."""

import dataclasses
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from ..._core.counts import tally
from ..._core.numerics import epsilon, norm
from ..._core.records import Requirement, positive
from ..._functions.term import Term
from ..._subsolvers.model import Accuracy, Guess, Model
from .base import SMOOTH_H, Candidate, Rate, Run, Scheme, h_dual_value
from .forms import Subproblem, dual_form, operator_norm, primal_form


class _Iterate(NamedTuple):
    """The state of Algorithm 5, divided by `θ`, which grows geometrically and would overflow.

    Attributes:
        gradient: `∇f(x)`.
        mean_gradient: `Σ a_i ∇f(x_i) / θ`.
        inverse_theta: `1 / θ`, or 0 before the first step.
    """

    x: jax.Array
    gradient: jax.Array
    mean_gradient: jax.Array
    inverse_theta: jax.Array

    @classmethod
    def first(cls, problem: Subproblem) -> "_Iterate":
        """Return the state at `θ = 0`."""
        zero = jnp.zeros_like(problem.start)
        return cls(problem.start, zero, zero, jnp.zeros_like(problem.lipschitz))


def _advance(problem: Subproblem, state: _Iterate) -> _Iterate:
    """Take step `j` of Algorithm 5."""
    lipschitz, first = problem.lipschitz, state.inverse_theta == 0
    # a² / (θ + a) = 2 (1 + αθ) / L_f, which for b = a / θ reads b² = q (1 + b).
    q = 2 * (state.inverse_theta + problem.convexity) / lipschitz
    b = (q + jnp.sqrt(q**2 + 4 * q)) / 2
    share = jnp.where(first, 1, b / (1 + b))  # a_{j+1} / θ_{j+1}
    # v_j = argmin ψ_j
    weight = jnp.where(first, lipschitz, state.inverse_theta)
    v = problem.minimize(state.mean_gradient, problem.start, weight)
    # y_j = (θ_j x_j + a_{j+1} v_j) / θ_{j+1}
    y = jnp.where(first, state.x, state.x + share * (v - state.x))
    # x_{j+1} is the proximal gradient step from y_j.
    x = problem.minimize(problem.gradient(y), y, lipschitz)
    # ψ_{j+1} gains the linearisation of f at x_{j+1}, and θ_{j+1} = θ_j + a_{j+1}.
    gradient = problem.gradient(x)
    mean_gradient = state.mean_gradient + share * (gradient - state.mean_gradient)
    inverse_theta = jnp.where(first, lipschitz / 2, state.inverse_theta / (1 + b))
    inverse_theta = jnp.maximum(inverse_theta, epsilon(x) ** 2 * lipschitz)
    return _Iterate(x, gradient, mean_gradient, inverse_theta)


@dataclasses.dataclass(frozen=True)
class Nesterov(Scheme):
    """Algorithm 5, with the extra prox-gradient step that certifies its accuracy.

    Attributes:
        form: "primal" needs a smooth `h`, and converges linearly. "dual" works for any `h`.
        jacobian_norm: A bound on `‖∇c‖`. None estimates one for each subproblem.
    """

    form: Literal["primal", "dual"] = "primal"
    jacobian_norm: ArrayLike | None = None

    _static = ("form",)

    def __post_init__(self) -> None:
        if self.form not in ("primal", "dual"):
            raise ValueError(f'`form` must be "primal" or "dual"; got {self.form!r}.')
        super().__post_init__()

    def _requirements(self) -> list[Requirement]:
        return [positive("jacobian_norm", self.jacobian_norm)]

    def _unsupported(self, h: Term, g: Term | None) -> str | None:
        return None if self.form == "dual" or h.is_smooth else SMOOTH_H

    def _set_up(self, model: Model, guess: Guess, accuracy: Accuracy) -> Run:
        bound, operations = operator_norm(model, guess, self.jacobian_norm)
        run = (
            _dual(model, bound, guess.w) if self.form == "dual" else _primal(model, bound, accuracy)
        )
        return run._replace(setup_tally=operations)


def _extra_step(problem: Subproblem, state: _Iterate) -> jax.Array:
    """Return `x̂`, the proximal gradient step from `x`."""
    return problem.minimize(state.gradient, state.x, problem.lipschitz)


def _primal(model: Model, bound: jax.Array, accuracy: Accuracy) -> Run:
    problem, has_g = primal_form(model, bound), model.g is not None
    extra = accuracy.rule not in ("rate", "count")
    # Theorem 6.1 bounds the error after j steps by L_f ‖x* − x₀‖² / (4 growth^(j−1)).
    growth = (1 + jnp.sqrt(problem.convexity / (2 * problem.lipschitz))) ** 2
    return Run(
        state=_Iterate.first(problem),
        advance=lambda state: _advance(problem, state),
        candidate=lambda state: Candidate(u=_extra_step(problem, state) if extra else state.x),
        setup_tally=tally(),
        step_tally=tally(jvp=2, vjp=2, prox_h=2, prox_g=has_g * (2 + extra)),
        rate=Rate(gamma=problem.lipschitz * growth / 4, tau=1 - 1 / growth),
    )


def _dual(model: Model, bound: jax.Array, start: jax.Array) -> Run:
    problem = dual_form(model, bound, start)

    def candidate(state: _Iterate) -> Candidate:
        w = _extra_step(problem, state)
        offset = problem.lipschitz * (state.x - w) - state.gradient
        return Candidate(w=w, h_dual=h_dual_value(model, offset, w))

    def stationarity(state: _Iterate) -> jax.Array:
        # The subgradient at x̂ is (L_f − ∇²f)(x − x̂), and 0 ⪯ ∇²f ⪯ L_f, so its norm is at most
        # L_f ‖x − x̂‖. Subtract the rounding error, so that the bound can reach 0.
        move = norm(state.x - _extra_step(problem, state))
        return problem.lipschitz * (move - 4 * epsilon(move) * norm(state.x))

    return Run(
        state=_Iterate.first(problem),
        advance=lambda state: _advance(problem, state),
        candidate=candidate,
        setup_tally=tally(),
        step_tally=tally(jvp=2, vjp=2, prox_h=3, prox_g=2 * (model.g is not None)),
        stationarity=stationarity,
    )
