"""Mehrotra's predictor-corrector method, for piecewise linear-quadratic `h` and `g`."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._core.counts import tally
from .._core.numerics import divide, epsilon, inner
from .._functions.term import Term
from .._linalg.sparse_factor import Implicit
from .._runtime.control import select, while_loop
from .hessians import convexify
from .model import Accuracy, Guess, Model, Step, Subsolver
from .program import Program


class _Point(NamedTuple):
    """A primal-dual point, or a step between two.

    Row 0 of `slack` and `multiplier` belongs to the lower limits on `w`, and row 1 to the upper.
    `slack` is the distance to the limit, kept apart from `w` so that it can be far smaller.
    """

    unknowns: jax.Array
    w: jax.Array
    slack: jax.Array
    multiplier: jax.Array


class _Iterate(NamedTuple):
    point: _Point
    extra: jax.Array | None  # damping added to each unknown to make a sparse model convex
    infeasibility: jax.Array  # the fraction of the first point's residuals that remains
    taken: jax.Array
    solved: jax.Array
    going: jax.Array


@dataclasses.dataclass(frozen=True)
class InteriorPoint(Subsolver):
    """A primal-dual interior-point method: about ten factorisations, however hard the problem.

    It follows the solutions of `B ξ + cost + Aᵀ w = 0`, `r(ξ) − smoothing w + s₋ − s₊ = 0` and
    `(w − lower) s₋ = (upper − w) s₊ = μ` as `μ` falls to 0.
    """

    max_steps: int = 60

    def _unsupported(self, h: Term, g: Term | None) -> str | None:
        fits = h.is_plq and (g is None or (g.is_plq and g.is_diagonal))
        return None if fits else "real, piecewise linear-quadratic `h` and `g`, with `g` separable"

    def _prepare(self, model: Model, guess: Guess, examining: jax.Array) -> Model:
        return convexify(model, guess, examining, keep_if_definite=False)

    def _solve(self, model: Model, guess: Guess, accuracy: Accuracy) -> Step:
        program = Program(model, guess.step_norm)
        first = _central_point(program)
        first_gap = program.mu * program.terms
        eps = epsilon(first_gap)

        def advance(state: _Iterate) -> _Iterate:
            point, length, extra = _predict_and_correct(program, state.point, state.extra)
            finite = jnp.isfinite(_gap(point) + jnp.sum(point.unknowns))
            point = select(finite, point, state.point)
            infeasibility = state.infeasibility * jnp.where(finite, 1 - length, 1)
            gap = _gap(point)
            allowance = accuracy.allowance(program.decrease(point.unknowns))
            enough = gap + infeasibility * first_gap <= allowance
            exact = (gap <= accuracy.floor + eps**2 * first_gap) & (infeasibility <= 100 * eps)
            solved = enough | exact
            going = finite & ~solved & (state.taken + 1 < self.max_steps)
            return _Iterate(point, extra, infeasibility, state.taken + 1, solved, going)

        sparse = model.curvature is not None and model.curvature.pattern is not None
        extra, none = jnp.zeros_like(model.x) if sparse else None, jnp.zeros((), int)
        whole, no = jnp.ones_like(first_gap), jnp.asarray(False)
        start = _Iterate(first, extra, whole, none, no, accuracy.wanted)
        end = while_loop(lambda state: state.going, advance, start)
        gap = _gap(end.point) + end.infeasibility * first_gap
        step = program.step(end.point.unknowns, end.point.w, gap)
        operations = tally(end.taken, jvp=3, vjp=2, factorizations=1, inner_steps=1)
        if sparse and model.curvature is not None:
            # If a factorisation failed, the model was not convex. Return the zero step, which makes
            # the outer method raise the damping.
            failed = model.curvature.active & ~end.solved & (end.taken < self.max_steps)
            step = select(failed, Step.nothing(model, guess)._replace(gap=first_gap), step)
        return step._replace(solved=end.solved, tally=step.tally + operations)


def _gap(point: _Point) -> jax.Array:
    return inner(point.slack, point.multiplier)


def _central_point(program: Program) -> _Point:
    """Return a point with `slack * multiplier = μ`. Far outliers start at their final `w`."""
    mu, limited, (lower, upper) = program.mu, program.limited, program.limits
    both = limited[0] & limited[1]
    half = jnp.where(both, (upper - lower) / 2, 1)
    middle = jnp.where(both, lower + half, 0)
    r = program.offset - program.smoothing * middle
    tilt = half * r / (mu + program.smoothing * half**2 / 2)
    # The distance from 1 of tilt / (1 + √(1 + tilt²)), without cancellation.
    secant = jnp.hypot(1.0, tilt)
    near = (1 + 1 / (secant + jnp.abs(tilt))) / (1 + secant)
    between = half * jnp.where(tilt > 0, jnp.stack([2 - near, near]), jnp.stack([near, 2 - near]))
    beyond = mu / (program.spread + jnp.maximum(jnp.stack([-r, r]), 0))
    slack = jnp.where(limited, jnp.where(both, between, beyond), 1)
    free = jnp.where(lower == upper, lower, 0)
    w = jnp.where(limited[0], lower + slack[0], jnp.where(limited[1], upper - slack[1], free))
    return _Point(program.origin, w, slack, jnp.where(limited, mu / slack, 0))


def _predict_and_correct(
    program: Program, point: _Point, extra: jax.Array | None
) -> tuple[_Point, jax.Array, jax.Array | None]:
    """Take one step. Return the new point, the share of the step taken, and the new `extra`."""
    unknowns, w, slack, multiplier = point
    limited, (lower, upper) = program.limited, program.limits
    sign = jnp.asarray([[1], [-1]], w.dtype)
    gap = _gap(point)
    mu = gap / jnp.maximum(jnp.sum(limited, dtype=gap.dtype), 1)
    ratio = multiplier / slack
    compliance = program.smoothing + ratio[0] + ratio[1]
    # The weights are `1 / compliance`, which is infinite for an equation. Use the compliance of a
    # typical active inequality instead.
    rigid = (mu + epsilon(mu) * program.mu) * (program.spread / program.mu) ** 2 / 100
    weights = jnp.where(lower == upper, 0, divide(1.0, compliance, 1 / rigid))
    factor = program.damped(extra).factor(weights)
    if extra is not None and isinstance(factor, Implicit) and factor.added is not None:
        # Add the modified pivots to the model's damping too. If they changed only the matrix, the
        # iterates would drift away where the model is not convex.
        extra += factor.added
    program = program.damped(extra)
    mismatch = program.offset + program.apply(unknowns) - program.smoothing * w

    def direction(target: jax.Array) -> _Point:
        """Solve the Newton system that aims `slack * multiplier` at `target`."""
        pull = jnp.where(limited, target / slack, 0)
        push = weights * (mismatch + pull[0] - pull[1])
        move = -factor.solve(program.gradient(unknowns, w + push))
        dw = push + weights * program.apply(move)
        dslack = jnp.where(limited, sign * dw, 0)
        return _Point(move, dw, dslack, pull - multiplier - ratio * dslack)

    def longest(step: _Point) -> jax.Array:
        rates = jnp.maximum(-step.slack / slack, divide(-step.multiplier, multiplier))
        return 1 / jnp.max(rates, initial=1e-3)

    def moved(step: _Point, length: jax.Array) -> _Point:
        return jax.tree.map(lambda value, change: value + length * change, point, step)

    affine = direction(jnp.zeros_like(slack))
    length = jnp.minimum(longest(affine), 1)
    remaining = divide(_gap(moved(affine, length)), gap)
    # A predictor that was cut short says little about the second-order term.
    second_order = jnp.minimum(10 * length, 1) ** 2 * affine.slack * affine.multiplier
    step = direction(jnp.minimum(remaining, 1) ** 3 * mu - second_order)
    length = jnp.minimum((1 - jnp.clip(remaining, 1e-4, 1e-2)) * longest(step), 1)
    return moved(step, length), length, extra
