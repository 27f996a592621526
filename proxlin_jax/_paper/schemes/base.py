"""The loop that runs any of the paper's schemes until any of its stopping rules holds."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp

from ..._core.counts import tally
from ..._core.numerics import epsilon, inner
from ..._functions.term import Term
from ..._runtime.control import while_loop
from ..._subsolvers.model import Accuracy, Guess, Model, Step, Subsolver

# The limit on the iterations for one subproblem, unless the rule is `InnerSteps` or `LinearRate`.
_MOST_ITERATIONS = 1_000_000
SMOOTH_H = "an `h` with a known `smoothness`, such as `Huber` or a `MoreauEnvelope`"


class Candidate(NamedTuple):
    """A primal point, a dual point, or both. `certify` computes a missing one from the other.

    Attributes:
        u: The step, in the domain of `g`.
        h_dual: A lower bound on `w·c − h*(w) − h(c)`, the part of the dual objective from `h`.
    """

    u: jax.Array | None = None
    w: jax.Array | None = None
    h_dual: jax.Array | None = None


class Rate(NamedTuple):
    """Definition 6.3: `i` iterations leave an error of at most `γ (1 − τ)ⁱ ‖z₀ − z*‖²`."""

    gamma: jax.Array
    tau: jax.Array

    def inner_steps(self, model: Model) -> jax.Array:
        """Return Algorithm 6's count, `T = max(1, ⌈log(4 t γ) / τ⌉)`."""
        return jnp.maximum(1, jnp.ceil(jnp.log(4 * self.gamma / model.damping) / self.tau))


class Run(NamedTuple):
    """A scheme set up on one subproblem.

    Attributes:
        advance: One iteration.
        candidate: Returns the approximate solution that a state holds.
        setup_tally: The operations done before the first iteration.
        step_tally: The operations of one iteration.
        rate: The rate of convergence, if the scheme converges linearly.
        stationarity: A bound on the distance from 0 to the dual's subdifferential at `w`.
    """

    state: Any
    advance: Callable[[Any], Any]
    candidate: Callable[[Any], Candidate]
    setup_tally: jax.Array
    step_tally: jax.Array
    rate: Rate | None = None
    stationarity: Callable[[Any], jax.Array] | None = None


class Scheme(Subsolver):
    """A first-order subsolver that can stop by any of the paper's rules that apply to it."""

    _needs_matrix = False

    @abc.abstractmethod
    def _set_up(self, model: Model, guess: Guess, accuracy: Accuracy) -> Run: ...

    def _needs_damping(self, h: Term) -> bool:
        return True

    def _solve(self, model: Model, guess: Guess, accuracy: Accuracy) -> Step:
        return iterate(self._set_up(model, guess, accuracy), model, accuracy, type(self).__name__)


class _Loop(NamedTuple):
    state: Any
    steps: jax.Array
    done: jax.Array


def iterate(run: Run, model: Model, accuracy: Accuracy, name: str) -> Step:
    """Advance until the rule of `accuracy` holds, and certify the result."""
    rule, dtype = accuracy.rule, model.x.dtype
    if (rule == "rate" and run.rate is None) or (rule == "stationarity" and not run.stationarity):
        needs = "a primal scheme, like `Nesterov()`" if rule == "rate" else '`Nesterov("dual")`'
        raise ValueError(f"This `inner` rule needs {needs} as its `subsolver`; got {name}.")
    count = run.rate.inner_steps(model) if rule == "rate" and run.rate else accuracy.floor

    def is_done(state: Any, steps: jax.Array) -> jax.Array:
        if rule in ("rate", "count"):  # Algorithm 6, and Appendix C
            return ~(steps.astype(dtype) < count)
        if rule == "stationarity" and run.stationarity:  # Algorithms 4 and 9
            return ~(run.stationarity(state) > accuracy.floor)
        met = _is_gap_met(model, certify(model, run.candidate(state)), accuracy)  # 2 and 10
        # Also stop if the dual point is stationary to rounding, since it can no longer move.
        return met | (run.stationarity(state) <= 0) if run.stationarity else met

    def advance(loop: _Loop) -> _Loop:
        state, steps = run.advance(loop.state), loop.steps + 1
        return _Loop(state, steps, is_done(state, steps))

    limit = jnp.iinfo(jnp.int32).max if rule in ("rate", "count") else _MOST_ITERATIONS
    end = while_loop(
        lambda loop: accuracy.wanted & ~loop.done & (loop.steps < limit),
        advance,
        _Loop(run.state, jnp.zeros((), int), jnp.asarray(False)),
    )
    step, each = certify(model, run.candidate(end.state)), run.step_tally + tally(inner_steps=1)
    if rule in ("estimate", "gap"):
        each += step.tally
    return step._replace(solved=end.done, tally=run.setup_tally + end.steps * each + step.tally)


def _is_gap_met(model: Model, step: Step, accuracy: Accuracy) -> jax.Array:
    """Tell whether the duality gap is small enough, after subtracting its rounding error."""
    subgradient_size, c_size = model.typical
    decrease = model.decrease(step.z, step.u, step.image)
    rounding = 8 * epsilon(c_size) * (subgradient_size * c_size + jnp.abs(decrease))
    return accuracy.is_met(model.excess(step.gap, step.residual) - rounding, decrease)


def certify(model: Model, candidate: Candidate) -> Step:
    """Complete a candidate to a primal-dual pair, and measure its duality gap."""
    (u, w, h_dual), t = candidate, 1 / model.damping
    ju = None if u is None else model.jacobian.jvp(u)
    if w is None or h_dual is None:
        assert ju is not None
        w = model.h.gradient(model.c + ju)
        h_dual = h_dual_value(model, ju, w)
    # The primal point that `w` recovers, prox_{tg}(x − t Jᵀw), and the subgradient of g there.
    gradient = model.jacobian.vjp(w)
    z_w, u_w, v = model.g_moreau(-t * gradient, t)
    z = z_w if u is None else model.feasible(u)
    if u is None or ju is None:
        u, ju = u_w, model.jacobian.jvp(u_w)
    chex.assert_equal_shape([u, model.x])
    # The primal and dual objectives, each minus F(x).
    primal = model.damping * inner(u, u) / 2 - model.decrease(z, u, ju)
    dual = h_dual + inner(gradient + model.damping * u_w / 2, u_w) + model.g_change(z_w)
    residual = gradient + v + model.damping * u_w
    operations = tally(jvp=1, vjp=1, prox_h=candidate.w is None, prox_g=model.g is not None)
    gap = jnp.maximum(primal - dual, 0)
    return Step(z, u, ju, w, v, gap, residual, jnp.asarray(True), operations)


def h_dual_value(model: Model, offset: jax.Array, w: jax.Array) -> jax.Array:
    """Return `w·c − h*(w) − h(c)`, given that `w` is a subgradient of `h` at `c + offset`."""
    return model.h.change(model.c, offset) - inner(w, offset)
