"""Semismooth Newton steps on an augmented Lagrangian, for any `h` and `g`."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._core.counts import tally
from .._core.numerics import epsilon, inner, magnitude
from .._runtime.control import select, when, while_loop
from .hessians import Side, convexify, natural_steps, newton_factor, with_curvature
from .line_search import line_search
from .model import Accuracy, Guess, Model, Step, Subsolver
from .reweighting import reweighted_step, suits_reweighting

# The first penalty, as a multiple of `1 / natural_steps`, and the factor by which it grows when the
# multipliers converge slowly.
_FIRST_PENALTY = 10.0
_PENALTY_GROWTH = 10.0
# The penalty on `g` is this many times that on `h`. Both act on the same unknowns, and the one on
# `g` must dominate.
_G_EMPHASIS = 10.0
# If the error is already small and this many iterations fail to halve it, stop: what remains is
# rounding error.
_PATIENCE = 6


class _Lagrangian(NamedTuple):
    """The multipliers and the penalty, and how far the last update moved the multipliers."""

    w: jax.Array
    v: jax.Array
    penalty: jax.Array
    moved: jax.Array


class _Iterate(NamedTuple):
    u: jax.Array
    image: jax.Array
    blocked: jax.Array  # whether the line search cut the last step short
    lagrangian: _Lagrangian
    best: Step
    error: jax.Array  # the error of `best`
    idle: jax.Array  # iterations since the error last halved
    taken: jax.Array


@dataclasses.dataclass(frozen=True)
class Newton(Subsolver):
    """Newton's method with a line search, which needs only proximal maps and their derivatives.

    A nonsmooth function is replaced by its Moreau envelope, shifted by a multiplier, which gives an
    augmented Lagrangian. Whenever Newton's method has nearly minimised that, the multiplier is set
    to the envelope's gradient. For a smooth loss, a single step that blends Newton's method with
    iteratively reweighted least squares is tried first.

    Attributes:
        max_steps: The most Newton steps for one subproblem.
    """

    max_steps: int = 100

    def _prepare(self, model: Model, guess: Guess, examining: jax.Array) -> Model:
        return convexify(model, guess, examining, keep_if_definite=True)

    def _solve(self, model: Model, guess: Guess, accuracy: Accuracy) -> Step:
        if not suits_reweighting(model, accuracy):
            return self._iterate(model, guess, accuracy)

        def thorough(quick: Step) -> Step:
            step = self._iterate(model, guess, accuracy)
            return step._replace(tally=quick.tally + step.tally)

        quick = reweighted_step(model, guess, accuracy)
        return when(accuracy.wanted & ~quick.solved, thorough, quick)

    def _iterate(self, model: Model, guess: Guess, accuracy: Accuracy) -> Step:
        h_natural, g_natural = natural_steps(model, guess.step_norm)
        eps, (w_size, c_size) = epsilon(model.x), model.typical

        def advance(state: _Iterate) -> _Iterate:
            old, wanted = state.lagrangian, accuracy.wanted & ~state.best.solved
            steps = h_natural / old.penalty, g_natural / (_G_EMPHASIS * old.penalty)
            g_side = Side.of_g(model, old.v, steps[1], split=_splits_g(model))
            sides = Side.of_h(model, old.w, steps[0]), g_side
            move = _descend(model, sides, state, guess.step_norm, wanted)
            step, moved = _extract(model, move, old, steps)

            error = step.gap + moved + 10 * move.decrement
            if accuracy.rule == "gap":
                error = model.excess(step.gap, step.residual)
            decrease = model.decrease(step.z, step.u, step.image)
            idle = jnp.where(error < state.error / 2, 0, state.idle + 1)
            met = accuracy.is_met(error, decrease)
            best, error = select(
                met | (error < state.error), (step, error), (state.best, state.error)
            )
            rounded = (idle >= _PATIENCE) & (error <= eps**0.5 * w_size * c_size)
            best = best._replace(solved=met | rounded, tally=state.best.tally + step.tally)

            # A larger penalty converges faster, but magnifies rounding in the multipliers.
            slow = (moved > old.moved / 100) & (moved > 1e3 * accuracy.floor)
            penalty = jnp.minimum(old.penalty * jnp.where(slow, _PENALTY_GROWTH, 1), eps**-0.6)
            new = select(
                move.decrement <= moved / 10, _Lagrangian(step.w, step.v, penalty, moved), old
            )
            return _Iterate(
                move.u, move.image, move.blocked, new, best, error, idle, state.taken + 1
            )

        nothing = Step.nothing(model, guess)
        zero, none = nothing.gap, jnp.zeros((), int)
        lagrangian = _Lagrangian(guess.w, guess.v, zero + _FIRST_PENALTY, zero + jnp.inf)
        start = _Iterate(
            u=nothing.u,
            image=nothing.image,
            blocked=nothing.solved,
            lagrangian=lagrangian,
            best=nothing,
            error=zero + jnp.inf,
            idle=none,
            taken=none,
        )
        return while_loop(
            lambda state: accuracy.wanted & ~state.best.solved & (state.taken < self.max_steps),
            advance,
            start,
        ).best


def _splits_g(model: Model) -> bool:
    """Tell whether `g` needs a multiplier, as it does unless it is both smooth and separable.

    A Hessian that is not diagonal is computed as a diagonal bound minus a correction, so its error
    is the rounding error of that bound. Without a multiplier, that error would limit the steps
    along a flat direction, however far the objective falls there.
    """
    return model.g is not None and not (model.g.is_smooth and model.g.is_diagonal)


class _Move(NamedTuple):
    """The end of a Newton step, with the gradient and the multipliers there.

    `decrement` is the squared Newton decrement: about twice the decrease that is still possible.
    """

    u: jax.Array
    image: jax.Array
    gradient: jax.Array
    w: jax.Array
    v: jax.Array
    decrement: jax.Array
    blocked: jax.Array
    tally: jax.Array


def _descend(
    model: Model, sides: tuple[Side, Side], state: _Iterate, step_norm: jax.Array, wanted: jax.Array
) -> _Move:
    """Take one Newton step on the augmented Lagrangian, with a line search."""

    def gradient(u: jax.Array, image: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        w, v = sides[0].gradient(image), sides[1].gradient(u)
        return model.residual(u, w, v), w, v

    start = gradient(state.u, state.image)[0]
    # Where the model is flat the Newton step is enormous, and the line search would stop at one
    # kink per iteration. So after a step that was cut short, add enough damping to keep the next
    # one within `radius`.
    radius = 10 * jnp.maximum(step_norm, magnitude(state.u))
    brake = jnp.where(state.blocked & (radius > 0), magnitude(start) / radius, 0)
    factor = newton_factor(model, sides, state.u, state.image, model.damping + brake)
    factor = with_curvature(factor, model, wanted)
    du = -factor.solve(start)
    dimage, pull = model.jacobian.jvp(du), model.damping * du + model.hvp(du)

    def derivatives(length: jax.Array) -> tuple[jax.Array, jax.Array]:
        u, image = state.u + length * du, state.image + length * dimage
        first, second = inner(pull, u), inner(pull, du)
        for side, at, along in zip(sides, (image, u), (dimage, du), strict=True):
            first += inner(side.gradient(at), along)
            second += inner(side.hessian_times(at, along), along)
        return first, second

    descent = -inner(start, du)
    length, evaluations = line_search(derivatives, descent, wanted & (descent > 0))
    u, image, blocked = state.u + length * du, state.image + length * dimage, length < 0.5
    end, w, v = gradient(u, image)
    decrement = jnp.maximum(factor.energy(end), jnp.where(blocked, length * descent, 0))
    operations = tally(jvp=1, vjp=2, factorizations=1, inner_steps=1)
    operations += tally(evaluations + 2, prox_h=1, prox_g=model.g is not None)
    return _Move(u, image, end, w, v, decrement, blocked, operations)


def _extract(
    model: Model, move: _Move, old: _Lagrangian, steps: tuple[jax.Array, jax.Array]
) -> tuple[Step, jax.Array]:
    """Return the feasible step nearest to `move`, and how far the multipliers would move."""
    (u, image, gradient, w, v), operations = move[:5], move.tally
    z, offset = model.x + u / model.scale, steps[0] * (w - old.w)
    moved = inner(offset, w - old.w)
    if _splits_g(model):
        z, u, _ = model.g_moreau(u + steps[1] * old.v, steps[1])
        image, operations = model.jacobian.jvp(u), operations + tally(jvp=1, prox_g=1)
        offset += image - move.image
        gradient += model.damping * (u - move.u) + model.hvp(u - move.u)
        moved += inner(steps[1] * (v - old.v), v - old.v)
    gap = model.h_gap(model.c + image, offset, w)
    return Step(z, u, image, w, v, gap, gradient, jnp.asarray(False), operations), moved
